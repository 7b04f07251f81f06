// Transpose a square of vectors in registers.
#pragma once

#include <utility>

#include "simd.h"

namespace mpf::MPF_ISA {

template <class Pattern, int... Lane>
MPF_INLINE Vec shuffle(Vec a, Vec b, std::integer_sequence<int, Lane...>) {
#ifdef __clang__
  return __builtin_shufflevector(a, b, Pattern::at(Lane)...);
#else
  return __builtin_shuffle(a, b, Ints{Pattern::at(Lane)...});
#endif
}

// Lane i of the result is lane `Pattern::at(i)` of `a` followed by `b`.
template <class Pattern>
MPF_INLINE Vec shuffle(Vec a, Vec b) {
  return shuffle<Pattern>(a, b, std::make_integer_sequence<int, kLanes>());
}

namespace transposing {

// The first two patterns stay inside 128 bits, where shuffles are cheapest.
template <int High>
struct ZipSingles {
  static constexpr int at(int i) { return i / 4 * 4 + 2 * High + i % 4 / 2 + i % 2 * kLanes; }
};

template <int High>
struct ZipPairs {
  static constexpr int at(int i) { return i / 4 * 4 + 2 * High + i % 2 + i % 4 / 2 * kLanes; }
};

template <int High>
struct UnzipQuads {
  static constexpr int at(int i) { return i / 4 * 8 + 4 * High + i % 4; }
};

template <template <int> class Pattern>
MPF_INLINE void mix(Vec a, Vec b, Vec& low, Vec& high) {
  low = shuffle<Pattern<0>>(a, b);
  high = shuffle<Pattern<1>>(a, b);
}

}  // namespace transposing

// Transpose each 4 x 4 square of four vectors.
MPF_INLINE void transpose_quads(Vec* rows) {
  using namespace transposing;
  Vec a, b, c, d;
  mix<ZipSingles>(rows[0], rows[1], a, b);
  mix<ZipSingles>(rows[2], rows[3], c, d);
  mix<ZipPairs>(a, c, rows[0], rows[1]);
  mix<ZipPairs>(b, d, rows[2], rows[3]);
}

MPF_INLINE void transpose(Vec (&rows)[kLanes]) {
  using namespace transposing;
  MPF_UNROLL
  for (int i = 0; i < kLanes; i += 4) transpose_quads(rows + i);
  MPF_UNROLL
  for (int step = 4; step < kLanes; step *= 2) {
    MPF_UNROLL
    for (int pair = 0; pair < kLanes / 2; ++pair) {
      const int i = pair + (pair & -step);
      mix<UnzipQuads>(rows[i], rows[i + step], rows[i], rows[i + step]);
    }
  }
}

// Read up to kLanes rows of `cols` floats, and call `take(col, vector)` with each column in turn.
template <class Take>
MPF_INLINE void read_columns(const float* from, Index pitch, int rows, Index cols, Take take) {
  for (Index col = 0; col < cols; col += kLanes) {
    const int count = lanes_between(col, cols);
    Vec square[kLanes];
    if (rows == kLanes && count == kLanes) {
      MPF_UNROLL
      for (int k = 0; k < kLanes; ++k) square[k] = load(from + k * pitch + col);
    } else {
      MPF_UNROLL
      for (int k = 0; k < kLanes; ++k) {
        square[k] = k < rows ? load_first(from + k * pitch + col, count) : Vec{};
      }
    }
    transpose(square);
    MPF_UNROLL
    for (int k = 0; k < kLanes; ++k) {
      if (k < count) take(col + k, square[k]);
    }
  }
}

// The reverse: write the columns that `give(col)` returns.
template <class Give>
MPF_INLINE void write_columns(float* to, Index pitch, int rows, Index cols, Give give) {
  for (Index col = 0; col < cols; col += kLanes) {
    const int count = lanes_between(col, cols);
    Vec square[kLanes];
    MPF_UNROLL
    for (int k = 0; k < kLanes; ++k) square[k] = k < count ? give(col + k) : Vec{};
    transpose(square);
    MPF_UNROLL
    for (int k = 0; k < kLanes; ++k) {
      if (k < rows) store_first(to + k * pitch + col, square[k], count);
    }
  }
}

}  // namespace mpf::MPF_ISA
