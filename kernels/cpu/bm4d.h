// BM4D on the CPU. Reference blocks are taken a tile at a time, and a tile is a task.
#pragma once

#include <array>
#include <cstdint>

#include "../cuda/bm4d_math.h"
#include "isa.h"
#include "parallel.h"

namespace mpf {

constexpr int kTileBlocks = 8;  // reference blocks along each side of a tile

// One stage over one volume, each of whose sides holds a block.
struct Bm4dStage {
  std::array<int, 3> shape;
  const float* noisy;
  const float* pilot;  // the first stage's result, or null in the first stage
  float sigma;
  int search;
  // For each reference block, kGroup numbers: the size of its group, 0 if it has none yet, and
  // the codes of the other members, nearest first. Either may be null.
  const std::uint16_t* known_matches;
  std::uint16_t* found_matches;

  int blocks(int axis) const { return int(ceil_div(shape[axis] - bm4d::kSide, bm4d::kStep)) + 1; }
  int tiles(int axis) const { return int(ceil_div(blocks(axis), kTileBlocks)); }
  int end_block(int axis, int tile) const {
    return std::min((tile + 1) * kTileBlocks, blocks(axis));
  }
  // The voxels that a tile reads and writes.
  int begin(int axis, int tile) const {
    return std::max(bm4d::reference_start(tile * kTileBlocks, shape[axis]) - search, 0);
  }
  int end(int axis, int tile) const {
    const int last = bm4d::reference_start(end_block(axis, tile) - 1, shape[axis]);
    return std::min(last + bm4d::kSide + search, shape[axis]);
  }
};

// A tile, and the sums of the layer of tiles that it lies in: whole planes, from the tile's first.
struct Bm4dTile {
  std::array<int, 3> number;
  float* noise;
  float* weight;
};

// Add the weighted noise that the groups of each tile shed, and their weights, to its layer's sums.
MPF_KERNEL(void bm4d_tiles(const Bm4dStage& stage, const Bm4dTile* tiles, Tasks& tasks))

// Write the stage's estimate. `out` may be its pilot.
void run_bm4d_stage(const Bm4dStage& stage, float* out);

}  // namespace mpf
