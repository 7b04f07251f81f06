// Transpose a square of vectors in registers.
#pragma once

#include <utility>

#include "simd.h"

namespace mpf::MPF_ISA {
namespace transposing {

// Each pattern gives the lane of (a, b) that lane `i` of the result takes. The first two stay
// inside 128 bits, where shuffles are cheapest.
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

template <class Pattern, int... Lane>
MPF_INLINE Vec shuffle(Vec a, Vec b, std::integer_sequence<int, Lane...>) {
#ifdef __clang__
  return __builtin_shufflevector(a, b, Pattern::at(Lane)...);
#else
  return __builtin_shuffle(a, b, Ints{Pattern::at(Lane)...});
#endif
}

template <template <int> class Pattern>
MPF_INLINE void mix(Vec a, Vec b, Vec& low, Vec& high) {
  low = shuffle<Pattern<0>>(a, b, std::make_integer_sequence<int, kLanes>());
  high = shuffle<Pattern<1>>(a, b, std::make_integer_sequence<int, kLanes>());
}

}  // namespace transposing

MPF_INLINE void transpose(Vec (&rows)[kLanes]) {
  using namespace transposing;
  MPF_UNROLL
  for (int i = 0; i < kLanes; i += 4) {
    Vec a, b, c, d;
    mix<ZipSingles>(rows[i], rows[i + 1], a, b);
    mix<ZipSingles>(rows[i + 2], rows[i + 3], c, d);
    mix<ZipPairs>(a, c, rows[i], rows[i + 1]);
    mix<ZipPairs>(b, d, rows[i + 2], rows[i + 3]);
  }
  MPF_UNROLL
  for (int step = 4; step < kLanes; step *= 2) {
    MPF_UNROLL
    for (int pair = 0; pair < kLanes / 2; ++pair) {
      const int i = pair + (pair & -step);
      mix<UnzipQuads>(rows[i], rows[i + step], rows[i], rows[i + step]);
    }
  }
}

}  // namespace mpf::MPF_ISA
