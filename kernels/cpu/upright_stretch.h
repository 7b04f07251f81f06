// Between a sheet and the detector lies a *strip*: the detector's columns at the volume's spacing
// along z, with z contiguous. This stretches a strip to the detector's rows, and back.
//
// The two spacings are alike, so the overlaps of one vector of cells with those of the other side
// lie on a few diagonals. Each is a shifted load and a multiply-add, with one set of weights for
// all the columns of a sheet.
#pragma once

#include <cmath>

#include "survey.h"
#include "transpose.h"

namespace mpf::MPF_ISA {

constexpr int kMostHeight = std::min(128, kMostLayers* kLanes);
// A stretch reads up to this many floats outside its source's columns, and gives them no weight.
constexpr Index kOverread = 3 * kLineFloats;

// Columns that are `pitch` apart, of which the cells from `begin` to `end` count.
struct Cells {
  float* first;
  Index pitch;
  int begin, end;
};

namespace stretching {

constexpr int kMostDiagonals = 5;

// Of two vectors that start `Gap` floats apart, the one that starts halfway.
template <int Gap>
struct Halfway {
  static constexpr int at(int i) { return i + (i % 4 < 2 ? Gap / 2 : kLanes - Gap / 2); }
};

// A load that is not aligned costs as much as two, so the diagonals between are shuffled together.
template <int Diagonals, bool Add>
MPF_INLINE Vec weighted(const float* from, const Vec* weights, const float* onto) {
  const Vec first = in_register(load(from));
  const Vec last = in_register(load(from + (Diagonals > 3 ? 4 : 2)));
  const Vec third = Diagonals > 3 ? shuffle<Halfway<4>>(first, last) : last;
  Vec sum = weights[0] * first;
  if constexpr (Add) sum += load(onto);
  sum += weights[2] * third;
  sum += weights[1] * shuffle<Halfway<2>>(first, third);
  if constexpr (Diagonals > 3) sum += weights[3] * shuffle<Halfway<2>>(third, last);
  if constexpr (Diagonals > 4) sum += weights[4] * last;
  return sum;
}

// Fill `Count` vectors of each column of `to`, from the cell `at` on.
template <int Diagonals, bool Add, int Count>
MPF_INLINE void along_sheet(const Cells& from, const std::int32_t* firsts,
                            const Vec (*weights)[Diagonals], const Cells& to, int at, int columns) {
  Vec own[Count][Diagonals];
  const float* sources[Count];
  MPF_UNROLL
  for (int n = 0; n < Count; ++n) {
    sources[n] = from.first + firsts[n];
    MPF_UNROLL
    for (int k = 0; k < Diagonals; ++k) own[n][k] = weights[n][k];
  }
  const Index from_pitch = from.pitch, to_pitch = to.pitch, end = columns * from_pitch;
  float* target = to.first + at;
  for (Index offset = 0; offset < end; offset += from_pitch, target += to_pitch) {
    MPF_UNROLL
    for (int n = 0; n < Count; ++n) {
      store(target + n * kLanes,
            weighted<Diagonals, Add>(sources[n] + offset, own[n], target + n * kLanes));
    }
  }
}

// Take `Diagonals` of them, from the one that is `skipped` past the first.
template <int Diagonals, bool Add>
MPF_APART void pass(const Cells& from, const Cells& to, int columns, double start, double step,
                    int skipped) {
  const Vec lanes = to_floats(lane_numbers()), rise = float(step) * lanes - lanes;
  const float least = std::min(0.0, (step - 1) * (kLanes - 1)), width = step;
  // The weights of several vectors are worked out first, so that no load waits for them.
  for (int at = to.begin; at < to.end; at += kLanes * kLanes) {
    const Vec edges = float(start + at * step) + float(step * kLanes) * lanes;
    const Ints bases = truncate(clamp(edges + (least + kLanes), from.begin, from.end + kLanes)) +
                       (skipped - kLanes);
    alignas(64) float offsets[3][kLanes];
    alignas(64) std::int32_t firsts[kLanes];
    store(firsts, min(bases, Ints{} + from.end));
    store(offsets[0], edges - to_floats(bases));
    store(offsets[1], to_floats(from.begin - bases));
    store(offsets[2], to_floats(from.end - bases));
    const int count = std::min<int>(ceil_div(to.end - at, kLanes), kLanes);
    Vec weights[kLanes][Diagonals];
    _Pragma("GCC unroll 1") for (int n = 0; n < count; ++n) {
      // Each cell's two edges, counted from what its lane loads first.
      const Vec below = offsets[0][n] + rise;
      const Vec low = max(below, offsets[1][n] - lanes),
                high = min(below + width, offsets[2][n] - lanes);
      MPF_UNROLL
      for (int k = 0; k < Diagonals; ++k) {
        weights[n][k] = max(min(high, splat(k + 1)) - max(low, splat(k)), Vec{});
      }
    }
    int n = 0;
    for (; n + 2 <= count; n += 2) {
      along_sheet<Diagonals, Add, 2>(from, firsts + n, weights + n, to, at + n * kLanes, columns);
    }
    if (n < count)
      along_sheet<Diagonals, Add, 1>(from, firsts + n, weights + n, to, at + n * kLanes, columns);
  }
}

}  // namespace stretching

// Cell i of `to` covers `from` between `start + i * step` and one `step` more. Give it, or `Add` to
// it, the sum of those cells times their overlaps. `to` is written in whole vectors.
template <bool Add>
MPF_INLINE void stretch(Cells from, Cells to, int columns, double start, double step) {
  using namespace stretching;
  const double span = step + (kLanes - 1) * std::abs(step - 1);
  const int diagonals = within(span, from.end - from.begin + kLanes) + 2;
  const auto first = diagonals <= 3 ? pass<3, Add> : diagonals == 4 ? pass<4, Add> : pass<5, Add>;
  first(from, to, columns, start, step, 0);
  for (int done = kMostDiagonals; done < diagonals; done += kMostDiagonals) {
    pass<kMostDiagonals, true>(from, to, columns, start, step, done);
  }
}

}  // namespace mpf::MPF_ISA
