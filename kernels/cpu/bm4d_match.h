// Find the blocks most like a reference block. A lane holds a candidate.
#pragma once

#include "bm4d_block.h"

namespace mpf::MPF_ISA {

// The shifts that keep a candidate inside the volume and the search, along z, y and x.
struct Shifts {
  int low[3], high[3];
};

template <bool Wiener>
class Matcher {
 public:
  Matcher() {
    for (int i = 0; i < kWidth; ++i) overlaps_[i] = bm4d::overlap(i - bm4d::kMaxSearch);
  }

  // Write a group. `guide` points at the octant sum in the reference block's corner.
  void match(const float* guide, const Shifts& shifts, std::uint16_t* group) {
    const int size = bm4d::group_size(measure(guide, shifts));
    const int count = shortlist(bound_for(size));
    write_in_order(count, size, group);
    group[0] = std::uint16_t(size);
  }

 private:
  static constexpr int kWidth = 2 * bm4d::kMaxSearch + 1;
  static constexpr int kShortlist = 2 * bm4d::kGroup;

  // Fill the keys, and return the number of candidates.
  MPF_APART int measure(const float* guide, const Shifts& shifts) {
    const float* overlaps = overlaps_ + bm4d::kMaxSearch;
    Vec reference[8];
    for (int o = 0; o < 8; ++o) reference[o] = splat(guide[bm4d::octant_offset(o, kPlane, kRow)]);
    // Along y, the shifts that are tried form two runs in steps of 2: the even and the odd.
    const int low = shifts.low[1], high = shifts.high[1];
    const int runs[2][2] = {{low / 2 * 2, high / 2 * 2}, {low < 0 ? -1 : 1, high > 0 ? 1 : -1}};
    Ints *next = keys_, *own = keys_;
    for (int dx = shifts.low[2]; dx <= shifts.high[2]; dx += kLanes) {
      const Ints outside = (lane_numbers() + dx > shifts.high[2]) & bm4d::kNoKey;
      for (int dz = shifts.low[0]; dz <= shifts.high[0]; ++dz) {
        if (!bm4d::is_tried(dz)) continue;
        if (dz == 0 && dx <= 0) own = next - runs[0][0] / 2;
        const Vec overlap = load(overlaps + dx) + overlaps[dz];
        for (const auto& [first, last] : runs) {
          // A row of the guide is the far half of one candidate, and the near half of the next.
          const float* row = guide + dz * kPlane + first * kRow + dx;
          Ints codes = lane_numbers() + bm4d::encode(dz, first, dx);
          Vec near{}, far{};
          if (first <= last) compare(row, reference, near, far);
          for (int dy = first; dy <= last;
               dy += 2, codes += bm4d::encode(0, 2, 0) - bm4d::encode(0, 0, 0)) {
            far = near;
            compare(row += 2 * kRow, reference, near, far);
            const Vec cost = bm4d::cost<Wiener>(far, overlap + overlaps[dy]);
            *next++ = bm4d::key(Ints(cost), codes) | outside;
          }
        }
      }
    }
    vecs_ = int(next - keys_);
    // The reference block leads its group, even among blocks that equal it.
    (*own)[-shifts.low[2] % kLanes] = 0;
    const int width = shifts.high[2] - shifts.low[2] + 1;
    return vecs_ / int(ceil_div(width, kLanes)) * width;
  }

  // Set `near` to a row's squared distance from the reference's near octants, and add that from its
  // far ones to `far`.
  static MPF_INLINE void compare(const float* row, const Vec (&reference)[8], Vec& near, Vec& far) {
    MPF_UNROLL
    for (int k = 0; k < 4; ++k) {
      const int octant = k / 2 * 4 + k % 2;
      const Vec sums = in_register(load(row + bm4d::octant_offset(octant, kPlane, kRow)));
      const Vec a = sums - reference[octant], b = sums - reference[octant + 2];
      near = k ? near + a * a : a * a;
      far += b * b;
    }
  }

  int count_below(int bound) const {
    Ints counts{};
#pragma GCC unroll 4
    for (int v = 0; v < vecs_; ++v) counts -= keys_[v] < bound;
    int count = 0;
    for (int lane = 0; lane < kLanes; ++lane) count += counts[lane];
    return count;
  }

  // A bound with `size` to twice as many keys below it. The last one is a good first guess.
  int bound_for(int size) {
    Index low = 0, high = bm4d::kNoKey;
    for (Index stride = 1 << 22;; stride *= 2) {
      const int count = count_below(bound_);
      if (count >= size && count <= 2 * size) return bound_;
      (count < size ? low : high) = bound_;
      stride = std::min(stride, (high - low + 1) / 2);
      bound_ = int(count < size ? low + stride : high - stride);
    }
  }

  int shortlist(int bound) {
    // Two passes, since a branch on each vector would be mispredicted at each hit.
    int hits[kShortlist + 1], hit_count = 0, count = 0;
#pragma GCC unroll 4
    for (int v = 0, all = vecs_; v < all; ++v) {
      hits[hit_count] = v;
      hit_count += lane_bits(keys_[v] < bound) != 0;
    }
    for (int hit = 0; hit < hit_count; ++hit) {
      const Ints& keys = keys_[hits[hit]];
      for (unsigned bits = lane_bits(keys < bound); bits; bits &= bits - 1) {
        best_[count++] = keys[__builtin_ctz(bits)];
      }
    }
    return count;
  }

  // A key's place is the number of keys below it.
  void write_in_order(int count, int size, std::uint16_t* group) const {
    std::uint16_t codes[kShortlist];
    for (int first = 0; first < count; first += kLanes) {
      const Ints keys = load(best_ + first);
      Ints places{};
#pragma GCC unroll 4
      for (int other = 0; other < count; ++other) places -= best_[other] < keys;
      for (int lane = 0; lane < lanes_between(first, count); ++lane) {
        codes[places[lane]] = std::uint16_t(best_[first + lane] & bm4d::kCodeMask);
      }
    }
    std::copy_n(codes, size, group);
  }

  Ints keys_[kWidth * kWidth * ceil_div(kWidth, kLanes)];
  float overlaps_[kWidth + kLanes] = {};
  int best_[kShortlist] = {};
  int vecs_ = 0, bound_ = 0x42000000;
};

}  // namespace mpf::MPF_ISA
