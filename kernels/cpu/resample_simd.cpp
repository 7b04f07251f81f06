#include <cmath>
#include <utility>
#include <vector>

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

// Output voxels are worked on a *run* at a time: a vector along x, in a few rows. That is compact,
// so few runs meet an edge, and what they read stays in the first cache.
constexpr int kRun = 32, kRunRows = kRun / kLanes;

// How far each voxel of a run lies from the first, along one axis of the lattice.
struct Spread {
  explicit Spread(const double* map) {
    for (int i = 0; i < kRun; ++i) {
      offsets[i] = std::clamp(i % kLanes * map[2] + i / kLanes * map[1], -1e30, 1e30);
    }
    low = *std::min_element(offsets, offsets + kRun),
    high = *std::max_element(offsets, offsets + kRun);
  }
  alignas(64) float offsets[kRun];
  double low, high;
};

// For each voxel of a run, the first lattice point that it reads along one axis, and the weights.
template <int Taps>
struct Axis {
  static constexpr int kReach = Taps == 4 ? kTail : 1;
  alignas(64) std::int32_t first[kRun];
  alignas(64) float weights[Taps][kRun];

  // False if the run lies outside.
  MPF_INLINE bool place(double start, const Spread& spread, int size) {
    const double low = start + spread.low, high = start + spread.high;
    if (high <= -kReach || low >= size - 1 + kReach) return false;
    if (low >= Taps / 2 && high < size - 1 - Taps / 2) {
      weigh<true>(start, int(low) - 1, spread, size);
    } else {
      weigh<false>(start, int(std::clamp<double>(start, 0, size)), spread, size);
    }
    return true;
  }

