// Back projection, a few views and a few layers at a time. First every sheet of those views is
// stretched into its strip. Then each column of voxels is loaded once, takes two or three columns
// of a strip from each view, and is stored: memory is the limit, and stores cost the most.
#include "projector_tasks.h"
#include "upright_strips.h"

namespace mpf::MPF_ISA {
namespace {

// With these, the strips of a slab about fill a second-level cache of half a megabyte.
constexpr int kBlockSide = 43, kViewsAtOnce = 4;

// Add the first taps of some views to a slab of the listed columns.
template <int Views, int Taps, int Layers = Slab::kMostLayers>
MPF_APART void add(const Strips* const* views, const Columns& columns, Slab slab,
                   const std::vector<std::int32_t>& listed) {
  if constexpr (Layers > 1) {
    if (slab.count < Layers) return add<Views, Taps, Layers - 1>(views, columns, slab, listed);
  }
  constexpr Index kColumnsAhead = 6;
  const float *strips[Views], *weights[Views];
  const std::int32_t* pixels[Views];
  for (int k = 0; k < Views; ++k) {
    strips[k] = views[k]->strips, pixels[k] = views[k]->pixels, weights[k] = views[k]->weights;
  }
  float* const voxels = columns.voxels + slab.first * kLanes;
  const Index stride = columns.stride, pitch = views[0]->pitch;
  for (const Index i : listed) {
    float* const column = voxels + i * stride;
    Vec sums[Layers];
    MPF_UNROLL
    for (int n = 0; n < Layers; ++n) {
      if (n * kLanes % kLineFloats == 0) prefetch_near(column, kColumnsAhead * stride + n * kLanes);
      sums[n] = load(column + n * kLanes);
    }
    MPF_UNROLL
    for (int k = 0; k < Views; ++k) {
      const float* strip = strips[k] + Index(pixels[k][i]) * Slab::kHeight;
      MPF_UNROLL
      for (int tap = 0; tap < Taps; ++tap, strip += Slab::kHeight) {
        const Vec weight = splat(weights[k][tap * pitch + i]);
        MPF_UNROLL
        for (int n = 0; n < Layers; ++n) sums[n] += weight * load(strip + n * kLanes);
      }
    }
    MPF_UNROLL
    for (int n = 0; n < Layers; ++n) store(column + n * kLanes, sums[n]);
  }
}

class Worker {
 public:
  using Voxels = Columns;

  Worker(const Scanner& scanner, const std::vector<UprightView>& views)
      : scanner_(scanner), views_(views) {
    for (int k = 0; k < kViewsAtOnce; ++k) strips_.emplace_back(scanner);
  }

  void project(const Columns& columns, Index first, Index end, const float* projections) {
    const Index pixels = scanner_.rows * scanner_.cols;
    const int slabs = cut(columns);
    for (Index start = first; start < end; start += kViewsAtOnce) {
      const int count = int(std::min<Index>(kViewsAtOnce, end - start));
      // Past this width, enough footprints have a third pixel that it is cheaper to give all one.
      constexpr double kWide = 1.3;
      int taps = 2;
      for (int k = 0; k < count; ++k) {
        const UprightView& view = views_[start + k];
        const Frame frame(scanner_, view, *columns.block);
        if (k == 0 && frame.pixels_per_voxel(view) > kWide) taps = 3;
        strips_[k].prepare(view, frame, columns, taps, projections + (start + k) * pixels);
      }
      for (int slab = 0; slab < slabs; ++slab) {
        taps == 2 ? add_slab<2>(columns, slab, count) : add_slab<3>(columns, slab, count);
      }
    }
  }

 private:
  // Cut the block into slabs, list the columns that each has a use for, and return how many.
  int cut(const Columns& columns) {
    const auto edges = cuts(ceil_div(columns.block->nz, kLanes), Slab::kMostLayers, 1);
    const int count = int(edges.size()) - 1;
    for (int k = 0; k < count; ++k) {
      slabs_[k] = {int(edges[k]), int(edges[k + 1] - edges[k])};
      listed_[k].clear();
      for (int i = 0; i < columns.block->columns; ++i) {
        if (columns.layers[i] & slabs_[k].bits()) listed_[k].push_back(i);
      }
    }
    return count;
  }

  template <int Taps>
  void add_slab(const Columns& columns, int number, int views) {
    const Slab slab = slabs_[number];
    const Strips* seeing[kViewsAtOnce];
    int count = 0;
    for (int k = 0; k < views; ++k) {
      if (strips_[k].fill(slab)) seeing[count++] = &strips_[k];
    }
    if (count == kViewsAtOnce) {
      add<kViewsAtOnce, Taps>(seeing, columns, slab, listed_[number]);
    } else {
      for (int k = 0; k < count; ++k) add<1, Taps>(seeing + k, columns, slab, listed_[number]);
    }
    for (int k = 0; k < count; ++k) seeing[k]->add_rest(columns, slab);
  }

  const Scanner& scanner_;
  const std::vector<UprightView>& views_;
  std::vector<Strips> strips_;
  Slab slabs_[kMostLayers] = {};
  std::vector<std::int32_t> listed_[kMostLayers];
};

}  // namespace

void upright_back(const Scanner& scanner, const float* projections, float* volume) {
  const auto blocks = survey(scanner, nullptr, kBlockSide, kMostHeight);
  back_in_tasks<Worker>(scanner, upright_views(scanner), blocks, projections, volume);
}

}  // namespace mpf::MPF_ISA
