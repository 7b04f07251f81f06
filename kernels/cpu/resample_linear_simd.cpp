// Linear resampling.
#include <cmath>
#include <utility>
#include <vector>

#include "resample.h"
#include "transpose.h"

namespace mpf::MPF_ISA {
namespace {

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
struct Axis {
  alignas(64) std::int32_t first[kRun];
  alignas(64) float weights[2][kRun];

  // False if the run lies outside.
  MPF_INLINE bool place(double start, const Spread& spread, int size) {
    if (start + spread.high <= -1 || start + spread.low >= size) return false;
    // The whole voxels are kept apart, so that floats lose nothing in a large volume.
    const int whole = int(std::clamp<double>(start + spread.low, 0, size));
    for (int i = 0; i < kRun; i += kLanes) {
      const Vec at = float(start - whole) + load(spread.offsets + i);
      const Ints below = min(truncate(clamp(at, 0, size)), Ints{} + (size - 2 - whole));
      const Vec past = at - to_floats(below);
      store(first + i, below + whole);
      store(weights[0] + i, max(1.0f - abs(past), Vec{}));
      store(weights[1] + i, max(1.0f - abs(past - 1.0f), Vec{}));
    }
    return true;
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

// The voxels from `i` on, one a lane. Until a transpose, quad q of vector m serves voxel 4 q + m.
template <class Corner>
MPF_INLINE Vec blend(Corner corner, Index row, Index slice, const Axis& z, const Axis& y,
                     const Axis& x, int i) {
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

// Fill `rows` rows, `pitch` apart, with `count` voxels each.
void interpolate_run(const Lattice& lattice, const double (&start)[3], const Spread (&spreads)[3],
                     std::uintptr_t ahead, float* out, Index pitch, int rows, int count) {
  Axis z, y, x;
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

// The output goes in small boxes, so that what they read stays in the cache however it is turned.
void interpolate_linear(const Lattice& lattice, const double* map, float* out, Shape shape) {
  const bool turns = map[1] || map[2] || map[4] || map[6] || map[8] || map[9];
  if (!turns) return stretch(lattice, map, out, shape);
  constexpr Index kSide = 16, kWidth = kLineFloats;
  const Index nz = shape[0], ny = shape[1], nx = shape[2], across = ceil_div(ny, kSide);
  const Spread spreads[3] = {Spread(map), Spread(map + 4), Spread(map + 8)};
  // The bytes from what a voxel reads to what its fellow in the next box will.
  const auto leap = [&](int axis) {
    return std::uintptr_t(std::llround(std::clamp(kWidth * map[4 * axis + 2], -1e6, 1e6)) + 1);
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
            interpolate_run(lattice, start, spreads, ahead, to + x, nx, rows, lanes_between(x, nx));
          }
        }
      }
    }
  });
}

}  // namespace mpf::MPF_ISA
