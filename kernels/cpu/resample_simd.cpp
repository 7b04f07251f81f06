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
  static constexpr int kReach = Taps == 4 ? kTail : 1;
  alignas(64) std::int32_t first[kRun];
  alignas(64) float weights[Taps][kRun];

  // False if the run lies outside.
  MPF_INLINE bool place(double start, double step, int size) {
    const double end = start + step * (kRun - 1);
    if (std::max(start, end) <= -kReach || std::min(start, end) >= size - 1 + kReach) return false;
    if (std::min(start, end) >= Taps / 2 && std::max(start, end) < size - 1 - Taps / 2) {
      weigh<true>(start, std::floor(std::min(start, end)) - 1, step, size);
    } else {
      weigh<false>(start, std::floor(std::clamp<double>(start, 0, size)), step, size);
    }
    return true;
  }

  // The `whole` voxels are kept apart, so that floats lose nothing in a large volume.
  template <bool Inside>
  MPF_INLINE void weigh(double start, double whole, float step, int size) {
    for (int i = 0; i < kRun; i += kLanes) {
      Vec at = float(start - whole) + step * to_floats(lane_numbers() + i);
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
      const Ints wanted = below + (int(whole) + 1 - Taps / 2);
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

MPF_INLINE Quad quad_at(const float* from) { return *reinterpret_cast<const Quad*>(from); }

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
MPF_INLINE Vec blend(const float* const* corners, Index row, Index slice, const Axis<2>& z,
                     const Axis<2>& y, const Axis<2>& x, int i) {
  Vec total{};
  MPF_UNROLL
  for (int k = 0; k < 2; ++k) {
    Vec four[4];
    MPF_UNROLL
    for (int m = 0; m < 4; ++m) {
      four[m] = join_quads([&](int q) {
        const float* at = corners[4 * q + m] + k * slice;
        return two_pairs(at, at + row);
      });
    }
    transpose_quads(four);
    const Vec left = load(x.weights[0] + i), right = load(x.weights[1] + i);
    total += load(z.weights[k] + i) * (load(y.weights[0] + i) * (left * four[0] + right * four[1]) +
                                       load(y.weights[1] + i) * (left * four[2] + right * four[3]));
  }
  return total;
}

MPF_INLINE Vec blend(const float* const* corners, Index row, Index slice, const Axis<4>& z,
                     const Axis<4>& y, const Axis<4>& x, int i) {
  Vec along_z[4], along_y[4], four[4];
  for (int k = 0; k < 4; ++k)
    along_z[k] = load(z.weights[k] + i), along_y[k] = load(y.weights[k] + i);
  transpose_quads(along_z);
  transpose_quads(along_y);
  _Pragma("GCC unroll 1") for (int m = 0; m < 4; ++m) {
    const auto plane = [&](int k) MPF_INLINED {
      return weigh_by_quad(along_y[m], [&](int j) MPF_INLINED {
        return join_quads([&](int q) { return quad_at(corners[4 * q + m] + k * slice + j * row); });
      });
    };
    four[m] = weigh_by_quad(along_z[m], plane);
  }
  transpose_quads(four);
  Vec total{};
  for (int k = 0; k < 4; ++k) total += four[k] * load(x.weights[k] + i);
  return total;
}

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
  const float* corners[kRun];
  for (int i = 0; i < kRun; ++i) {
    corners[i] = lattice.values + z.first[i] * slice + y.first[i] * row + x.first[i];
  }
  for (int i = 0; i < count; i += kLanes) {
    for (int lane = 0; lane < kLanes; lane += 4) prefetch(corners[i + lane], ahead);
    store_first(out + i, blend(corners + i, row, slice, z, y, x, i), lanes_between(i, count));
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
