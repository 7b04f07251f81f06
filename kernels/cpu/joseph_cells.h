// A block of the volume, held so that one load gives the four voxels around a sample.
#pragma once

#include "survey.h"

namespace mpf::MPF_ISA {

// Rays cross the planes along axis `along` (0 for x). Within a plane, `across` is contiguous.
struct Axes {
  int along, across, up;
};
constexpr Axes kAxes[3] = {{0, 1, 2}, {1, 0, 2}, {2, 0, 1}};

// Cell (plane, j, i) holds the voxels at `up` j - 1 and j, and `across` i - 1 and i. Those outside
// the block are zero, so the blocks' shares add up. The last row and column of cells are all zero.
template <int Axis>
class Cells {
 public:
  explicit Cells(const Scanner& scanner) : scanner_(scanner) {}

  void clear(const Block& next) {
    block = &next;
    corner[0] = next.x, corner[1] = next.y, corner[2] = next.z;
    size[0] = next.nx, size[1] = next.ny, size[2] = next.nz;
    row = 4 * (size[kAxes[Axis].across] + 2);
    // An odd number of cache lines spreads a ray's samples over the cache's sets.
    plane = int(ceil_div(row * (size[kAxes[Axis].up] + 2), kLineFloats) | 1) * kLineFloats;
    values = scratch_.reserve(plane * size[Axis]);
    std::fill_n(values, plane * size[Axis], 0.0f);
  }

  void read(const Block& next, const float* volume) {
    clear(next);
    each_voxel([=, row = row](Index at, float* cell) {
      cell[3] = cell[6] = cell[row + 1] = cell[row + 4] = volume[at];
    });
  }

  void add_to(float* volume) const {
    each_voxel([=, row = row](Index at, const float* cell) {
      volume[at] += (cell[3] + cell[6]) + (cell[row + 1] + cell[row + 4]);
    });
  }

  const Block* block = nullptr;
  // Of the block, as (x, y, z).
  Index corner[3] = {};
  int size[3] = {};
  float* values = nullptr;
  // The floats in a row of cells, and in a plane.
  int row = 0, plane = 0;

 private:
  // Call `body(offset in the volume, the first of its four cells)` for each voxel of the support.
  template <class Body>
  MPF_INLINE void each_voxel(Body body) const {
    Index step[3];
    step[Axis] = plane, step[kAxes[Axis].across] = 4, step[kAxes[Axis].up] = row;
    const std::uint8_t* support = scanner_.support;
    for (int z = 0; z < size[2]; ++z) {
      for (int y = 0; y < size[1]; ++y) {
        Index at = block->offset(scanner_, z, y, 0);
        float* cell = values + z * step[2] + y * step[1];
        for (int x = 0; x < size[0]; ++x, ++at, cell += step[0]) {
          if (!support || support[at]) body(at, cell);
        }
      }
    }
  }

  const Scanner& scanner_;
  Scratch<float> scratch_;
};

}  // namespace mpf::MPF_ISA
