#include <cmath>

#include "resample.h"
#include "transpose.h"

namespace mpf::MPF_ISA {
namespace {

// Past the volume's edge, each coefficient of the cubic spline is kPole times the one before.
constexpr float kPole = -0.26794919243f;
// After this many steps they are lost in rounding.
constexpr int kTail = 13;

// Filter `length` rows of `width` floats, a whole number of vectors, along the first axis.
void prefilter(float* values, Index length, Index pitch, Index width) {
  const auto sweep = [&](Index row, Index from, float own, float other) {
    float* to = values + row * pitch;
    const float* last = values + from * pitch;
    for (Index x = 0; x < width; x += kLanes)
      store(to + x, own * load(to + x) + other * load(last + x));
  };
  for (Index row = 1; row < length; ++row) sweep(row, row - 1, 1, kPole);
  sweep(length - 1, length - 1, -6 * kPole / (1 - kPole * kPole), 0);
  for (Index row = length - 2; row >= 0; --row) sweep(row, row + 1, -6 * kPole, kPole);
}

// Output voxels along x that are worked on together.
constexpr int kRun = 32;

// For each voxel of a run, the first lattice point that it reads along one axis, and the weights.
template <int Taps>
struct Axis {
  alignas(64) std::int32_t first[kRun];
  alignas(64) float weights[Taps][kRun];

  // False if the run lies outside.
  MPF_INLINE bool place(double start, double step, int size) {
    constexpr int reach = Taps == 4 ? kTail : 1;
    const double end = start + step * (kRun - 1);
    if (std::max(start, end) <= -reach || std::min(start, end) >= size - 1 + reach) return false;
    // Whole voxels are kept apart, so that floats lose nothing in a large volume.
    const double whole = std::floor(std::clamp<double>(start, 0, size));
    for (int i = 0; i < kRun; i += kLanes) {
      const Vec at = clamp(float(start - whole) + float(step) * to_floats(lane_numbers() + i),
                           -whole - reach - 2, size - whole + reach + 2);
      Ints below = truncate(at);
      below += to_floats(below) > at;
      const Vec t = at - to_floats(below), s = 1.0f - t;
      Vec weight[Taps] = {s, t};
      if constexpr (Taps == 4) {
        weight[0] = s * s * s * (1.0f / 6);
        weight[1] = 2.0f / 3 + t * t * (0.5f * t - 1.0f);
        weight[2] = 2.0f / 3 + s * s * (0.5f * s - 1.0f);
        weight[3] = t * t * t * (1.0f / 6);
      }
      const Ints wanted = below + (int(whole) + 1 - Taps / 2);
      const Ints inside = min(max(wanted, Ints{}), Ints{} + (size - Taps));
      if (any(inside != wanted)) fold(weight, wanted - inside);
      store(first + i, inside);
      for (int tap = 0; tap < Taps; ++tap) store(weights[tap] + i, weight[tap]);
    }
    return true;
  }

