// Between a sheet and the detector lies a *strip*: the detector's columns at the volume's spacing
// along z, with z contiguous. This stretches a group of them to the detector's rows, and back.
//
// Vectors run across the group, and an overlap is the difference of two samples of a running sum.
#pragma once

#include "transpose.h"
#include "upright_view.h"

namespace mpf::MPF_ISA {

constexpr int kMostHeight = std::min(128, kMostLayers* kLanes);

// Evenly spaced places at which to read a running sum, which has a vector for each entry.
class Samples {
 public:
  // Places are clamped to the first `length` + 1 entries. One more has to be finite.
  MPF_INLINE void place(float start, float step, int count, int length) {
    std::int32_t* const to_offsets = offsets = offsets_.reserve(count + kLanes);
    float* const to_fractions = fractions = fractions_.reserve(count + kLanes);
    for (int i = 0; i < count; i += kLanes) {
      const Vec at = clamp(start + step * to_floats(lane_numbers() + i), 0, length);
      const Ints whole = truncate(at);
      store(to_offsets + i, whole * kLanes);
      store(to_fractions + i, at - to_floats(whole));
    }
  }

  std::int32_t* offsets = nullptr;
  float* fractions = nullptr;

 private:
  Scratch<std::int32_t> offsets_;
  Scratch<float> fractions_;
};

MPF_INLINE Vec between(const float* sums, float fraction) {
  const Vec low = in_register(load(sums));
  return low + fraction * (load(sums + kLanes) - low);
}

// Fill a group of the strip, whose columns are `pitch` apart. `sums` runs up
// the group's rows, and `faces` holds where each face of a slice lands.
MPF_INLINE void rows_to_slices(const float* sums, const Samples& faces, Index height, Index pitch,
                               float* strip) {
  const std::int32_t* offsets = faces.offsets;
  const float* fractions = faces.fractions;
  Vec below = between(sums + offsets[0], fractions[0]);
  _Pragma("GCC unroll 1") for (Index z = 0; z < height; z += kLanes) {
    Vec square[kLanes];
    MPF_UNROLL
    for (int k = 0; k < kLanes; ++k) {
      const Vec above = between(sums + offsets[z + k + 1], fractions[z + k + 1]);
      square[k] = above - below;
      below = above;
    }
    transpose(square);
    MPF_UNROLL
    for (int k = 0; k < kLanes; ++k) store(strip + k * pitch + z, square[k]);
  }
}

// The transpose of `rows_to_slices`, for one sheet at a time.
class SlicesToRows {
 public:
  // The sheet's slices from `begin` to `end` land from `bottom` up, on a patch of `rows`.
  MPF_INLINE void aim(double bottom, double stretch, int begin, int end, int rows) {
    begin_ = begin, height_ = end - begin;
    first_row_ = within(bottom, rows);
    rows_ = within(bottom + height_ * stretch + 1, rows) - first_row_;
    edges_.place((first_row_ - bottom) / stretch, 1 / stretch, rows_ + 1, int(height_));
  }

  // Add kLanes columns of the strip to a group of the patch.
  MPF_APART void add(const float* const* columns, float* pixels) {
    sum_up(columns);
    const std::int32_t* offsets = edges_.offsets;
    const float *fractions = edges_.fractions, *sums = sums_;
    pixels += first_row_ * kLanes;
    Vec below = between(sums + offsets[0], fractions[0]);
    _Pragma("GCC unroll 4") for (Index row = 1, rows = rows_; row <= rows;
                                 ++row, pixels += kLanes) {
      const Vec above = between(sums + offsets[row], fractions[row]);
      store(pixels, load(pixels) + (above - below));
      below = above;
    }
  }

 private:
  MPF_INLINE void sum_up(const float* const* columns) {
    const float* strip[kLanes];
    MPF_UNROLL
    for (int k = 0; k < kLanes; ++k) strip[k] = columns[k] + begin_;
    float* const sums = sums_;
    const Index height = height_;
    Vec total{};
    _Pragma("GCC unroll 2") for (Index z = 0; z < height; z += 4) {
      Vec four[4];
      MPF_UNROLL
      for (int k = 0; k < 4; ++k) {
        four[k] = join_quads([&](int q) MPF_INLINED { return load_quad(strip[4 * q + k] + z); });
      }
      transpose_quads(four);
      // Only one sum in four waits for those before it.
      MPF_UNROLL
      for (int k = 1; k < 4; ++k) four[k] += four[k - 1];
      MPF_UNROLL
      for (int k = 0; k < 4; ++k) store(sums + (z + k + 1) * kLanes, total + four[k]);
      total += four[3];
    }
    store(sums + (height + 1) * kLanes, total);
  }

  Index begin_ = 0, height_ = 0;
  int first_row_ = 0, rows_ = 0;
  Samples edges_;
  alignas(64) float sums_[(kMostHeight + 2) * kLanes] = {};
};

}  // namespace mpf::MPF_ISA
