// What one view gives to a block in a back projection: the strips of all its sheets, for a few
// layers at a time, and each column's place in them.
#pragma once

#include "upright_footprints.h"
#include "upright_patch.h"
#include "upright_stretch.h"

namespace mpf::MPF_ISA {

// A *slab* is some layers of a block.
struct Slab {
  static constexpr int kMostLayers = 64 / kLanes, kHeight = kMostLayers * kLanes;
  int first, count;
  int bits() const { return ((1 << count) - 1) << first; }
};

class Strips {
 public:
  static constexpr int kMostTaps = 3;

  explicit Strips(const Scanner& scanner) : scanner_(scanner), patch_(scanner) {}

  // The caller takes the first `taps` pixels of each footprint, and leaves the rest to `add_rest`.
  void prepare(const UprightView& view, const Frame& frame, const Columns& columns, int taps,
               const float* image) {
    view_ = &view, frame_ = frame, taps_ = taps;
    if (!frame.seen) return;
    pitch = round_up(columns.block->columns, kLanes);
    pixels = integers_.reserve(2 * pitch), wide_ = pixels + pitch;
    weights = floats_.reserve((kMostTaps + 1) * pitch), ends_ = weights + kMostTaps * pitch;
    // Zeros come first, for the footprints that miss, and a tap of no weight may pass the end.
    const Index count = Index(frame.sheets) * frame.pitch;
    strips = strips_.reserve((count + 2 * kMostTaps) * Slab::kHeight) + kMostTaps * Slab::kHeight;
    weigh(columns);
    mark(columns, count);
    patch_.reserve(frame);
    patch_.read(view, frame, image);
  }

  // Fill the strips for a slab. False if the view sees none of it.
  MPF_APART bool fill(Slab slab) {
    const int layers = slab.bits(), pixels = frame_.pitch;
    if (!(frame_.seen & layers)) return false;
    for (int sheet = 0; sheet < frame_.sheets; ++sheet) {
      int first = pixels, last = 0;
      for (int start = 0; start < pixels; start += kLanes) {
        const unsigned used = lane_bits((load(needs_ + sheet * pixels + start) & layers) != 0);
        first = std::min(first, used ? start + __builtin_ctz(used) : pixels);
        last = used ? start + 31 - __builtin_clz(used) : last;
      }
      if (first > last) continue;
      const double rows = view_->stretch(frame_.first_sheet + sheet);
      const Cells strip{strips + (Index(sheet) * pixels + first) * Slab::kHeight, Slab::kHeight, 0,
                        slab.count * kLanes};
      stretch<false>(patch_.cells(first, 0, frame_.rows), strip,
                     std::min(last + taps_, frame_.cols) - first,
                     frame_.row_at(*view_, slab.first * kLanes, rows), rows);
    }
    return true;
  }

  MPF_APART void add_rest(const Columns& columns, Slab slab) const {
    for (int k = 0; k < wide_count_; ++k) {
      const Index i = wide_[k];
      if (!(columns.layers[i] & slab.bits())) continue;
      float* column = columns.voxels + i * columns.stride + slab.first * kLanes;
      const float end = ends_[i];
      int tap = taps_;
      do {
        const float* strip = strips + Index(pixels[i] + tap) * Slab::kHeight;
        const Vec weight = splat(later_weight(tap, end, weights[pitch + i]));
        for (int z = 0; z < slab.count * kLanes; z += kLanes) {
          store(column + z, load(column + z) + weight * load(strip + z));
        }
      } while (++tap < end);
    }
  }

  // Column i takes `weights[t * pitch + i]` of the strips' column `pixels[i] + t`.
  float *strips = nullptr, *weights = nullptr;
  std::int32_t* pixels = nullptr;
  Index pitch = 0;

 private:
  MPF_APART void weigh(const Columns& columns) {
    std::int32_t *const to_pixels = pixels, *wide = wide_;
    float* const to = weights;
    const Index apart = pitch;
    const float taps = taps_;
    each_footprint<true>(scanner_, *view_, frame_, columns,
                         [&](int i, Footprints some) MPF_INLINED {
                           const Vec second = only(some.lands, some.weights[1]);
                           store(to_pixels + i, some.lands ? some.pixel : -kMostTaps);
                           store(to + i, only(some.lands, some.weights[0]));
                           store(to + apart + i, second);
                           if (taps > 2)
                             store(to + 2 * apart + i, second * clamp(some.end - 2, 0, 1));
                           store(to + kMostTaps * apart + i, some.end);
                           for (unsigned bits = lane_bits(some.end > taps); bits; bits &= bits - 1)
                             *wide++ = i + __builtin_ctz(bits);
                         });
    wide_count_ = int(wide - wide_);
  }

  // Note the layers that are needed of the `taps_` columns of the strips from each one on.
  MPF_APART void mark(const Columns& columns, Index count) {
    std::int32_t* const needs = needs_ = need_scratch_.reserve(count + kLanes) + kLanes;
    std::fill_n(needs - kMostTaps, count + kMostTaps, 0);
    const std::int32_t *layers = columns.layers, *from = pixels;
    _Pragma("GCC unroll 4") for (Index i = 0, all = pitch; i < all; ++i) needs[from[i]] |=
        layers[i];
    for (int k = 0; k < wide_count_; ++k) {
      const Index i = wide_[k];
      int shift = 1;
      do {
        needs[from[i] + shift] |= layers[i];
      } while (shift++ + taps_ < ends_[i]);
    }
  }

  const Scanner& scanner_;
  Patch patch_;
  const UprightView* view_ = nullptr;
  Frame frame_{};
  int taps_ = 0;
  // The columns whose footprints reach further than that, and how far each footprint does.
  std::int32_t* wide_ = nullptr;
  int wide_count_ = 0;
  float* ends_ = nullptr;
  std::int32_t* needs_ = nullptr;
  Scratch<std::int32_t> integers_, need_scratch_;
  Scratch<float> floats_, strips_;
};

}  // namespace mpf::MPF_ISA
