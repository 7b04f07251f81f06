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
  int measure(const float* guide, const Shifts& shifts) {
    const auto octant = [](int o) { return bm4d::octant_offset(o, kPlane, kRow); };
    const float* overlaps = overlaps_ + bm4d::kMaxSearch;
    Vec reference[8];
    for (int o = 0; o < 8; ++o) reference[o] = splat(guide[octant(o)]);
    int planes[kWidth], rows[kWidth];
    const int plane_count = list_tried(shifts, 0, planes), row_count = list_tried(shifts, 1, rows);
    Ints* next = keys_;
    for (int dx = shifts.low[2]; dx <= shifts.high[2]; dx += kLanes) {
      const Ints outside = (lane_numbers() + dx > shifts.high[2]) & bm4d::kNoKey;
      for (int plane = 0; plane < plane_count; ++plane) {
        const int dz = planes[plane];
        const Vec overlap = load(overlaps + dx) + overlaps[dz];
        for (int row = 0; row < row_count; ++row) {
          const int dy = rows[row];
          const float* candidate = guide + dz * kPlane + dy * kRow + dx;
          Vec distance{};
          MPF_UNROLL
          for (int o = 0; o < 8; ++o) {
            const Vec difference = load(candidate + octant(o)) - reference[o];
            distance += difference * difference;
          }
          const Vec cost = bm4d::cost<Wiener>(distance, overlap + overlaps[dy]);
          *next++ = bm4d::key(Ints(cost), lane_numbers() + bm4d::encode(dz, dy, dx)) | outside;
        }
      }
    }
    vecs_ = int(next - keys_);
    // The reference block leads its group, even among blocks that equal it.
    const auto plane = std::find(planes, planes + plane_count, 0) - planes;
    const auto row = std::find(rows, rows + row_count, 0) - rows;
    const int lane = -shifts.low[2];
    keys_[(lane / kLanes * plane_count + plane) * row_count + row][lane % kLanes] = 0;
    return plane_count * row_count * (shifts.high[2] - shifts.low[2] + 1);
  }

  static int list_tried(const Shifts& shifts, int axis, int* list) {
    int count = 0;
    for (int shift = shifts.low[axis]; shift <= shifts.high[axis]; ++shift) {
      if (bm4d::is_tried(shift)) list[count++] = shift;
    }
    return count;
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
