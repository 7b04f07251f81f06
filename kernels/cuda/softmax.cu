// Moves each pose's distortion image to the common frame, and takes the softmax over the poses.
#include "tile.h"

// The image, of [z, y, x] `shape`, read linearly where the 3 x 4 `map` sends this voxel; 1 outside.
__device__ __forceinline__ float moved(const float* __restrict__ image, const int* shape,
                                       const double* map, const Place& p) {
  const auto along = [&](const double* m) { return m[0] * p.z + m[1] * p.y + m[2] * p.x + m[3]; };
  const double z = along(map), y = along(map + 4), x = along(map + 8);
  float value = 1;
  linear_taps(z, shape[0], [&](long long k, float wz) {
    linear_taps(y, shape[1], [&](int j, float wy) {
      const float* row = image + (k * shape[1] + j) * shape[2];
      linear_taps(x, shape[2], [&](int i, float wx) { value += wz * wy * wx * (row[i] - 1); });
    });
  });
  return value;
}

// images[poses] holds addresses, shapes is [poses][3], maps [poses][12], weights [poses][z][y][x].
extern "C" __global__ void __launch_bounds__(kTileThreads)
    softmax_weights(const unsigned long long* __restrict__ images, const int* __restrict__ shapes,
                    const double* __restrict__ maps, int poses, float alpha,
                    float* __restrict__ weights, int ny, int nx) {
  const Place p = place_in(ny, nx);
  if (!p.inside) return;
  const long long voxels = static_cast<long long>(gridDim.z) * ny * nx;
  float* own = weights + p.flat;
  float best = 0;
  for (int k = 0; k < poses; ++k) {
    const float d =
        moved(reinterpret_cast<const float*>(images[k]), shapes + 3 * k, maps + 12 * k, p);
    own[k * voxels] = d;
    if (k == 0 || (alpha < 0 ? d > best : d < best)) best = d;
  }
  // No exponent is above zero and one is zero, so the total neither overflows nor vanishes.
  float total = 0;
  for (int k = 0; k < poses; ++k) total += own[k * voxels] = expf(alpha * (best - own[k * voxels]));
  for (int k = 0; k < poses; ++k) own[k * voxels] /= total;
}
