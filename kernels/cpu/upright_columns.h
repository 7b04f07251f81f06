// A block of the volume, held as columns with z contiguous. Only the columns in use are held.
#pragma once

#include "survey.h"
#include "transpose.h"

namespace mpf::MPF_ISA {

class Columns {
 public:
  explicit Columns(const Scanner& scanner) : scanner_(scanner) {}

  void clear(const Block& next) {
    take(next);
    std::fill_n(voxels - stride, (block->columns + 1) * stride, 0.0f);
  }

  void read(const Block& next, const float* volume) {
    take(next);
    const Index slice = scanner_.ny * scanner_.nx;
    float* const to = voxels;
    each_square(volume, [&](Index at, int slices, int lanes, const std::int32_t* places) {
      Vec square[kLanes];
      MPF_UNROLL
      for (int k = 0; k < kLanes; ++k, at += slice) {
        square[k] =
            k < slices ? supported(scanner_, load_first(volume + at, lanes), at, lanes) : Vec{};
      }
      transpose(square);
      MPF_UNROLL
      for (int k = 0; k < kLanes; ++k) store(to + places[k], square[k]);
    });
    std::fill_n(voxels - stride, stride, 0.0f);
  }

  void add_to(float* volume) const {
    const Index slice = scanner_.ny * scanner_.nx;
    const float* const from = voxels;
    each_square(volume, [&](Index at, int slices, int lanes, const std::int32_t* places) {
      Vec square[kLanes];
      MPF_UNROLL
      for (int k = 0; k < kLanes; ++k) square[k] = load(from + places[k]);
      transpose(square);
      MPF_UNROLL
      for (int k = 0; k < kLanes; ++k, at += slice) {
        if (k >= slices) break;
        const Vec more = supported(scanner_, square[k], at, lanes);
        store_first(volume + at, load_first(volume + at, lanes) + more, lanes);
      }
    });
  }

  const Block* block = nullptr;
  // Column i starts at `voxels + i * stride`. Column -1 is spare, and is zero after `read`.
  float* voxels = nullptr;
  Index stride = 0;
  // Where each stands in the block, and its `Block::layers`. Copies of the first, with no layers,
  // fill the last vector.
  std::int32_t *x = nullptr, *y = nullptr, *layers = nullptr;

 private:
  // Columns follow each other in narrow bands, so that those near in time are near in space.
  void take(const Block& next) {
    constexpr int kBandWidth = 8;
    block = &next;
    // An odd number of cache lines spreads a slab's columns over the cache's sets.
    stride = (ceil_div(next.nz, kLineFloats) | 1) * kLineFloats;
    voxels = voxels_.reserve((next.columns + 1) * stride) + stride;
    const Index padded = round_up(next.columns, kLanes);
    x = integers_.reserve(3 * padded + next.layers.size());
    y = x + padded, layers = y + padded, starts_ = layers + padded;
    int i = 0;
    for (int left = 0; left < next.pitch; left += kBandWidth) {
      for (int row = 0; row < next.ny; ++row) {
        for (int col = left; col < std::min(left + kBandWidth, next.pitch); ++col) {
          const int at = row * next.pitch + col;
          starts_[at] = int((next.layers[at] ? i : -1) * stride);
          if (next.layers[at]) x[i] = col, y[i] = row, layers[i++] = next.layers[at];
        }
      }
    }
    for (; i < padded; ++i) x[i] = x[0], y[i] = y[0], layers[i] = 0;
  }

  // For each square of kLanes slices by kLanes columns along x that is in use, call
  // `body(its offset in the volume, its slices, its columns, where each column is held)`.
  template <class Body>
  MPF_INLINE void each_square(const float* volume, Body body) const {
    constexpr int kRowsAhead = 2;
    const Block& b = *block;
    for (int z = 0; z < b.nz; z += kLanes) {
      for (int row = 0; row < b.ny; ++row) {
        const int soon = row + kRowsAhead, wraps = soon >= b.ny;
        const Index ahead = b.offset(scanner_, z + wraps * kLanes, soon - wraps * b.ny, 0);
        for (int k = 0; k < kLanes; ++k) {
          prefetch_row(volume, ahead + k * scanner_.ny * scanner_.nx, b.nx);
        }
        for (int col = 0; col < b.nx; col += kLanes) {
          const Ints starts = load(starts_ + row * b.pitch + col);
          if (!any(starts >= 0)) continue;
          std::int32_t places[kLanes];
          store(places, starts + z);
          const Index at = b.offset(scanner_, z, row, col);
          if (z + kLanes <= b.nz && col + kLanes <= b.nx) {
            body(at, kLanes, kLanes, places);
          } else {
            body(at, lanes_between(z, b.nz), lanes_between(col, b.nx), places);
          }
        }
      }
    }
  }

  const Scanner& scanner_;
  Scratch<float> voxels_;
  Scratch<std::int32_t> integers_;
  // Where each column is held, laid out as `Block::layers` is.
  std::int32_t* starts_ = nullptr;
};

}  // namespace mpf::MPF_ISA
