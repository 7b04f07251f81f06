// Forward projection, a sheet at a time. Its columns are summed into a strip, whole vectors at a
// time, and the strip is stretched onto the patch.
#include "projector_tasks.h"
#include "upright_lists.h"
#include "upright_patch.h"

namespace mpf::MPF_ISA {
namespace {

constexpr int kBlockSide = 52;
static_assert(kBlockSide * kBlockSide <= PixelLists::kMostColumns);
// An odd number of cache lines spreads a strip's columns over the cache's sets.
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
      strip_ = strip_scratch_.reserve((frame.cols + 2) * kStripPitch + 2 * kOverread) + kOverread;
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
    const Batch* batch = lists_.batches<Size>(sheet);
    const int first = batch->pixel;
    const int count = std::min(add_batches<Size>(batch, columns), frame.cols - first);
    const double rows = view.stretch(frame.first_sheet + sheet),
                 bottom = frame.row_at(view, 0, rows);
    const int first_row = within(bottom + begin_ * rows, frame.rows) / kLanes * kLanes;
    const int end_row = within(bottom + end_ * rows + 1, frame.rows);
    stretch<true>({strip_, kStripPitch, begin_, end_}, patch_.cells(first, first_row, end_row),
                  count, -bottom / rows, 1 / rows);
  }

  // Sum a sheet's batches into the strip, which starts at the first's pixel. Return its columns.
  template <int Size>
  MPF_APART int add_batches(const Batch* batch, const Columns& columns) {
    const bool narrow = lists_.widest <= 2;
    int written = 0;
    for (const int origin = batch->pixel; batch->pixel >= 0; ++batch) {
      const int at = batch->pixel - origin;
      for (; written < at; ++written)
        std::fill_n(strip_ + written * kStripPitch, kMostHeight, 0.0f);
      patch_.fetch();
      float reach = 0;
      MPF_UNROLL
      for (int n = 0; n < Size; ++n) {
        if (!narrow) reach = std::max(reach, lists_[batch->entries[n]].end);
      }
      if (reach <= 2) {
        add<Size, 2>(batch, 0, at, written, columns);
        continue;
      }
      add<Size, 3>(batch, 0, at, written, columns);
      for (int tap = 3; tap < reach; tap += 2) add<Size, 2>(batch, tap, at + tap, written, columns);
    }
    return written;
  }

  // Add a batch's taps from `first` on to the strip's columns from `at` on.
  template <int Size, int Taps>
  MPF_INLINE void add(const Batch* batch, int first, int at, int& written, const Columns& columns) {
    Vec weights[Taps][Size];
    const float *from[Taps], *voxels[Size];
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
    float* const to = strip_ + at * kStripPitch;
    MPF_UNROLL
    for (int tap = 0; tap < Taps; ++tap) {
      from[tap] = at + tap < written ? to + tap * kStripPitch : zeros_;
    }
    written = std::max(written, at + Taps);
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
      for (int tap = 0; tap < Taps; ++tap) store(to + tap * kStripPitch + z, sums[tap]);
    } while ((z += kLanes) < end);
  }

  const Scanner& scanner_;
  const std::vector<UprightView>& views_;
  PixelLists lists_;
  Patch patch_;
  Scratch<float> strip_scratch_;
  float* strip_ = nullptr;
  // The sheet's slices.
  int begin_ = 0, end_ = 0;
  alignas(64) const float zeros_[kMostHeight] = {};
};

}  // namespace

void upright_forward(const Scanner& scanner, const float* volume, float* projections) {
  const auto blocks = survey(scanner, volume, kBlockSide, kMostHeight);
  forward_in_tasks<Worker>(scanner, upright_views(scanner), blocks, volume, projections);
}

}  // namespace mpf::MPF_ISA
