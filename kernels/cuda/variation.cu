// The proximal map of total variation, by projected gradient ascent on the flux [3][z][y][x]
// across each voxel's far faces.
#include "tile.h"

extern "C" __global__ void __launch_bounds__(kTileThreads)
    update_volume(const float* __restrict__ noisy, const float* __restrict__ steps,
                  const float* __restrict__ flux, float* __restrict__ volume, int ny, int nx) {
  const Place p = place_in(ny, nx);
  if (!p.inside) return;
  const long long plane = static_cast<long long>(ny) * nx, size = gridDim.z * plane;
  const long long strides[3] = {plane, nx, 1};
  const int index[3] = {p.z, p.y, p.x};
  float outflow = 0;
  for (int axis = 0; axis < 3; ++axis) {
    const float* own = flux + axis * size + p.flat;
    outflow += own[0] - (index[axis] > 0 ? own[-strides[axis]] : 0.0f);
  }
  const float step = steps[p.flat];
  volume[p.flat] = step > 0 ? fmaxf(noisy[p.flat] + step * outflow, 0.0f) : 0.0f;
}

extern "C" __global__ void __launch_bounds__(kTileThreads)
    update_flux(const float* __restrict__ volume, const float* __restrict__ steps, float strength,
                float knee, float* __restrict__ flux, int ny, int nx) {
  const Place p = place_in(ny, nx);
  if (!p.inside || !(steps[p.flat] > 0)) return;
  const long long plane = static_cast<long long>(ny) * nx, size = gridDim.z * plane;
  const long long strides[3] = {plane, nx, 1};
  const bool inside[3] = {p.z + 1 < static_cast<int>(gridDim.z), p.y + 1 < ny, p.x + 1 < nx};
  float rise[3], next[3], longest = steps[p.flat], slope = 0, total = 0;
  bool joined[3];
  for (int axis = 0; axis < 3; ++axis) {
    const long long there = p.flat + strides[axis];
    joined[axis] = inside[axis] && steps[there] > 0;
    rise[axis] = joined[axis] ? volume[there] - volume[p.flat] : 0.0f;
    if (joined[axis]) longest = fmaxf(longest, steps[there]);
    slope += rise[axis] * rise[axis];
  }
  const float rate = 1 / (7 * fmaxf(longest, 1e-30f));
  for (int axis = 0; axis < 3; ++axis) {
    next[axis] = joined[axis] ? flux[axis * size + p.flat] + rate * rise[axis] : 0.0f;
    total += next[axis] * next[axis];
  }
  const float ratio = sqrtf(total) * (1 + sqrtf(slope) / knee);
  const float scale = ratio > strength ? strength / ratio : 1.0f;
  for (int axis = 0; axis < 3; ++axis) flux[axis * size + p.flat] = next[axis] * scale;
}