  // The `whole` voxels are kept apart, so that floats lose nothing in a large volume.
  template <bool Inside>
  MPF_INLINE void weigh(double start, int whole, const Spread& spread, int size) {
    for (int i = 0; i < kRun; i += kLanes) {
      Vec at = float(start - whole) + load(spread.offsets + i);
      if (!Inside) at = clamp(at, -whole - kReach - 2, size - whole + kReach + 2);
      Ints below = truncate(at);
      if (!Inside) below += to_floats(below) > at;
      const Vec t = at - to_floats(below), s = 1.0f - t;
      Vec weight[Taps] = {s, t};
      if constexpr (Taps == 4) {
        weight[0] = s * s * (s * (1.0f / 6));
        weight[1] = 2.0f / 3 + t * t * (0.5f * t - 1.0f);
        weight[2] = 2.0f / 3 + s * s * (0.5f * s - 1.0f);
        weight[3] = t * t * (t * (1.0f / 6));
      }
      const Ints wanted = below + (whole + 1 - Taps / 2);
      const Ints begin = Inside ? wanted : min(max(wanted, Ints{}), Ints{} + (size - Taps));
      if (!Inside && any(begin != wanted)) fold(weight, wanted - begin);
      store(first + i, begin);
      for (int tap = 0; tap < Taps; ++tap) store(weights[tap] + i, weight[tap]);
    }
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

// Keeps the compiler from working out every offset beforehand, which overflows the registers.
MPF_INLINE const float* as_is(const float* pointer) {
  asm("" : "+r"(pointer));
  return pointer;
}

MPF_INLINE Quad two_pairs(const float* first, const float* second) {
  using Pairs = double __attribute__((vector_size(16)));
  double low, high;
  std::memcpy(&low, first, sizeof low);
  std::memcpy(&high, second, sizeof high);
  return Quad(Pairs{low, high});
}

template <int Lane>
struct LaneOfQuad {
  static constexpr int at(int i) { return i / 4 * 4 + Lane; }
};

// The sum of four terms, each quad of which is weighed by one lane of that quad of `weights`.
template <class Term>
MPF_INLINE Vec weigh_by_quad(Vec weights, Term term) {
  return shuffle<LaneOfQuad<0>>(weights, weights) * term(0) +
         shuffle<LaneOfQuad<1>>(weights, weights) * term(1) +
         shuffle<LaneOfQuad<2>>(weights, weights) * term(2) +
         shuffle<LaneOfQuad<3>>(weights, weights) * term(3);
}

// The voxels from `i` on, one a lane. Until a transpose, quad q of vector m serves voxel 4 q + m.
template <class Corner>
MPF_INLINE Vec blend(Corner corner, Index row, Index slice, const Axis<2>& z, const Axis<2>& y,
                     const Axis<2>& x, int i) {
  Vec planes[2][4];
  MPF_UNROLL
  for (int m = 0; m < 4; ++m) {
    const float* at[kLanes / 4];
    MPF_UNROLL
    for (int q = 0; q < kLanes / 4; ++q) at[q] = as_is(corner(i + 4 * q + m));
    MPF_UNROLL
    for (int k = 0; k < 2; ++k) {
      planes[k][m] = join_quads(
          [&](int q) MPF_INLINED { return two_pairs(at[q] + k * slice, at[q] + k * slice + row); });
    }
  }
  const Vec left = load(x.weights[0] + i), right = load(x.weights[1] + i);
  Vec total{};
  MPF_UNROLL
  for (int k = 0; k < 2; ++k) {
    Vec* four = planes[k];
    transpose_quads(four);
    total += load(z.weights[k] + i) * (load(y.weights[0] + i) * (left * four[0] + right * four[1]) +
                                       load(y.weights[1] + i) * (left * four[2] + right * four[3]));
  }
  return total;
}

template <class Corner>
MPF_INLINE Vec blend(Corner corner, Index row, Index slice, const Axis<4>& z, const Axis<4>& y,
                     const Axis<4>& x, int i) {
  Vec along_z[4], along_y[4], four[4];
  for (int k = 0; k < 4; ++k) {
    along_z[k] = load(z.weights[k] + i), along_y[k] = load(y.weights[k] + i);
  }
  transpose_quads(along_z);
  transpose_quads(along_y);
  _Pragma("GCC unroll 1") for (int m = 0; m < 4; ++m) {
    const float* at[kLanes / 4];
    MPF_UNROLL
    for (int q = 0; q < kLanes / 4; ++q) at[q] = as_is(corner(i + 4 * q + m));
    Vec planes[4];
    MPF_UNROLL
    for (int k = 0; k < 4; ++k) {
      planes[k] = weigh_by_quad(along_y[m], [&](int j) MPF_INLINED {
        return join_quads([&](int q) MPF_INLINED { return load_quad(at[q] + j * row); });
      });
      MPF_UNROLL
      for (int q = 0; q < kLanes / 4; ++q) at[q] = as_is(at[q] + slice);
    }
    four[m] = weigh_by_quad(along_z[m], [&](int k) MPF_INLINED { return planes[k]; });
  }
  transpose_quads(four);
  Vec total{};
  for (int k = 0; k < 4; ++k) total += four[k] * load(x.weights[k] + i);
  return total;
}

// Fill `rows` rows, `pitch` apart, with `count` voxels each.
template <int Taps>
void interpolate_run(const Lattice& lattice, const double (&start)[3], const Spread (&spreads)[3],
                     std::uintptr_t ahead, float* out, Index pitch, int rows, int count) {
  Axis<Taps> z, y, x;
  if (!z.place(start[0], spreads[0], lattice.shape[0]) ||
      !y.place(start[1], spreads[1], lattice.shape[1]) ||
      !x.place(start[2], spreads[2], lattice.shape[2])) {
    for (int k = 0; k < rows; ++k) store_first(out + k * pitch, Vec{}, count);
    return;
  }
  const float* const values = lattice.values;
  const Index row = lattice.row_pitch, slice = lattice.rows * row;
  alignas(64) std::int32_t lines[kRun];
  for (int i = 0; i < kRun; i += kLanes)
    store(lines + i, load(z.first + i) * lattice.rows + load(y.first + i));
  const auto corner = [&](int i) MPF_INLINED { return values + (lines[i] * row + x.first[i]); };
  for (int k = 0; k < rows; ++k) {
    for (int lane = 0; lane < kLanes; lane += 4) prefetch(corner(k * kLanes + lane), ahead);
    store_first(out + k * pitch, blend(corner, row, slice, z, y, x, k * kLanes), count);
  }
}

// Along one axis of a map that only scales and shifts: each output's two inputs and their weights.
struct Pair {
  Index at;
  float weights[2];
};

std::vector<Pair> pairs_along(const double* map, int axis, Index count, Index size) {
  std::vector<Pair> pairs(count);
  for (Index i = 0; i < count; ++i) {
    const double place = map[5 * axis] * i + map[4 * axis + 3];
    const double at = std::clamp<double>(std::floor(place), 0, size - 2);
    const auto weight = [&](double k) { return float(std::max(1 - std::abs(place - k), 0.0)); };
    pairs[i] = {Index(at), {weight(at), weight(at + 1)}};
  }
  return pairs;
}

void mix(Pair pair, const float* first, const float* second, float* out, Index count) {
#pragma omp simd
  for (Index i = 0; i < count; ++i) {
    out[i] = pair.weights[0] * first[i] + pair.weights[1] * second[i];
  }
}

// Such a map is separable. Each row of the lattice is stretched once, and rows are then blended.
void stretch(const Lattice& lattice, const double* map, float* out, Shape shape) {
  const auto along = [&](int k) { return pairs_along(map, k, shape[k], lattice.shape[k]); };
  const auto zs = along(0), ys = along(1), xs = along(2);
  const Index nx = shape[2], row = lattice.row_pitch, slice = lattice.rows * row;
  parallel(shape[0], [&](Tasks& tasks) {
    std::vector<float> blended(lattice.shape[2]), lines(2 * nx);
    for (Index z; tasks.next(z);) {
      Index held[2] = {-1, -1};
      const auto line = [&](Index y) {
        float* to = &lines[y % 2 * nx];
        if (std::exchange(held[y % 2], y) == y) return to;
        const float* from = lattice.values + zs[z].at * slice + y * row;
        mix(zs[z], from, from + slice, blended.data(), lattice.shape[2]);
        for (Index x = 0; x < nx; ++x) {
          to[x] = xs[x].weights[0] * blended[xs[x].at] + xs[x].weights[1] * blended[xs[x].at + 1];
        }
        return to;
      };
      for (Index y = 0; y < shape[1]; ++y) {
        mix(ys[y], line(ys[y].at), line(ys[y].at + 1), out + (z * shape[1] + y) * nx, nx);
      }
    }
  });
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
  const bool turns = map[1] || map[2] || map[4] || map[6] || map[8] || map[9];
  if (!cubic && !turns) return stretch(lattice, map, out, shape);
  constexpr Index kSide = 16, kWidth = kLineFloats;
  const auto run = cubic ? interpolate_run<4> : interpolate_run<2>;
  const Index nz = shape[0], ny = shape[1], nx = shape[2], across = ceil_div(ny, kSide);
  const Spread spreads[3] = {Spread(map), Spread(map + 4), Spread(map + 8)};
  // The bytes from what a voxel reads to what its fellow in the next box will.
  const auto leap = [&](int axis) {
    return std::uintptr_t(std::llround(std::clamp(kWidth * map[4 * axis + 2], -1e6, 1e6)) +
                          (cubic ? 2 : 1));
  };
  const std::uintptr_t ahead =
      sizeof(float) * ((leap(0) * lattice.rows + leap(1)) * lattice.row_pitch + leap(2));
  parallel_for(ceil_div(nz, kSide) * across, [&](Index task) {
    const Index z0 = task / across * kSide, y0 = task % across * kSide;
    for (Index x0 = 0; x0 < nx; x0 += kWidth) {
      for (Index z = z0; z < std::min(nz, z0 + kSide); ++z) {
        for (Index y = y0; y < std::min(ny, y0 + kSide); y += kRunRows) {
          float* to = out + (z * ny + y) * nx;
          const int rows = int(std::min<Index>(kRunRows, ny - y));
          for (int k = 0; k < rows; ++k)
            prefetch(to + k * nx + x0, sizeof(float) * (2 * kWidth - 1));
          for (Index x = x0; x < std::min(nx, x0 + kWidth); x += kLanes) {
            double start[3];
            for (int axis = 0; axis < 3; ++axis) {
              const double* m = map + 4 * axis;
              start[axis] = m[0] * z + m[1] * y + m[2] * x + m[3];
            }
            run(lattice, start, spreads, ahead, to + x, nx, rows, lanes_between(x, nx));
          }
        }
      }
    }
  });
}

}  // namespace mpf::MPF_ISA
