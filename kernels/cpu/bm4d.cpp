// Sweep a stage of BM4D along z, holding sums for only a few layers of tiles.
#include "bm4d.h"

#include <cstdlib>
#include <memory>
#include <new>
#include <vector>

namespace mpf {
namespace {

// Enough to keep the threads busy through each of the four colours.
constexpr int kTilesPerThread = 24;

class Sweep {
 public:
  explicit Sweep(const Bm4dStage& stage)
      : stage_(stage),
        plane_(Index(stage.shape[1]) * stage.shape[2]),
        layers_(stage.tiles(0)),
        batch_(int(ceil_div(Index(kTilesPerThread) * thread_count(),
                            Index(stage.tiles(1)) * stage.tiles(2)))),
        slots_(std::min(batch_ + 1, layers_)),
        depth_(std::min(stage.shape[0],
                        (kTileBlocks - 1) * bm4d::kStep + bm4d::kSide + 2 * stage.search)),
        sums_(static_cast<float*>(std::calloc(2 * plane_ * depth_ * slots_, sizeof(float))),
              std::free) {
    if (!sums_) throw std::bad_alloc();
  }

  void run(float* out) {
    for (int first = 0; first < layers_; first += batch_) {
      const int end = std::min(first + batch_, layers_);
      for (int colour = 0; colour < 4; ++colour) filter(first, end, colour);
      // No later layer reads or writes these planes.
      const int from = stage_.begin(0, first);
      const int to = end < layers_ ? stage_.begin(0, end) : stage_.shape[0];
      parallel_for(to - from, [&](Index z) { finish(from + int(z), first, out); });
    }
  }

 private:
  float* noise(int layer, int z) const {
    return sums_.get() + (Index(layer % slots_) * 2 * depth_ + z - stage_.begin(0, layer)) * plane_;
  }
  float* weight(int layer, int z) const { return noise(layer, z) + depth_ * plane_; }

  // Tiles of one colour do not meet, so each sum is made in one order, whatever the threads do.
  void filter(int first, int end, int colour) {
    std::vector<Bm4dTile> tiles;
    for (int z = first; z < end; ++z) {
      const int top = stage_.begin(0, z);
      for (int y = colour / 2; y < stage_.tiles(1); y += 2) {
        for (int x = colour % 2; x < stage_.tiles(2); x += 2) {
          tiles.push_back({{z, y, x}, noise(z, top), weight(z, top)});
        }
      }
    }
    parallel(Index(tiles.size()),
             [&](Tasks& tasks) { MPF_DISPATCH(bm4d_tiles)(stage_, tiles.data(), tasks); });
  }

  // Write a plane from the one or two layers that reach it, and clear their sums for reuse.
  void finish(int z, int first, float* out) const {
    int layer = std::max(first - 1, 0);
    while (stage_.end(0, layer) <= z) ++layer;
    float *noises = noise(layer, z), *weights = weight(layer, z);
    if (layer + 1 < layers_ && stage_.begin(0, layer + 1) <= z) {
      move_sums(noise(layer + 1, z), noises);
      move_sums(weight(layer + 1, z), weights);
    }
    const float* noisy = stage_.noisy + z * plane_;
    const float sigma = stage_.sigma;
    out += z * plane_;
    for (Index i = 0; i < plane_; ++i) {
      out[i] = bm4d::estimate(noisy[i], noises[i], weights[i], sigma);
    }
    std::fill_n(noises, plane_, 0.0f);
    std::fill_n(weights, plane_, 0.0f);
  }

  void move_sums(float* from, float* to) const {
    for (Index i = 0; i < plane_; ++i) to[i] += from[i];
    std::fill_n(from, plane_, 0.0f);
  }

  const Bm4dStage& stage_;
  const Index plane_;
  const int layers_, batch_, slots_, depth_;
  const std::unique_ptr<float, void (*)(void*)> sums_;
};

}  // namespace

void run_bm4d_stage(const Bm4dStage& stage, float* out) { Sweep(stage).run(out); }

}  // namespace mpf
