// The spline's coefficients that one box of the output reads, copied to a *stage*.
//
// There each is followed by those of the next slices, so that one load brings four along x from
// each of them. The strides are constants, and the spline's tail beyond the lattice is filled in,
// so no voxel meets an edge.
#pragma once

#include <cmath>
#include <vector>

#include "resample.h"
#include "transpose.h"

namespace mpf::MPF_ISA {

// The slices that a load brings.
constexpr int kDeep = kLanes / 4;
// A box of this side fits the stage however it is turned.
constexpr int kBoxSide = 16, kStageSide = 32;
// A row's last vector may start at its last point. The padding spreads slices over the cache's
// sets.
constexpr int kRowPitch = (kStageSide + kLanes) * kDeep;
constexpr int kSlicePitch = kStageSide * kRowPitch + 5 * kLineFloats;

// Lanes of `a` and `b` in turn, `Run` at a time, from their first or second halves.
template <int Run, int Half>
struct Zip {
  static constexpr int at(int i) {
    return Half * kLanes / 2 + i / (2 * Run) * Run + i % Run + i / Run % 2 * kLanes;
  }
};

// Store the first lanes of all the `slices`, then their second lanes, and so on.
MPF_INLINE void store_interleaved(float* to, const Vec* slices) {
  if constexpr (kDeep == 1) {
    store(to, slices[0]);
  } else if constexpr (kDeep == 2) {
    store(to, shuffle<Zip<1, 0>>(slices[0], slices[1]));
    store(to + kLanes, shuffle<Zip<1, 1>>(slices[0], slices[1]));
  } else {
    const Vec a = shuffle<Zip<1, 0>>(slices[0], slices[1]),
              b = shuffle<Zip<1, 0>>(slices[2], slices[3]);
    const Vec c = shuffle<Zip<1, 1>>(slices[0], slices[1]),
              d = shuffle<Zip<1, 1>>(slices[2], slices[3]);
    store(to, shuffle<Zip<2, 0>>(a, b)), store(to + kLanes, shuffle<Zip<2, 1>>(a, b));
    store(to + 2 * kLanes, shuffle<Zip<2, 0>>(c, d)),
        store(to + 3 * kLanes, shuffle<Zip<2, 1>>(c, d));
  }
}

// What is the same for all boxes: their size, and which vectors of the stage they can read.
struct BoxPlan {
  struct Piece {
    // Where it is read if the lattice holds all of the stage, from the stage's corner.
    Index from;
    std::int32_t to;
    std::uint8_t z, y, x;
  };

  BoxPlan(const Lattice& lattice, const double* map, Shape shape) {
    for (int k = 0; k < 3; ++k) sides[k] = std::clamp<Index>(shape[k], 1, kBoxSide);
    for (int axis = 0; axis < 3; ++axis) {
      const auto reach = [&](int k) { return std::abs(map[4 * axis + k]) * (sides[k] - 1); };
      while (reach(0) + reach(1) + reach(2) > kStageSide - 5 - 2 * kRoom) {
        sides[reach(2) > 2 * std::max(reach(0), reach(1)) ? 2 : reach(1) > reach(0)] /= 2;
      }
    }
    for (int axis = 0; axis < 3; ++axis) {
      for (int k = 0; k < 3; ++k) {
        steps[axis][k] = sides[k] > 1 ? map[4 * axis + k] : 0;
        leads[axis] += std::max(-steps[axis][k], 0.0f) * (sides[k] - 1);
      }
    }
    list_pieces(lattice);
  }

  Shape sides;
  // For each axis of the lattice: a step along each of the box's, how far the box's first voxel
  // lies past its lowest, and the most points that the pieces reach.
  float steps[3][3], leads[3] = {kRoom, kRoom, kRoom};
  int reaches[3] = {};
  std::vector<Piece> pieces;

 private:
  // For the rounding of floats.
  static constexpr float kRoom = 0.01f;

