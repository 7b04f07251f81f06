// The ray-wise arithmetic of the physical model, for arrays [view][row][col].
#include "grid.h"
#include "tile.h"

constexpr int kTaps = 7, kReach = kTaps / 2;

// spectrum is [3][energies]. The line integrals are replaced by the slopes of -passed along them.
extern "C" __global__ void __launch_bounds__(kTileThreads)
    transmit(float* __restrict__ low, float* __restrict__ high, const float* __restrict__ spectrum,
             int energies, float* __restrict__ passed, int rows, int cols) {
  const Place p = place_in(rows, cols);
  if (!p.inside) return;
  const float a = low[p.flat], b = high[p.flat];
  float total = 0, by_low = 0, by_high = 0;
  for (int e = 0; e < energies; ++e) {
    const float of_low = spectrum[energies + e], of_high = spectrum[2 * energies + e];
    const float part = spectrum[e] * expf(fminf(-of_low * a - of_high * b, 40.0f));
    total += part, by_low += of_low * part, by_high += of_high * part;
  }
  passed[p.flat] = total, low[p.flat] = by_low, high[p.flat] = by_high;
}

// The sum of read(rows further on, columns further on) under this view's taps, [view][2][kTaps].
template <class Read>
__device__ __forceinline__ float blurred(const float* __restrict__ taps, int view, Read read) {
  const float *down = taps + 2 * kTaps * view, *along = down + kTaps;
  float total = 0;
  for (int j = 0; j < kTaps; ++j) {
    float line = 0;
    for (int i = 0; i < kTaps; ++i) line += along[i] * read(j - kReach, i - kReach);
    total += down[j] * line;
  }
  return total;
}

__device__ __forceinline__ int nearest(int index, int count) {
  return index < 0 ? 0 : index < count ? index : count - 1;
}

extern "C" __global__ void __launch_bounds__(kTileThreads)
    ray_residuals(const float* __restrict__ passed, const float* __restrict__ target,
                  const float* __restrict__ root_weights, const float* __restrict__ taps,
                  float least, float outlier, float* __restrict__ residual,
                  float* __restrict__ gain, int rows, int cols) {
  const Place p = place_in(rows, cols);
  if (!p.inside) return;
  const float* image = passed + static_cast<long long>(p.z) * rows * cols;
  const float seen = blurred(taps, p.z, [&](int down, int along) {
    return image[nearest(p.y + down, rows) * cols + nearest(p.x + along, cols)];
  });
  const float model = fmaxf(seen, 0.0f) + least, root = root_weights[p.flat];
  const float miss = root * logf(model / target[p.flat]), size = miss / outlier;
  const float damping = 1 / sqrtf(sqrtf(1 + size * size));
  residual[p.flat] = miss * damping;
  gain[p.flat] = root * damping / model;
}

extern "C" __global__ void __launch_bounds__(kTileThreads)
    ray_gradients(const float* __restrict__ filtered, const float* __restrict__ gain,
                  const float* __restrict__ taps, float* __restrict__ low, float* __restrict__ high,
                  int rows, int cols) {
  const Place p = place_in(rows, cols);
  if (!p.inside) return;
  const float pull = -blurred(taps, p.z, [&](int down, int along) {
    const int y = p.y - down, x = p.x - along;
    if (y < 0 || y >= rows || x < 0 || x >= cols) return 0.0f;
    const long long at = p.flat - down * cols - along;
    return filtered[at] * gain[at];
  });
  low[p.flat] *= pull;
  high[p.flat] *= pull;
}

// A thread for each row. It uses all of every cache line that it fetches.
extern "C" __global__ void __launch_bounds__(kThreads)
    fit_row_gains(const float* __restrict__ values, const float* __restrict__ root_weights,
                  const float* __restrict__ open_rows, float* __restrict__ gains, long long rows,
                  int cols) {
  const long long row = first_item();
  if (row >= rows) return;
  float along = 0, norm = 0;
  for (long long at = row * cols; at < (row + 1) * cols; ++at) {
    along += root_weights[at] * values[at], norm += root_weights[at] * root_weights[at];
  }
  gains[row] = open_rows[row] > 0 ? along / (norm + 1e-20f) : 0;
}

extern "C" __global__ void __launch_bounds__(kTileThreads)
    remove_row_gains(float* __restrict__ values, const float* __restrict__ root_weights,
                     const float* __restrict__ gains, int rows, int cols) {
  const Place p = place_in(rows, cols);
  if (!p.inside) return;
  values[p.flat] -= gains[static_cast<long long>(p.z) * rows + p.y] * root_weights[p.flat];
}