  // Give the weight of the points outside to the edge, from which their values follow.
  static MPF_INLINE void fold(Vec (&weight)[Taps], Ints shift) {
    Vec folded[Taps] = {};
    for (int tap = 0; tap < Taps; ++tap) {
      const Ints at = shift + tap, nearest = min(max(at, Ints{}), Ints{} + (Taps - 1));
      const Ints steps = max(at - nearest, nearest - at);
      Vec share = steps < (Taps == 4 ? 16 : 1) ? weight[tap] : Vec{};
      float power = kPole;
      for (int bit = 1; Taps == 4 && bit < 16; bit *= 2, power *= power) {
        share = (steps & bit) != 0 ? share * power : share;
      }
      for (int to = 0; to < Taps; ++to) folded[to] += nearest == to ? share : Vec{};
    }
    for (int tap = 0; tap < Taps; ++tap) weight[tap] = folded[tap];
  }
};

MPF_INLINE Quad quad_at(const float* from) { return *reinterpret_cast<const Quad*>(from); }

MPF_INLINE Quad two_pairs(const float* first, const float* second) {
  using Pairs = double __attribute__((vector_size(16)));
  double low, high;
  std::memcpy(&low, first, sizeof low);
  std::memcpy(&high, second, sizeof high);
  return Quad(Pairs{low, high});
}

// Each voxel boils its neighbourhood down to four values. Those are then weighed a vector at a
// time.
template <int Taps>
void interpolate_run(const Lattice& lattice, const double (&start)[3], const double* map,
                     std::uintptr_t ahead, float* out, int count) {
  Axis<Taps> z, y, x;
  if (!z.place(start[0], map[2], lattice.shape[0]) ||
      !y.place(start[1], map[6], lattice.shape[1]) ||
      !x.place(start[2], map[10], lattice.shape[2])) {
    std::fill_n(out, count, 0.0f);
    return;
  }
  const Index row = lattice.row_pitch, slice = lattice.slice_pitch;
  const int padded = int(round_up(count, kLanes));
  alignas(64) float quads[4 * kRun];
  // Addresses come first, so that the loads below wait for nothing.
  const float* corners[kRun];
  for (int i = 0; i < kRun; ++i)
    corners[i] = lattice.values + z.first[i] * slice + y.first[i] * row + x.first[i];
  for (int group = 0; group < padded; group += 4) {
    prefetch(corners[group], ahead);
    // Four voxels advance together, which hides the latency of their sums.
    Quad totals[4] = {};
    if constexpr (Taps == 4) {
      MPF_UNROLL
      for (int j = 0; j < 4; ++j) {
        MPF_UNROLL
        for (int v = 0; v < 4; ++v) {
          const int i = group + v;
          const float* at = corners[i] + j * row;
          totals[v] += y.weights[j][i] *
                       (z.weights[0][i] * quad_at(at) + z.weights[1][i] * quad_at(at + slice) +
                        z.weights[2][i] * quad_at(at + 2 * slice) +
                        z.weights[3][i] * quad_at(at + 3 * slice));
        }
      }
    } else {
      MPF_UNROLL
      for (int v = 0; v < 4; ++v) {
        const int i = group + v;
        const float* at = corners[i];
        totals[v] = z.weights[0][i] * two_pairs(at, at + row) +
                    z.weights[1][i] * two_pairs(at + slice, at + slice + row);
      }
    }
    float* to = quads + group / kLanes * 4 * kLanes + group % kLanes;
    for (int v = 0; v < 4; ++v) *reinterpret_cast<Quad*>(to + v * kLanes) = totals[v];
  }
  for (int i = 0; i < padded; i += kLanes) {
    Vec four[4], total{};
    for (int k = 0; k < 4; ++k) four[k] = load(quads + 4 * i + k * kLanes);
    transpose_quads(four);
    for (int k = 0; k < 4; ++k) {
      total += four[k] * (Taps == 4 ? load(x.weights[k % Taps] + i)
                                    : load(x.weights[k % 2] + i) * load(y.weights[k / 2] + i));
    }
    store_first(out + i, total, lanes_between(i, count));
  }
}

}  // namespace

void spline_coefficients(const float* volume, Shape shape, float* out, Shape out_shape) {
  // Lanes of rows go through the filter side by side, which hides the latency of its recursion.
  constexpr Index kBand = 4 * kLanes;
  const Index nz = shape[0], ny = shape[1], nx = shape[2], width = round_up(nx, kLanes);
  const Index row = out_shape[2], slice = out_shape[1] * row;
  parallel(nz, [&](Tasks& tasks) {
    const Buffer<float> band(nx * kBand);
    for (Index z; tasks.next(z);) {
      for (Index top = 0; top < ny; top += kBand) {
        const Index end = std::min(ny, top + kBand);
        for (Index y = top; y < end; y += kLanes) {
          read_columns(volume + (z * ny + y) * nx, nx, lanes_between(y, ny), nx,
                       [&](Index x, Vec column) { store(&band[x * kBand + y - top], column); });
        }
        prefilter(band.data(), nx, kBand, round_up(end - top, kLanes));
        for (Index y = top; y < end; y += kLanes) {
          write_columns(out + z * slice + y * row, row, lanes_between(y, ny), width,
                        [&](Index x) { return x < nx ? load(&band[x * kBand + y - top]) : Vec{}; });
        }
      }
      prefilter(out + z * slice, ny, row, width);
    }
  });
  parallel_for(ny, [&](Index y) { prefilter(out + y * row, nz, slice, width); });
}

// The output goes in small boxes, so that what they read stays in the cache however it is turned.
void interpolate(const Lattice& lattice, bool cubic, const double* map, float* out, Shape shape) {
  constexpr Index kSide = 16;
  const auto run = cubic ? interpolate_run<4> : interpolate_run<2>;
  const Index nz = shape[0], ny = shape[1], nx = shape[2], across = ceil_div(ny, kSide);
  // The bytes from what a voxel reads to what its fellow in the next box will.
  const auto leap = [&](int axis) {
    return std::uintptr_t(std::llround(std::clamp(kRun * map[4 * axis + 2], -1e6, 1e6)) +
                          (cubic ? 2 : 1));
  };
  const std::uintptr_t ahead =
      sizeof(float) * (leap(0) * lattice.slice_pitch + leap(1) * lattice.row_pitch + leap(2));
  parallel_for(ceil_div(nz, kSide) * across, [&](Index task) {
    const Index z0 = task / across * kSide, y0 = task % across * kSide;
    for (Index x = 0; x < nx; x += kRun) {
      for (Index z = z0; z < std::min(nz, z0 + kSide); ++z) {
        for (Index y = y0; y < std::min(ny, y0 + kSide); ++y) {
          double start[3];
          for (int axis = 0; axis < 3; ++axis) {
            const double* m = map + 4 * axis;
            start[axis] = m[0] * z + m[1] * y + m[2] * x + m[3];
          }
          float* to = out + (z * ny + y) * nx + x;
          prefetch(to, sizeof(float) * (kRun + 15));
          prefetch(to, sizeof(float) * (kRun + 31));
          run(lattice, start, map, ahead, to, int(std::min<Index>(kRun, nx - x)));
        }
      }
    }
  });
}

}  // namespace mpf::MPF_ISA
