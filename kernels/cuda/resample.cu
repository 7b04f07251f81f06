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

struct CubicTaps {
  int index[4];
  float weight[4];
};

// False if `at` is too far outside [0, count). A tap outside reads the edge, with less weight.
__device__ __forceinline__ bool cubic_taps(double at, int count, CubicTaps& taps) {
  if (!(at > -kReach && at < count + kReach)) return false;
  const double below = floor(at);
  const float t = static_cast<float>(at - below), s = 1 - t;
  const float weights[4] = {s * s * s / 6, 2 / 3.0f - t * t * (1 - t / 2),
                            2 / 3.0f - s * s * (1 - s / 2), t * t * t / 6};
#pragma unroll
  for (int k = 0; k < 4; ++k) {
    const int wanted = static_cast<int>(below) - 1 + k, index = min(max(wanted, 0), count - 1);
    taps.index[k] = index;
    taps.weight[k] = weights[k];
    for (int steps = abs(wanted - index); steps > 0; --steps) taps.weight[k] *= kPole;
  }
  return true;
}

// Two blocks to a multiprocessor leave registers for all the taps.
extern "C" __global__ void __launch_bounds__(kTileThreads, 2)
    resample_cubic(const float* __restrict__ coefficients, int nz, int ny, int nx,
                   const double* __restrict__ map, float* __restrict__ out, int rows, int cols) {
  const Place p = place_in(rows, cols);
  if (!p.inside) return;
  CubicTaps z, y, x;
  float value = 0;
  if (cubic_taps(mapped(map, p), nz, z) && cubic_taps(mapped(map + 4, p), ny, y) &&
      cubic_taps(mapped(map + 8, p), nx, x)) {
#pragma unroll
    for (int k = 0; k < 4; ++k) {
#pragma unroll
      for (int j = 0; j < 4; ++j) {
        const float* row =
            coefficients + (static_cast<long long>(z.index[k]) * ny + y.index[j]) * nx;
        float along = 0;
#pragma unroll
        for (int i = 0; i < 4; ++i) along += x.weight[i] * row[x.index[i]];
        value += z.weight[k] * y.weight[j] * along;
      }
    }
  }
  out[p.flat] = value;
}
