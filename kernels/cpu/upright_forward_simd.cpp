// Forward projection, a sheet at a time. Its columns are summed into a strip, whole vectors at a
// time, and each group of the strip is stretched onto the patch as soon as it is complete.
#include "projector_tasks.h"
#include "upright_lists.h"
#include "upright_patch.h"
#include "upright_stretch.h"

namespace mpf::MPF_ISA {
namespace {

constexpr int kBlockSide = 56;
static_assert(kBlockSide * kBlockSide <= PixelLists::kMostColumns);
// An odd number of cache lines spreads a group's columns over the cache's sets.
constexpr Index kStripPitch = kMostHeight + kLineFloats;

class Worker {
 public:
  using Voxels = Columns;

  Worker(const Scanner& scanner, const std::vector<UprightView>& views)
      : scanner_(scanner), views_(views), patch_(scanner) {}

  void project(const Columns& columns, Index first, Index end, float* projections) {
    for (Index number = first; number < end; ++number) {
      const UprightView& view = views_[number];
      const Frame frame(scanner_, view, *columns.block);
      if (!frame.seen) continue;
      float* image = projections + number * scanner_.rows * scanner_.cols;
      patch_.expect(view, frame, image);
      patch_.reserve(frame);
      lists_.find(scanner_, view, frame, columns);
      for (ring_ = 2 * kLanes; ring_ < kLanes + lists_.widest + 2;) ring_ *= 2;
      strip_ = strip_scratch_.reserve(ring_ * kStripPitch);
      held_ = held_scratch_.reserve(ring_);
      std::fill_n(held_, ring_, zeros_);
      // How many of a sheet's columns start in one pixel, on average.
      const double crowd = view.sheet_depth / frame.pixels_per_voxel(view);
      const auto sweep = crowd < 1.9   ? &Worker::sweep<2>
                         : crowd < 3.9 ? &Worker::sweep<4>
                                       : &Worker::sweep<Batch::kMost>;
      for (int sheet = 0; sheet < frame.sheets; ++sheet)
        (this->*sweep)(view, frame, columns, sheet);
      patch_.add_to(view, frame, image);
    }
  }

 private:
  template <int Size>
  void sweep(const UprightView& view, const Frame& frame, const Columns& columns, int sheet) {
    const unsigned layers = lists_.layers(sheet) & frame.seen;
    if (!layers) return;
    begin_ = first_layer(layers) * kLanes, end_ = end_layer(layers) * kLanes;
    const double stretch = view.stretch(frame.first_sheet + sheet);
    stretcher_.aim(frame.row_at(view, begin_, stretch), stretch, begin_, end_, frame.rows);
    const Batch* batch = lists_.batches<Size>(sheet);
    reached_ = 0;
    for (int group = batch->pixel / kLanes; group < frame.groups; ++group) {
      const int start = group * kLanes, stop = start + kLanes;
      if (batch->pixel < stop) batch = add_batches<Size>(batch, stop, columns);
      if (reached_ <= start) continue;
      const float** held = held_ + (start & (ring_ - 1));
      patch_.fetch(2);
      stretcher_.add(held, patch_.group(group));
      std::fill_n(held, kLanes, zeros_);
    }
  }

  // Add the batches before pixel `stop` to the strip, and return the next.
  template <int Size>
  MPF_APART const Batch* add_batches(const Batch* batch, int stop, const Columns& columns) {
    const bool narrow = lists_.widest <= 2;
    for (; batch->pixel < stop; ++batch) {
      float reach = 0;
      MPF_UNROLL
      for (int n = 0; n < Size; ++n) {
        if (!narrow) reach = std::max(reach, lists_[batch->entries[n]].end);
      }
      if (reach <= 2) {
        add<Size, 2>(batch, 0, columns);
        continue;
      }
      add<Size, 3>(batch, 0, columns);
      int tap = 3;
      for (; tap < reach; tap += 2) add<Size, 2>(batch, tap, columns);
      reached_ = std::max(reached_, batch->pixel + tap);
    }
    reached_ = std::max(reached_, batch[-1].pixel + 2);
    return batch;
  }

  // Add a batch's columns to some of the strip's, from the one `first` after its own pixel.
  template <int Size, int Taps>
  MPF_INLINE void add(const Batch* batch, int first, const Columns& columns) {
    Vec weights[Taps][Size];
    const float *from[Taps], *voxels[Size];
    float* to[Taps];
    Index z = begin_;
    MPF_UNROLL
    for (int n = 0; n < Size; ++n) {
      voxels[n] = PixelLists::column(columns, batch->entries[n]);
      const float* soon = PixelLists::column(columns, batch[1].entries[n]) + z;
      prefetch_near(soon, 0);
      prefetch_near(soon, kLineFloats);
      MPF_UNROLL
      for (int tap = 0; tap < Taps; ++tap) {
        weights[tap][n] = splat(lists_[batch->entries[n]].weight(first + tap));
      }
    }
    MPF_UNROLL
    for (int tap = 0; tap < Taps; ++tap) {
      const int slot = (batch->pixel + first + tap) & (ring_ - 1);
      from[tap] = held_[slot];
      held_[slot] = to[tap] = strip_ + slot * kStripPitch;
    }
    const Index end = end_;
    do {
      Vec sums[Taps];
      MPF_UNROLL
      for (int tap = 0; tap < Taps; ++tap) sums[tap] = load(from[tap] + z);
      MPF_UNROLL
      for (int n = 0; n < Size; ++n) {
        const Vec values = in_register(load(voxels[n] + z));
        MPF_UNROLL
        for (int tap = 0; tap < Taps; ++tap) sums[tap] += weights[tap][n] * values;
      }
      MPF_UNROLL
      for (int tap = 0; tap < Taps; ++tap) store(to[tap] + z, sums[tap]);
    } while ((z += kLanes) < end);
  }

  const Scanner& scanner_;
  const std::vector<UprightView>& views_;
  PixelLists lists_;
  Patch patch_;
  SlicesToRows stretcher_;
  // The sheet's slices, and the pixel after the last that it has written.
  int begin_ = 0, end_ = 0, reached_ = 0;
  // The strip is a ring of `ring_` columns, so that it stays in the first cache.
  float* strip_ = nullptr;
  int ring_ = 0;
  // Where each of them is read: from `zeros_` until something has been added to it.
  const float** held_ = nullptr;
  Scratch<float> strip_scratch_;
  Scratch<const float*> held_scratch_;
  alignas(64) const float zeros_[kMostHeight] = {};
};

}  // namespace

void upright_forward(const Scanner& scanner, const float* volume, float* projections) {
  const auto blocks = survey(scanner, volume, kBlockSide, kMostHeight);
  forward_in_tasks<Worker>(scanner, upright_views(scanner), blocks, volume, projections);
}

}  // namespace mpf::MPF_ISA
