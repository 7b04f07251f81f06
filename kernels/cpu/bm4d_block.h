// A block of 4 x 4 x 4 voxels in vectors, and its DCT.
#pragma once

#include "bm4d.h"
#include "transpose.h"

namespace mpf::MPF_ISA {

// A tile is copied to a box with fixed strides, which make addresses constants and, being no
// multiples of a page, keep a block's rows from evicting each other.
constexpr int kBoxSide = 40;
constexpr int kRow = kBoxSide;
constexpr int kPlane = kBoxSide * kRow + 16;
constexpr int kBox = (kBoxSide + 1) * kPlane;  // the spare plane is for lanes that overshoot
static_assert((kTileBlocks - 1) * bm4d::kStep + bm4d::kSide + 2 * bm4d::kMaxSearch <= kBoxSide);

constexpr int kBlockVecs = bm4d::kVoxels / kLanes;
constexpr int kPlaneVecs = kBlockVecs / bm4d::kSide;
constexpr int kVecRows = kLanes / bm4d::kSide;

// Where row `row` of vector `vec` lies, from the block's corner.
constexpr int row_offset(int vec, int row) {
  return vec / kPlaneVecs * kPlane + (vec % kPlaneVecs * kVecRows + row) * kRow;
}

MPF_INLINE Vec load_rows(const float* corner, int vec) {
  return join_quads([&](int r) MPF_INLINED { return load_quad(corner + row_offset(vec, r)); });
}

MPF_INLINE void store_rows(float* corner, int vec, Vec value) {
  split_quads(value, [&](int r) MPF_INLINED { return corner + row_offset(vec, r); });
}

// Within each `Span` lanes, runs of `Unit` lanes from `a` and `b` in turn, out of their half
// `Half`.
template <int Unit, int Span, int Half>
struct Interleave {
  static constexpr int at(int lane) {
    const int run = lane % Span / Unit;
    return run % 2 * kLanes + lane / Span * Span + Half * Span / 2 + run / 2 * Unit + lane % Unit;
  }
};

template <int Unit, int Span>
MPF_INLINE void zip(Vec& a, Vec& b) {
  const Vec low = shuffle<Interleave<Unit, Span, 0>>(a, b);
  b = shuffle<Interleave<Unit, Span, 1>>(a, b);
  a = low;
}

// Transpose four vectors as 4 x 4 matrices of runs of `Unit` lanes.
template <int Unit>
MPF_INLINE void transpose(Vec& a, Vec& b, Vec& c, Vec& d) {
  zip<Unit, 4 * Unit>(a, c);
  zip<Unit, 4 * Unit>(b, d);
  zip<Unit, 4 * Unit>(a, b);
  zip<Unit, 4 * Unit>(c, d);
}

// The DCT runs across planes, lane by lane, and each other axis changes places with that one in
// turn. So the coefficients end in another order, with the mean still first.
struct Block {
  Vec vecs[kBlockVecs];

  MPF_INLINE void transform() {
    across_planes<bm4d::dct<Vec>>();
    across_planes<transpose<1>>();
    across_planes<bm4d::dct<Vec>>();
    swap_planes_and_rows();
    across_planes<bm4d::dct<Vec>>();
  }

  MPF_INLINE void transform_back() {
    across_planes<bm4d::dct_back<Vec>>();
    swap_planes_and_rows();
    across_planes<bm4d::dct_back<Vec>>();
    across_planes<transpose<1>>();
    across_planes<bm4d::dct_back<Vec>>();
  }

 private:
  template <void Step(Vec&, Vec&, Vec&, Vec&)>
  MPF_INLINE void across_planes() {
#pragma GCC unroll 4
    for (int v = 0; v < kPlaneVecs; ++v) {
      Step(vecs[v], vecs[v + kPlaneVecs], vecs[v + 2 * kPlaneVecs], vecs[v + 3 * kPlaneVecs]);
    }
  }

  MPF_INLINE void swap_planes_and_rows() {
#if MPF_LANES == 16
    transpose<4>(vecs[0], vecs[1], vecs[2], vecs[3]);
#elif MPF_LANES == 8
    zip<4, 8>(vecs[0], vecs[2]);
    zip<4, 8>(vecs[1], vecs[3]);
    zip<4, 8>(vecs[4], vecs[6]);
    zip<4, 8>(vecs[5], vecs[7]);
    std::swap(vecs[1], vecs[4]);
    std::swap(vecs[3], vecs[6]);
#else
    MPF_UNROLL
    for (int v = 0; v < kBlockVecs; ++v) {
      if (v / 4 < v % 4) std::swap(vecs[v], vecs[v % 4 * 4 + v / 4]);
    }
#endif
  }
};

}  // namespace mpf::MPF_ISA
