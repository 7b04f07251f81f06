// The distortion image. Both masks share one forward and one back pass, and so all the geometry.
// Lengths are in voxels, and positions are voxel indices (x, y, z).
#include "tile.h"

// Narrows [low, high] to the slices s where start + s * slope lies in (-1, count).
__device__ __forceinline__ void clip(float start, float slope, int count, float& low, float& high) {
  if (fabsf(slope) < 1e-6f) return;
  const float a = (-1 - start) / slope, b = (count - start) / slope;
  low = fmaxf(low, fminf(a, b));
  high = fminf(high, fmaxf(a, b));
}

// Joseph's method, a thread for each of rays[view][row][col][2]. A view is its source, the way from
// there to pixel (0, 0), and the steps of a column and of a row. Each sum is multiplied by `scale`
// times the ray's length, which gives the back pass its obliquity.
extern "C" __global__ void __launch_bounds__(kTileThreads)
    project_masks(const float* __restrict__ metal, const float* __restrict__ solid, int nz, int ny,
                  int nx, const float* __restrict__ views, float scale, float* __restrict__ rays,
                  int rows, int cols) {
  const Place p = place_in(rows, cols);
  if (!p.inside) return;
  const float* view = views + 12 * p.z;
  const auto towards = [&](int i) { return view[3 + i] + p.x * view[6 + i] + p.y * view[9 + i]; };
  const float dx = towards(0), dy = towards(1), dz = towards(2);

  // March along the ray's main axis a. The others, b and c, keep their order.
  const int a = fabsf(dz) > fmaxf(fabsf(dx), fabsf(dy)) ? 2 : fabsf(dy) > fabsf(dx) ? 1 : 0;
  const float da = a == 0 ? dx : a == 1 ? dy : dz;
  const float slope_b = (a == 0 ? dy : dx) / da, slope_c = (a == 2 ? dy : dz) / da;
  const float start_b = view[a == 0 ? 1 : 0] - view[a] * slope_b;
  const float start_c = view[a == 2 ? 1 : 2] - view[a] * slope_c;
  const int na = a == 0 ? nx : a == 1 ? ny : nz, nb = a == 0 ? ny : nx, nc = a == 2 ? ny : nz;
  const long long plane = static_cast<long long>(ny) * nx;
  const long long stride_a = a == 0 ? 1 : a == 1 ? nx : plane;
  const long long stride_b = a == 0 ? nx : 1, stride_c = a == 2 ? nx : plane;

  float low = 0, high = na - 1;
  clip(start_b, slope_b, nb, low, high);
  clip(start_c, slope_c, nc, low, high);
  float2 sum = make_float2(0, 0);
  if (low <= high) {
    const int last = static_cast<int>(high);
    for (int s = static_cast<int>(low); s <= last; ++s) {
      linear_taps(start_c + s * slope_c, nc, [&](int k, float wc) {
        linear_taps(start_b + s * slope_b, nb, [&](int j, float wb) {
          const long long at = s * stride_a + j * stride_b + k * stride_c;
          sum.x += wb * wc * metal[at];
          sum.y += wb * wc * solid[at];
        });
      });
    }
  }
  const float gain = scale * (dx * dx + dy * dy + dz * dz) / fabsf(da);
  reinterpret_cast<float2*>(rays)[p.flat] = make_float2(gain * sum.x, gain * sum.y);
}

// A thread for each voxel. A view is the 3 x 4 matrix to (col w, row w, w), where 1 / w is the
// magnification. Between batches of views, `image` and `carried` hold the two sums, the second
// negative while no view has seen the voxel. The last batch writes the ratio.
extern "C" __global__ void __launch_bounds__(kTileThreads)
    back_project_ratio(const float* __restrict__ rays, int count, int rows, int cols,
                       const float* __restrict__ views, bool first, bool last, float epsilon,
                       float* __restrict__ carried, float* __restrict__ image, int ny, int nx) {
  const Place p = place_in(ny, nx);
  if (!p.inside) return;
  float metal = first ? 0 : image[p.flat], solid = first ? -1 : carried[p.flat];
  bool seen = solid >= 0;
  solid = fmaxf(solid, 0.0f);
  const auto along = [&](const float* m) { return m[0] * p.x + m[1] * p.y + m[2] * p.z + m[3]; };
  for (int v = 0; v < count; ++v) {
    const float zoom = 1 / along(views + 12 * v + 8);
    const float col = zoom * along(views + 12 * v), row = zoom * along(views + 12 * v + 4);
    if (!(col >= -0.5f && col <= cols - 0.5f && row >= -0.5f && row <= rows - 0.5f)) continue;
    seen = true;
    linear_taps(row, rows, [&](long long r, float wr) {
      const float2* line =
          reinterpret_cast<const float2*>(rays) + (static_cast<long long>(v) * rows + r) * cols;
      linear_taps(col, cols, [&](int c, float wc) {
        const float2 ray = line[c];
        const float weight = zoom * zoom * wr * wc;
        metal += weight * ray.x;
        solid += weight * ray.y;
      });
    });
  }
  if (last) {
    // fmaxf turns the NaN of 0 / 0 into 0.
    image[p.flat] = seen ? fminf(fmaxf(metal / (solid + epsilon), 0.0f), 1.0f) : 1;
  } else {
    image[p.flat] = metal;
    carried[p.flat] = seen ? solid : -1;
  }
}
