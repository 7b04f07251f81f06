// Group, filter and add up the blocks of one tile.
#include "bm4d_match.h"

namespace mpf::MPF_ISA {
namespace {

using bm4d::kGroup;
using bm4d::kSide;

// What one thread works in. It is far too large for a stack.
struct Boxes {
  alignas(64) float noisy[kBox], pilot[kBox], guide[kBox], noise[kBox];
  // A block's weight is noted at its corner, and spread over its voxels once for the tile.
  alignas(64) float weight[kBox];
};

template <bool Wiener>
class TileFilter {
 public:
  TileFilter(const Bm4dStage& stage, Boxes& boxes) : stage_(stage), boxes_(boxes) {
    for (int i = 0; i < bm4d::kVoxels; ++i) {
      window_.vecs[i / kLanes][i % kLanes] =
          bm4d::window(i / 16) * bm4d::window(i / 4 % 4) * bm4d::window(i % 4);
    }
  }

  void run(const Bm4dTile& tile) {
    int first[3], end[3];
    for (int axis = 0; axis < 3; ++axis) {
      begin_[axis] = stage_.begin(axis, tile.number[axis]);
      size_[axis] = stage_.end(axis, tile.number[axis]) - begin_[axis];
      first[axis] = tile.number[axis] * kTileBlocks;
      end[axis] = stage_.end_block(axis, tile.number[axis]);
    }
    if (!copy_in(stage_.noisy, boxes_.noisy)) return;
    if (Wiener) copy_in(stage_.pilot, boxes_.pilot);
    for (int z = 0; z < size_[0]; ++z) {
      std::fill_n(boxes_.noise + z * kPlane, size_[1] * kRow, 0.0f);
      std::fill_n(boxes_.weight + z * kPlane, size_[1] * kRow, 0.0f);
    }
    has_guide_ = false;
    for (int z = first[0]; z < end[0]; ++z) {
      for (int y = first[1]; y < end[1]; ++y) {
        for (int x = first[2]; x < end[2]; ++x) filter_reference({z, y, x});
      }
    }
    add_out(tile);
  }

 private:
  // Returns whether any voxel is other than zero.
  bool copy_in(const float* volume, float* box) const {
    const float inverse_sigma = 1.0f / stage_.sigma;
    const int width = size_[2];
    Ints any{};
    for (int z = 0; z < size_[0]; ++z) {
      for (int y = 0; y < size_[1]; ++y) {
        const float* from = volume + offset(begin_[0] + z, y);
        if (z + 1 < size_[0]) prefetch_row(volume + offset(begin_[0] + z + 1, y));
        for (int x = 0; x < width; x += kLanes) {
          const Vec value = x + kLanes <= width ? load(from + x) : load_first(from + x, width - x);
          any |= value != 0.0f;
          store(box + z * kPlane + y * kRow + x, bm4d::in_sigmas(value, inverse_sigma));
        }
      }
    }
    return lane_bits(any) != 0;
  }

  // A box's rows are too short and far apart for the processor to foresee.
  MPF_INLINE void prefetch_row(const float* row) const {
    for (int x = 0; x < size_[2]; x += 16) __builtin_prefetch(row + x);
    __builtin_prefetch(row + size_[2] - 1);
  }

  // The start of the box's row `y` in plane `z` of an array of whole planes.
  Index offset(int z, int y) const {
    return (Index(z) * stage_.shape[1] + begin_[1] + y) * stage_.shape[2] + begin_[2];
  }

  void make_guide() {
    const float* from = Wiener ? boxes_.pilot : boxes_.noisy;
    for (int z = 0; z + 1 < size_[0]; ++z) {
      for (int i = z * kPlane, end = i + size_[1] * kRow; i < end; i += kLanes) {
        store(boxes_.guide + i, bm4d::octant_sum([&](int dz, int dy, int dx) {
                return load(from + i + dz * kPlane + dy * kRow + dx);
              }));
      }
    }
    has_guide_ = true;
  }

  void filter_reference(const std::array<int, 3>& number) {
    Shifts shifts;
    int corner = 0;
    Index entry = 0;
    for (int axis = 0; axis < 3; ++axis) {
      const int start = bm4d::reference_start(number[axis], stage_.shape[axis]);
      shifts.low[axis] = -std::min(stage_.search, start);
      shifts.high[axis] = std::min(stage_.search, stage_.shape[axis] - kSide - start);
      corner += (start - begin_[axis]) * (axis == 0 ? kPlane : axis == 1 ? kRow : 1);
      entry = entry * stage_.blocks(axis) + number[axis];
    }
    if (is_empty(corner)) return;
    entry *= kGroup;
    std::uint16_t found[kGroup];
    const std::uint16_t* group = stage_.known_matches ? stage_.known_matches + entry : nullptr;
    if (!group || group[0] == 0) {
      if (!has_guide_) make_guide();
      matcher_.match(boxes_.guide + corner, shifts, found);
      group = found;
    }
    const int size = bm4d::group_size(group[0]);
    if (stage_.found_matches) std::copy_n(group, size, stage_.found_matches + entry);
    // The clamp keeps matches that were made for another search or shape inside the box.
    const int last = (size_[0] - kSide) * kPlane + (size_[1] - kSide) * kRow + size_[2] - kSide;
    int corners[kGroup] = {corner};
    for (int b = 1; b < size; ++b) {
      const int shift = bm4d::shift(group[b], 0) * kPlane + bm4d::shift(group[b], 1) * kRow +
                        bm4d::shift(group[b], 2);
      corners[b] = std::clamp(corner + shift, 0, last);
    }
    filter_group(corners, size);
  }

