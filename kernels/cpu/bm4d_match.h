// Find the blocks most like a reference block. A lane holds a candidate.
#pragma once

#include "bm4d_block.h"

namespace mpf::MPF_ISA {

// The shifts that keep a candidate inside the volume and the search, along z, y and x.
struct Shifts {
  int low[3], high[3];
};

// One bit for each lane of a comparison.
MPF_INLINE unsigned lane_bits(Ints mask) {
#if MPF_LANES == 16 && defined(__AVX512F__)
  return _mm512_movepi32_mask(__m512i(mask));
#elif MPF_LANES == 8 && defined(__AVX2__)
  return unsigned(_mm256_movemask_ps(__m256(mask)));
#else
  unsigned bits = 0;
  for (int lane = 0; lane < kLanes; ++lane) bits |= unsigned(mask[lane]) & 1u << lane;
  return bits;
#endif
}

template <bool Wiener>
class Matcher {
 public:
  Matcher() {
    for (int i = 0; i < kWidth; ++i) overlaps_[i] = bm4d::overlap(i - bm4d::kMaxSearch);
  }

  // Write a group. `guide` points at the octant sum in the reference block's corner.
  void match(const float* guide, const Shifts& shifts, std::uint16_t* group) {
    int candidates = 1;
    for (int axis = 0; axis < 3; ++axis) candidates *= shifts.high[axis] - shifts.low[axis] + 1;
    const int size = bm4d::group_size(candidates);
    measure(guide, shifts);
    const int count = shortlist(bound_for(size));
    write_in_order(count, size, group);
    group[0] = std::uint16_t(size);
  }

 private:
  static constexpr int kWidth = 2 * bm4d::kMaxSearch + 1;
  static constexpr int kShortlist = 2 * bm4d::kGroup;

  void measure(const float* guide, const Shifts& shifts) {
    const auto octant = [](int o) { return bm4d::octant_offset(o, kPlane, kRow); };
    const float* overlaps = overlaps_ + bm4d::kMaxSearch;
    Vec reference[8];
    for (int o = 0; o < 8; ++o) reference[o] = splat(guide[octant(o)]);
    Ints* next = keys_;
    for (int dx = shifts.low[2]; dx <= shifts.high[2]; dx += kLanes) {
      const Ints outside = (lane_numbers() + dx > shifts.high[2]) & bm4d::kNoKey;
      for (int dz = shifts.low[0]; dz <= shifts.high[0]; ++dz) {
        const Vec overlap = load(overlaps + dx) + overlaps[dz];
        Ints code = lane_numbers() + bm4d::encode(dz, shifts.low[1], dx);
        for (int dy = shifts.low[1]; dy <= shifts.high[1]; ++dy, code += 16) {
          const float* candidate = guide + dz * kPlane + dy * kRow + dx;
          Vec distance{};
          MPF_UNROLL
          for (int o = 0; o < 8; ++o) {
            const Vec difference = load(candidate + octant(o)) - reference[o];
            distance += difference * difference;
          }
          const Vec cost = bm4d::cost<Wiener>(distance, overlap + overlaps[dy]);
          *next++ = bm4d::key(Ints(cost), code) | outside;
        }
      }
    }
    vecs_ = int(next - keys_);
    // The reference block leads its group, even among blocks that equal it.
    const int rows = shifts.high[1] - shifts.low[1] + 1,
              planes = shifts.high[0] - shifts.low[0] + 1;
    const int lane = -shifts.low[2];
    keys_[(lane / kLanes * planes - shifts.low[0]) * rows - shifts.low[1]][lane % kLanes] = 0;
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
    for (int v = 0; v < vecs_; ++v) {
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
