// Cut a volume into blocks that fit the second-level cache, and leave out its empty space.
#pragma once

#include <vector>

#include "projector.h"
#include "simd.h"

namespace mpf::MPF_ISA {

// A *layer* is kLanes slices. A block has at most this many.
constexpr int kMostLayers = 16;

// The first layer that has its bit set, and the one after the last. Some bit must be set.
MPF_INLINE int first_layer(unsigned layers) { return __builtin_ctz(layers); }
MPF_INLINE int end_layer(unsigned layers) { return 32 - __builtin_clz(layers); }

// The whole part of `value`, kept between 0 and `most`.
MPF_INLINE int within(double value, Index most) {
  return int(std::min<double>(most, std::max(0.0, value)));
}

// The least box of whole layers around some voxels that count.
struct Block {
  Index z, y, x;
  int nz, ny, nx;
  // For column (y, x), `layers[y * pitch + x]` has a bit for each layer with a voxel that counts.
  // Rows are padded with zeros to whole vectors.
  int pitch;
  std::vector<std::int32_t> layers;
  // How many columns have any.
  int columns;

  // Where the block's voxel lies in the volume.
  Index offset(const Scanner& scanner, int at_z, int at_y, int at_x) const {
    return ((z + at_z) * scanner.ny + y + at_y) * scanner.nx + x + at_x;
  }
};

// `values`, which belong to the `count` voxels from `at` on, with zeros outside the support.
MPF_INLINE Vec supported(const Scanner& scanner, Vec values, Index at, int count) {
  if (!scanner.support) return values;
  const bool whole = at + kLanes <= scanner.nz * scanner.ny * scanner.nx;
  return load_first(scanner.support + at, whole ? kLanes : count) != 0 ? values : Vec{};
}

// The edges of pieces of nearly one length, each of whole steps and no longer than `most`.
inline std::vector<Index> cuts(Index size, Index most, Index step) {
  const Index units = ceil_div(size, step), pieces = ceil_div(units, most / step);
  std::vector<Index> at{0};
  for (Index k = 1; k <= pieces; ++k) at.push_back(std::min(size, k * units / pieces * step));
  return at;
}

// The layers in use, for each column of some whole rows of some slices.
class Band {
 public:
  Band(const Scanner& scanner, const float* values, Index z, int nz, Index y, int ny)
      : z_(z), y_(y), nz_(nz), ny_(ny), pitch_(round_up(scanner.nx, kLanes)), layers_(ny * pitch_) {
    const Index nx = scanner.nx;
    const std::uint8_t* support = scanner.support;
    for (int slice = 0; slice < nz; slice += values || support ? 1 : kLanes) {
      const Ints bit = Ints{} + (1 << slice / kLanes);
      for (int row = 0; row < ny; ++row) {
        const Index start = ((z + slice) * scanner.ny + y + row) * nx;
        std::int32_t* layers = &layers_[row * pitch_];
        const auto mark = [&](Index x, int count) MPF_INLINED {
          Ints found = bit;
          if (support) found &= load_first(support + start + x, count) != 0;
          if (values) found &= load_first(values + start + x, count) != 0;
          store(layers + x, load(layers + x) | found);
        };
        // A last vector may run on into the next row. Its extra lanes are never read.
        const bool last = start + pitch_ > scanner.nz * scanner.ny * nx;
        for (Index x = 0; !last && x < nx; x += kLanes) mark(x, kLanes);
        for (Index x = 0; last && x < nx; x += kLanes) mark(x, lanes_between(x, nx));
      }
    }
  }

  // Add the block that lies between `begin` and `end` along x, unless it is empty.
  void add_block(Index begin, Index end, std::vector<Block>& blocks) const {
    Index left = end, right = begin;
    int front = ny_, back = 0;
    unsigned all = 0;
    for (int y = 0; y < ny_; ++y) {
      for (Index x = begin; x < end; ++x) {
        if (!layers_[y * pitch_ + x]) continue;
        all |= layers_[y * pitch_ + x];
        left = std::min(left, x), right = std::max(right, x + 1);
        front = std::min(front, y), back = y + 1;
      }
    }
    if (!all) return;
    const int bottom = first_layer(all), ny = back - front, nx = int(right - left);
    const int nz = std::min(nz_, end_layer(all) * kLanes) - bottom * kLanes;
    Block block{z_ + bottom * kLanes,      y_ + front, left, nz, ny, nx,
                int(round_up(nx, kLanes)), {},         0};
    block.layers.resize(ny * block.pitch);
    for (int y = 0; y < ny; ++y) {
      for (int x = 0; x < nx; ++x) {
        const unsigned layers = layers_[(front + y) * pitch_ + left + x] >> bottom;
        if (!layers) continue;
        block.layers[y * block.pitch + x] = layers;
        block.columns += 1;
      }
    }
    blocks.push_back(std::move(block));
  }

 private:
  Index z_, y_;
  int nz_, ny_;
  Index pitch_;
  Buffer<std::int32_t> layers_;
};

// The blocks that hold the support's voxels: of those, only the ones other than zero if `values` is
// given. Neither they nor their order depend on the threads.
inline std::vector<Block> survey(const Scanner& scanner, const float* values, int side,
                                 int height) {
  const auto z = cuts(scanner.nz, height, kLanes);
  const auto y = cuts(scanner.ny, side, 1), x = cuts(scanner.nx, side, 1);
  const Index across = y.size() - 1;
  std::vector<std::vector<Block>> found((z.size() - 1) * across);
  parallel_for(found.size(), [&](Index task) {
    const Index k = task / across, j = task % across;
    const Band band(scanner, values, z[k], int(z[k + 1] - z[k]), y[j], int(y[j + 1] - y[j]));
    for (std::size_t i = 1; i < x.size(); ++i) band.add_block(x[i - 1], x[i], found[task]);
  });
  std::vector<Block> blocks;
  for (auto& some : found) std::move(some.begin(), some.end(), std::back_inserter(blocks));
  return blocks;
}

}  // namespace mpf::MPF_ISA
