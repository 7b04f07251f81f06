// Cubic resampling, a small box of the output at a time.
#include "resample_stage.h"

namespace mpf::MPF_ISA {
namespace {

// Six times the weights of four points, the second of which is returned. `at` is not negative.
MPF_INLINE Vec weigh(Vec at, Vec (&weights)[4]) {
  const Vec whole = round_down(at), t = at - whole, s = 1.0f - t, tt = t * t, ss = s * s;
  weights[0] = ss * s, weights[1] = 4.0f + tt * (3.0f * t - 6.0f);
  weights[3] = tt * t, weights[2] = 4.0f + ss * (3.0f * s - 6.0f);
  return whole;
}

// What a vector of voxels reads.
struct Taps {
  MPF_INLINE void place(Vec at_z, Vec at_y, Vec at_x) {
    const Vec first = weigh(at_z, z) * float(kSlicePitch) + weigh(at_y, y) * float(kRowPitch) +
                      weigh(at_x, x) * float(kDeep);
    store(corners, truncate(first));
  }

  MPF_INLINE Vec blend(const float* stage) const {
    Vec planes[4 / kDeep][kLanes];
    const float* along_y = reinterpret_cast<const float*>(y);
    MPF_UNROLL
    for (int lane = 0; lane < kLanes; ++lane) {
      const float* from = stage + corners[lane];
      MPF_UNROLL
      for (int k = 0; k < 4 / kDeep; ++k, from += kDeep * kSlicePitch) {
        planes[k][lane] = along_y[lane] * load(from);
        MPF_UNROLL
        for (int j = 1; j < 4; ++j)
          planes[k][lane] += along_y[j * kLanes + lane] * load(from + j * kRowPitch);
      }
    }
    Vec total{};
    MPF_UNROLL
    for (int k = 0; k < 4 / kDeep; ++k) {
      transpose(planes[k]);
      MPF_UNROLL
      for (int d = 0; d < kDeep; ++d) {
        const Vec* points = planes[k] + d;
        total += z[k * kDeep + d] * (x[0] * points[0] + x[1] * points[kDeep] +
                                     x[2] * points[2 * kDeep] + x[3] * points[3 * kDeep]);
      }
    }
    return total * (1.0f / 216);
  }

  Vec z[4], y[4], x[4];
  std::int32_t corners[kLanes];
};

// Asks for the coefficients of the next box, a few at a time.
struct Fetcher {
  MPF_INLINE void fetch() {
    MPF_UNROLL
    for (int k = 0; k < 4; ++k)
      prefetch(values, (offset + next[k].from + kLanes / 2) * sizeof(float));
    next = std::min(next + 4, last);
  }

  const float* values;
  Index offset;
  const BoxPlan::Piece *next, *last;
};

// Fill the first `sides` of a box, whose slices and rows are `slice` and `row` apart.
MPF_APART void fill_box(const BoxPlan& plan, const Place& place, const float* stage,
                        Fetcher fetcher, Shape sides, float* out, Index slice, Index row) {
  const auto& steps = plan.steps;
  Taps taps[kBoxSide];
  for (int z = 0; z < sides[0]; ++z) {
    for (int x = 0; x < sides[2]; x += kLanes) {
      const int count = lanes_between(x, sides[2]), rows = int(sides[1]);
      const Vec xs = to_floats(min(lane_numbers(), Ints{} + (count - 1)) + x);
      Vec at[3];
      for (int k = 0; k < 3; ++k) at[k] = place.first[k] + z * steps[k][0] + xs * steps[k][2];
      float* const to = out + z * slice + x;
      for (int y = 0; y < rows; ++y) {
        const Vec down = splat(y);
        taps[y].place(at[0] + down * steps[0][1], at[1] + down * steps[1][1],
                      at[2] + down * steps[2][1]);
      }
      for (int y = 0; y < rows; ++y) {
        fetcher.fetch();
        prefetch(to + y * row, sizeof(float) * (slice + kLanes - 1));
        store_first(to + y * row, taps[y].blend(stage), count);
      }
    }
  }
}

}  // namespace

void interpolate_cubic(const Lattice& lattice, const double* map, float* out, Shape shape) {
  const BoxPlan plan(lattice, map, shape);
  const Shape box = plan.sides;
  const Index nz = shape[0], ny = shape[1], nx = shape[2], across = ceil_div(ny, box[1]);
  const BoxPlan::Piece* pieces = plan.pieces.data();
  parallel(ceil_div(nz, box[0]) * across, [&](Tasks& tasks) {
    Stage stage;
    for (Index task; tasks.next(task);) {
      const Index z = task / across * box[0], y = task % across * box[1];
      for (Index x = 0; x < nx; x += box[2]) {
        const Place place(lattice, plan, map, z, y, x), next(lattice, plan, map, z, y, x + box[2]);
        const Shape sides{std::min(box[0], nz - z), std::min(box[1], ny - y),
                          std::min(box[2], nx - x)};
        float* const to = out + (z * ny + y) * nx + x;
        if (place.seen) {
          stage.fill(lattice, plan, place);
          const Fetcher fetcher{lattice.values, next.offset, pieces,
                                pieces + plan.pieces.size() - 4};
          fill_box(plan, place, stage.values(), fetcher, sides, to, ny * nx, nx);
          continue;
        }
        for (Index k = 0; k < sides[0]; ++k) {
          for (Index j = 0; j < sides[1]; ++j) std::fill_n(to + (k * ny + j) * nx, sides[2], 0.0f);
        }
      }
    }
  });
}

}  // namespace mpf::MPF_ISA