  bool is_empty(int corner) const {
    Ints any{};
    MPF_UNROLL
    for (int v = 0; v < kBlockVecs; ++v) any |= load_rows(boxes_.noisy + corner, v) != 0.0f;
    return lane_bits(any) == 0;
  }

  MPF_APART static void transform(const float* box, const int* corners, int size, Vec* spectra) {
    for (int b = 0; b < size; ++b) {
      Block block;
      MPF_UNROLL
      for (int v = 0; v < kBlockVecs; ++v) block.vecs[v] = load_rows(box + corners[b], v);
      block.transform();
      MPF_UNROLL
      for (int v = 0; v < kBlockVecs; ++v) spectra[b * kBlockVecs + v] = block.vecs[v];
    }
  }

  MPF_APART void filter_group(const int* corners, int size) {
    transform(boxes_.noisy, corners, size, noisy_);
    if (Wiener) transform(boxes_.pilot, corners, size, pilot_);
    Vec kept{}, is_mean{1.0f};
    for (int v = 0; v < kBlockVecs; ++v, is_mean = Vec{}) {
      kept += bm4d::shed_across<Wiener, kBlockVecs>(noisy_ + v, pilot_ + v, size, is_mean);
    }
    const float weight = 1.0f / sum(kept);
    Block weights;
    for (int v = 0; v < kBlockVecs; ++v) weights.vecs[v] = window_.vecs[v] * weight;
    for (int b = 0; b < size; ++b) {
      Block block;
      MPF_UNROLL
      for (int v = 0; v < kBlockVecs; ++v) block.vecs[v] = noisy_[b * kBlockVecs + v];
      block.transform_back();
      float* sums = boxes_.noise + corners[b];
      MPF_UNROLL
      for (int v = 0; v < kBlockVecs; ++v) {
        store_rows(sums, v, load_rows(sums, v) + block.vecs[v] * weights.vecs[v]);
      }
      boxes_.weight[corners[b]] += weight;
    }
  }

  // The window's sum over the corners `stride` apart that end at `at`.
  static MPF_INLINE Vec spread(const float* at, int stride, int corners) {
    Vec total{};
#pragma GCC unroll 4
    for (int i = 0; i < corners; ++i) total += bm4d::window(i) * load(at - i * stride);
    return total;
  }

  void add_out(const Bm4dTile& tile) {
    // Each starts with zeros, for the corners that would lie before the box.
    constexpr int kLead = 4 * kRow;
    alignas(64) float deep[kLead + kPlane] = {}, wide[kLead + kPlane] = {};
    const int area = size_[1] * kRow, width = size_[2];
    for (int z = 0; z < size_[0]; ++z) {
      for (int i = 0; i < area; i += kLanes) {
        store(deep + kLead + i, spread(boxes_.weight + z * kPlane + i, kPlane, std::min(z + 1, 4)));
      }
      for (int i = kLead; i < kLead + area; i += kLanes) store(wide + i, spread(deep + i, 1, 4));
      for (int y = 0; y < size_[1]; ++y) {
        float *noise = tile.noise + offset(z, y), *weight = tile.weight + offset(z, y);
        if (z + 1 < size_[0]) {
          prefetch_row(tile.noise + offset(z + 1, y));
          prefetch_row(tile.weight + offset(z + 1, y));
        }
        for (int x = 0; x < width; x += kLanes) {
          const int i = y * kRow + x, lanes = lanes_between(x, width);
          add(noise + x, load(boxes_.noise + z * kPlane + i), lanes);
          add(weight + x, spread(wide + kLead + i, kRow, 4), lanes);
        }
      }
    }
  }

  static MPF_INLINE void add(float* to, Vec value, int lanes) {
    if (lanes == kLanes) return store(to, load(to) + value);
    store_first(to, load_first(to, lanes) + value, lanes);
  }

  const Bm4dStage& stage_;
  Boxes& boxes_;
  int begin_[3], size_[3];
  bool has_guide_;
  Matcher<Wiener> matcher_;
  Block window_;
  Vec noisy_[kGroup * kBlockVecs], pilot_[kGroup * kBlockVecs];
};

template <bool Wiener>
void filter_tiles(const Bm4dStage& stage, const Bm4dTile* tiles, Tasks& tasks) {
  // Kept, since fresh pages would cost a small volume as much as its filtering.
  thread_local const auto boxes = std::make_unique<Boxes>();
  const auto filter = std::make_unique<TileFilter<Wiener>>(stage, *boxes);
  for (Index task; tasks.next(task);) filter->run(tiles[task]);
}

}  // namespace

void bm4d_tiles(const Bm4dStage& stage, const Bm4dTile* tiles, Tasks& tasks) {
  (stage.pilot ? filter_tiles<true> : filter_tiles<false>)(stage, tiles, tasks);
}

}  // namespace mpf::MPF_ISA