  void list_pieces(const Lattice& lattice) {
    // For each row of the stage, the points at which a voxel's reads may start, as bits.
    std::uint32_t starts[kStageSide][kStageSide] = {};
    for (int z = 0; z < sides[0]; ++z) {
      for (int y = 0; y < sides[1]; ++y) {
        for (int x = 0; x < sides[2]; ++x) {
          int low[3], high[3];
          for (int k = 0; k < 3; ++k) {
            const float at = leads[k] + steps[k][0] * z + steps[k][1] * y + steps[k][2] * x;
            low[k] = int(at - kRoom / 2), high[k] = int(at + 1 + kRoom / 2);
          }
          for (int k = low[0]; k <= high[0]; ++k) {
            for (int j = low[1]; j <= high[1]; ++j) starts[k][j] |= 1u << low[2] | 1u << high[2];
          }
        }
      }
    }
    for (int z = 0; z < kStageSide; ++z) {
      for (int y = 0; y < kStageSide; ++y) {
        std::uint32_t bits = 0;
        for (int k = z; k >= std::max(z - 3, 0); k -= kDeep) {
          for (int j = std::max(y - 3, 0); j <= y; ++j) bits |= starts[k][j];
        }
        if (!bits) continue;
        for (int x = __builtin_ctz(bits); x < 35 - __builtin_clz(bits); x += kLanes) {
          pieces.push_back({(z * Index(lattice.rows) + y) * lattice.row_pitch + x,
                            z * kSlicePitch + y * kRowPitch + x * kDeep, std::uint8_t(z),
                            std::uint8_t(y), std::uint8_t(x)});
          reaches[0] = z + kDeep, reaches[1] = std::max(reaches[1], y + 1),
          reaches[2] = std::max(reaches[2], x + kLanes);
        }
      }
    }
  }
};

// Where one box lies.
struct Place {
  // After this many steps the tail is lost in rounding.
  static constexpr int kTail = 13;

  // The box starts at the output's voxel (z, y, x).
  Place(const Lattice& lattice, const BoxPlan& plan, const double* map, Index z, Index y, Index x) {
    for (int axis = 0; axis < 3; ++axis) {
      const double* m = map + 4 * axis;
      const double start = m[0] * z + m[1] * y + m[2] * x + m[3];
      const double low = std::floor(start - plan.leads[axis]) - 1, high = low + plan.reaches[axis];
      seen = seen && high > -kTail && low < lattice.shape[axis] + kTail;
      inside = inside && low >= 0 && high <= lattice.shape[axis];
      if (seen) corner[axis] = int(low), first[axis] = start - low - 1;
    }
    offset = (corner[0] * Index(lattice.rows) + corner[1]) * lattice.row_pitch + corner[2];
  }

  // Whether any of the stage is other than zero, and whether the lattice holds all of it.
  bool seen = true, inside = true;
  // The stage's first point in the lattice, and where the first voxel's reads start in the stage.
  int corner[3] = {};
  Index offset;
  float first[3] = {};
};

class Stage {
 public:
  void fill(const Lattice& lattice, const BoxPlan& plan, const Place& place) {
    place.inside ? copy(lattice, plan, place) : copy_with_tail(lattice, plan, place);
  }

  const float* values() const { return values_.data(); }

 private:
  MPF_APART void copy(const Lattice& lattice, const BoxPlan& plan, const Place& place) {
    const float* const from = lattice.values + place.offset;
    float* const to = values_.data();
    const Index slice = lattice.rows * lattice.row_pitch;
    for (const auto& piece : plan.pieces) {
      Vec slices[kDeep];
      for (int d = 0; d < kDeep; ++d) slices[d] = load(from + piece.from + d * slice);
      store_interleaved(to + piece.to, slices);
    }
  }

  MPF_APART void copy_with_tail(const Lattice& lattice, const BoxPlan& plan, const Place& place) {
    // For each point, the offset of the nearest one in the lattice, and the tail's factor on that.
    Index nearest[3][kStageSide + kLanes];
    float factors[3][kStageSide + kLanes], tail[Place::kTail + 2] = {1};
    for (int k = 0; k < Place::kTail; ++k) tail[k + 1] = kPole * tail[k];
    const Index strides[3] = {lattice.rows * lattice.row_pitch, lattice.row_pitch, 1};
    for (int axis = 0; axis < 3; ++axis) {
      for (int k = 0; k < plan.reaches[axis]; ++k) {
        const int wanted = place.corner[axis] + k,
                  at = std::clamp<int>(wanted, 0, lattice.shape[axis] - 1);
        nearest[axis][k] = at * strides[axis];
        factors[axis][k] = tail[std::min(std::abs(wanted - at), Place::kTail + 1)];
      }
    }
    float* const to = values_.data();
    for (const auto& piece : plan.pieces) {
      const Index* xs = nearest[2] + piece.x;
      const Index spread = xs[kLanes - 1] - xs[0];
      const Vec factor = load(factors[2] + piece.x) * factors[1][piece.y];
      Vec slices[kDeep];
      for (int d = 0; d < kDeep; ++d) {
        const float* row = lattice.values + nearest[0][piece.z + d] + nearest[1][piece.y];
        Vec some = splat(row[xs[0]]);
        if (spread == kLanes - 1) {
          some = load(row + xs[0]);
        } else if (spread) {
          for (int lane = 1; lane < kLanes; ++lane) some[lane] = row[xs[lane]];
        }
        slices[d] = some * (factor * factors[0][piece.z + d]);
      }
      store_interleaved(to + piece.to, slices);
    }
  }

  Buffer<float> values_{kStageSide * kSlicePitch};
};

}  // namespace mpf::MPF_ISA
