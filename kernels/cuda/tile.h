// A thread for each element of a 3D array: a warp lies along the last axis, so access is coalesced.
#pragma once

constexpr int kTileThreads = 32 * 8;

struct Place {
  int x, y, z;
  long long flat;
  bool inside;
};

// This thread's element of an array [gridDim.z][ny][nx].
__device__ __forceinline__ Place place_in(int ny, int nx) {
  const int x = blockIdx.x * blockDim.x + threadIdx.x, y = blockIdx.y * blockDim.y + threadIdx.y;
  const int z = blockIdx.z;
  return {x, y, z, (static_cast<long long>(z) * ny + y) * nx + x, x < nx && y < ny};
}

// Calls visit(index, weight) for those of the two samples around `at` that lie in [0, count).
template <class Real, class Visit>
__device__ __forceinline__ void linear_taps(Real at, int count, Visit visit) {
  if (!(at > -1 && at < count)) return;
  const Real below = floor(at);
  const int low = static_cast<int>(below);
  const float share = static_cast<float>(at - below);
  if (low >= 0) visit(low, 1 - share);
  if (low + 1 < count) visit(low + 1, share);
}
