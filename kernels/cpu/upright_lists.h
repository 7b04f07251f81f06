// The footprints of a block in one view, listed by sheet and by the pixel in which they start.
#pragma once

#include "transpose.h"
#include "upright_footprints.h"

namespace mpf::MPF_ISA {

// Stores cost the most, so the columns that start in one pixel are summed several at a time. A
// short batch is filled up with the spare column, which costs less than a branch.
struct Batch {
  static constexpr int kMost = 6;
  std::uint16_t entries[kMost];
  int pixel;
};

// Entries are named by their offset in bytes. Entry 0 is the spare column's: it has no weight, ends
// every list, and leads to itself.
class PixelLists {
 public:
  struct Entry {
    // The next in its list. Until it is linked, the number of that list.
    std::uint32_t next;
    float end, weights[2];

    float weight(int tap) const {
      return tap < 2 ? weights[tap] : later_weight(tap, end, weights[1]);
    }
  };
  static_assert(sizeof(Entry) == sizeof(Quad));
  static constexpr int kMostColumns = 0xffff / sizeof(Entry);

  static MPF_INLINE const float* column(const Columns& columns, Index entry) {
    static_assert(sizeof(Entry) == 16 && kLanes % 4 == 0);
    const char* spare = reinterpret_cast<const char*>(columns.voxels - columns.stride);
    return reinterpret_cast<const float*>(spare + entry * (columns.stride >> 2));
  }

  const Entry& operator[](Index entry) const {
    return *reinterpret_cast<const Entry*>(reinterpret_cast<const char*>(entries_) + entry);
  }

  MPF_APART void find(const Scanner& scanner, const UprightView& view, const Frame& frame,
                      const Columns& columns) {
    const Index count = columns.block->columns;
    pixels_ = frame.pitch;
    entries_ = entry_scratch_.reserve(count + 2 * kLanes) + kLanes - 1;
    batches_ = batch_scratch_.reserve(count + 1);
    // The columns that miss the detector go to one more list, which nothing reads.
    const int missed = frame.sheets * pixels_;
    Entry* const entries = entries_ + 1;
    Vec most{};
    each_footprint<false>(scanner, view, frame, columns, [&](int i, Footprints some) MPF_INLINED {
      Vec fields[4] = {Vec(some.lands ? some.pixel : missed), some.end, some.weights[0],
                       some.weights[1]};
      most = max(most, some.end);
      transpose_quads(fields);
      MPF_UNROLL
      for (int k = 0; k < 4; ++k) {
        split_quads(fields[k], [&](int q) MPF_INLINED {
          return reinterpret_cast<float*>(entries + i + 4 * q + k);
        });
      }
    });
    widest = largest(most);

    std::uint32_t* const heads = heads_ = head_scratch_.reserve(missed + 1);
    std::fill_n(heads, missed + 1, 0);
    const std::int32_t* layers = columns.layers;
    _Pragma("GCC unroll 4") for (Index i = count - 1; i >= 0; --i) {
      std::uint32_t& head = heads[entries[i].next];
      const std::uint32_t old = head;
      entries[i].next = old & kFirst;
      head = (old & ~kFirst) | std::uint32_t(layers[i]) << 16 | (i + 1) * sizeof(Entry);
    }
  }

  // Those that a sheet's columns use.
  MPF_INLINE unsigned layers(int sheet) const {
    std::uint32_t all = 0;
    for (int pixel = 0; pixel < pixels_; ++pixel) all |= heads_[sheet * pixels_ + pixel];
    return all >> 16;
  }

  // A sheet's batches, from left to right, and then one at pixel -1. The lists are followed
  // all together, so that their waits for memory overlap.
  template <int Size>
  MPF_INLINE const Batch* batches(int sheet) {
    const std::uint32_t* heads = heads_ + sheet * pixels_;
    Batch* batch = batches_;
    for (int start = 0, pixels = pixels_; start < pixels; start += kLanes) {
      const Ints some = load(reinterpret_cast<const std::int32_t*>(heads + start));
      for (unsigned used = lane_bits(some != 0); used; used &= used - 1) {
        const int pixel = start + __builtin_ctz(used);
        Index entry = heads[pixel] & kFirst;
        do {
          MPF_UNROLL
          for (int n = 0; n < Size; ++n) batch->entries[n] = entry, entry = (*this)[entry].next;
          batch++->pixel = pixel;
        } while (entry);
      }
    }
    batch->pixel = -1;
    return batches_;
  }

  // The most that a footprint reaches, from the start of its first pixel.
  float widest = 0;

 private:
  // A list's head holds its first entry, and above that the layers of all its columns.
  static constexpr std::uint32_t kFirst = 0xffff;

  int pixels_ = 0;
  Entry* entries_ = nullptr;
  std::uint32_t* heads_ = nullptr;
  Batch* batches_ = nullptr;
  Scratch<Entry> entry_scratch_;
  Scratch<std::uint32_t> head_scratch_;
  Scratch<Batch> batch_scratch_;
};

}  // namespace mpf::MPF_ISA
