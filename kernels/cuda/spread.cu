// Readies rays for ASTRA's back projector, which reads one point of the detector for each voxel and
// leaves out the ray's obliquity. With both put in here, it is much nearer to the transpose.
#include "tile.h"

// The share of a box `width` wide that falls on the pixel `offset` from its middle.
__device__ __forceinline__ float overlap(int offset, float width) {
  return fminf(0.5f * width + 0.5f - fabsf(static_cast<float>(offset)), 1.0f) / width;
}

// batch[rows][count][cols] gets views first, first + 1, ... of sinogram[rows][views][cols], each
// ray over its cosine, averaged over a voxel's shadow of `width` pixels. For each view,
// `slants` has the ray to pixel (0, 0), a column's step and a row's, over the detector's distance.
extern "C" __global__ void __launch_bounds__(kTileThreads)
    spread_rays(const float* __restrict__ sinogram, int rows, int views, int cols, int first,
                const float* __restrict__ slants, float width, float* __restrict__ batch,
                int count) {
  const Place p = place_in(count, cols);
  if (!p.inside) return;
  const int row = p.z, col = p.x, reach = static_cast<int>(ceilf(0.5f * width - 0.5f));
  float sum = 0;
  for (int r = max(row - reach, 0); r <= min(row + reach, rows - 1); ++r) {
    const float* line = sinogram + (static_cast<long long>(r) * views + first + p.y) * cols;
    float along = 0;
    for (int c = max(col - reach, 0); c <= min(col + reach, cols - 1); ++c) {
      along += overlap(c - col, width) * line[c];
    }
    sum += overlap(r - row, width) * along;
  }
  const float* slant = slants + 9 * (first + p.y);
  const auto ray = [&](int i) { return slant[i] + col * slant[3 + i] + row * slant[6 + i]; };
  batch[p.flat] = sum * sqrtf(ray(0) * ray(0) + ray(1) * ray(1) + ray(2) * ray(2));
}
