// Affine resampling of a volume that is zero outside its box. Offsets have 64 bits.
#include "tile.h"

// Past the volume's edge, each coefficient of the cubic spline is kPole times the one before.
constexpr float kPole = -0.26794919243112270f;
// After this many steps they are lost in rounding.
constexpr int kReach = 14;

// The spline's recursive filter along the middle axis of [lines / inner][length][inner], with a
// thread for each line. `values` may be `filtered`.
extern "C" __global__ void __launch_bounds__(kTileThreads)
    spline_filter(const float* values, long long lines, int length, long long inner,
                  float* filtered) {
  const long long line = static_cast<long long>(blockIdx.x) * blockDim.x + threadIdx.x;
  if (line >= lines) return;
  long long at = line / inner * length * inner + line % inner;
  float carried = 0;
  for (int k = 0; k < length; ++k, at += inner) {
    filtered[at] = carried = 6 * values[at] + kPole * carried;
  }
  at -= inner;
  filtered[at] = carried *= kPole / (kPole * kPole - 1);
  for (int k = 1; k < length; ++k) {
    at -= inner;
    filtered[at] = carried = kPole * (carried - filtered[at]);
  }
}

// Where a row of the 3 x 4 map sends this voxel.
__device__ __forceinline__ double mapped(const double* row, const Place& p) {
  return row[0] * p.z + row[1] * p.y + row[2] * p.x + row[3];
}

extern "C" __global__ void __launch_bounds__(kTileThreads)
    resample_linear(const float* __restrict__ volume, int nz, int ny, int nx,
                    const double* __restrict__ map, float* __restrict__ out, int rows, int cols) {
  const Place p = place_in(rows, cols);
  if (!p.inside) return;
  const double z = mapped(map, p), y = mapped(map + 4, p), x = mapped(map + 8, p);
  float value = 0;
  linear_taps(z, nz, [&](long long k, float wz) {
    linear_taps(y, ny, [&](int j, float wy) {
      const float* row = volume + (k * ny + j) * nx;
      linear_taps(x, nx, [&](int i, float wx) { value += wz * wy * wx * row[i]; });
    });
  });
  out[p.flat] = value;
}

struct Tap {
  int index;
  float weight;
};

// Tap k of the four around `at`. One that lies outside [0, count) reads the edge, with less weight.
__device__ __forceinline__ Tap cubic_tap(double at, int k, int count) {
  const int wanted = static_cast<int>(floor(at)) - 1 + k, index = min(max(wanted, 0), count - 1);
  const float d = fabsf(static_cast<float>(at - wanted)), rest = 2 - d;
  float weight = d < 1 ? 2 / 3.0f - d * d * (1 - d / 2) : rest * rest * rest * (1 / 6.0f);
#pragma unroll 1
  for (int steps = abs(wanted - index); steps > 0; --steps) weight *= kPole;
  return {index, weight};
}

__device__ __forceinline__ bool within_reach(double at, int count) {
  return at > -kReach && at < count + kReach;
}

extern "C" __global__ void __launch_bounds__(kTileThreads, 2)
    resample_cubic(const float* __restrict__ coefficients, int nz, int ny, int nx,
                   const double* __restrict__ map, float* __restrict__ out, int rows, int cols) {
  const Place p = place_in(rows, cols);
  if (!p.inside) return;
  const double z = mapped(map, p), y = mapped(map + 4, p), x = mapped(map + 8, p);
  float value = 0;
  if (within_reach(z, nz) && within_reach(y, ny) && within_reach(x, nx)) {
    Tap down[4], across[4];
#pragma unroll
    for (int k = 0; k < 4; ++k) down[k] = cubic_tap(y, k, ny), across[k] = cubic_tap(x, k, nx);
    // All 64 reads at once would spill registers.
#pragma unroll 1
    for (int k = 0; k < 4; ++k) {
      const Tap plane = cubic_tap(z, k, nz);
#pragma unroll
      for (int j = 0; j < 4; ++j) {
        const float* row =
            coefficients + (static_cast<long long>(plane.index) * ny + down[j].index) * nx;
        float along = 0;
#pragma unroll
        for (int i = 0; i < 4; ++i) along += across[i].weight * row[across[i].index];
        value += plane.weight * down[j].weight * along;
      }
    }
  }
  out[p.flat] = value;
}
