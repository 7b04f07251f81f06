// Joseph's method: a ray takes one bilinear sample in each plane of voxels across the axis along
// which it mostly runs. Each axis is a pass of its own. Vectors hold neighbours in a detector row.
#include "joseph_cells.h"
#include "joseph_view.h"
#include "projector_tasks.h"
#include "transpose.h"

namespace mpf::MPF_ISA {
namespace {

constexpr int kBlockSide = 32;

// kLanes rays through some planes of a block. Places count in cells: across, then up.
struct Rays {
  Vec start[2], slope[2];
  int first, end;
};

struct Layout {
  float* values;
  int row, plane;
  // The place of the cells that are all zero.
  float last[2];
};

// Call `body(the cell of each lane, the fraction across, the fraction up)` for each plane.
template <class Body>
MPF_INLINE void each_sample(const Layout& layout, const Rays& rays, Body body) {
  // A vector's lanes take a while to be read back one by one, so all the places are found first.

  alignas(64) std::int32_t offsets[kBlockSide][kLanes];
  Vec fractions[kBlockSide][2];
  const Layout l = layout;
  const Rays r = rays;
  Vec number = splat(r.first);
  for (int k = r.first; k < r.end; ++k, number += 1) {
    Vec whole[2];
    for (int a : {0, 1}) {
      const Vec at = clamp(r.start[a] + number * r.slope[a], 0, l.last[a]);
      whole[a] = round_down(at);
      fractions[k][a] = at - whole[a];
    }
    store(offsets[k], truncate(whole[0] * 4.0f + whole[1] * float(l.row)));
  }
  float* plane = l.values + Index(r.first) * l.plane;
  for (int k = r.first; k < r.end; ++k, plane += l.plane) {
    body([&](int lane) MPF_INLINED { return plane + offsets[k][lane]; }, fractions[k][0],
         fractions[k][1]);
  }
}

MPF_APART Vec gather(const Layout& layout, const Rays& rays) {
  Vec total{};
  each_sample(layout, rays, [&](auto cell, Vec across, Vec up) MPF_INLINED {
    Vec four[4];
    MPF_UNROLL
    for (int k = 0; k < 4; ++k) {
      four[k] = join_quads([&](int q) MPF_INLINED { return load_quad(cell(4 * q + k)); });
    }
    transpose_quads(four);
    const Vec low = four[0] + across * (four[1] - four[0]);
    const Vec high = four[2] + across * (four[3] - four[2]);
    total += low + up * (high - low);
  });
  return total;
}

MPF_APART void scatter(const Layout& layout, const Rays& rays, Vec values) {
  each_sample(layout, rays, [&](auto cell, Vec across, Vec up) MPF_INLINED {
    const Vec high = values * up, low = values * (1.0f - up), left = 1.0f - across;
    Vec four[4] = {low * left, low * across, high * left, high * across};
    transpose_quads(four);
    // One at a time, since two rays may share a cell.
    MPF_UNROLL
    for (int q = 0; q < kLanes / 4; ++q) {
      MPF_UNROLL
      for (int k = 0; k < 4; ++k) {
        float* to = cell(4 * q + k);
        store_quad(to, load_quad(to) + quad_of(four[k], q));
      }
    }
  });
}

template <int Axis>
class Worker {
 public:
  using Voxels = Cells<Axis>;

  Worker(const Scanner& scanner, const std::vector<RayView>& views)
      : scanner_(scanner), views_(views) {}

  void project(const Voxels& cells, Index first, Index end, float* projections) const {
    each_ray(cells, first, end, projections,
             [=](const Layout& layout, const Rays& rays, Vec step, Index at, int count) {
               const Vec before = load_first(projections + at, count);
               store_first(projections + at, before + step * gather(layout, rays), count);
             });
  }

  void project(const Voxels& cells, Index first, Index end, const float* projections) const {
    each_ray(cells, first, end, projections,
             [=](const Layout& layout, const Rays& rays, Vec step, Index at, int count) {
               scatter(layout, rays, step * load_first(projections + at, count));
             });
  }

 private:
  static constexpr int kSideways[2] = {kAxes[Axis].across, kAxes[Axis].up};

  // Call `body(layout, rays, mm between samples, offset in the projections, lanes)` for the rays
  // that meet the block. The step is zero for those that belong to another pass.
  template <class Body>
  MPF_INLINE void each_ray(const Voxels& cells, Index first, Index end, const float* projections,
                           Body body) const {
    const Layout layout{cells.values,
                        cells.row,
                        cells.plane,
                        {cells.size[kSideways[0]] + 1.0f, cells.size[kSideways[1]] + 1.0f}};
    for (Index number = first; number < end; ++number) {
      const RayView& view = views_[number];
      const Shadow shadow = view.shadow(scanner_, *cells.block);
      // A ray meets plane 0 at `moment / direction[Axis]`. The moment is small near the block and
      // is found in doubles, so that floats lose nothing to a distant source.
      const double depth = view.source[Axis] - cells.corner[Axis];
      const auto moment = [&](int a, const double* direction) {
        const int side = kSideways[a];
        return (view.source[side] - cells.corner[side] + 1) * direction[Axis] -
               depth * direction[side];
      };
      const float moment_step[2] = {float(moment(0, view.ray[1])), float(moment(1, view.ray[1]))};
      // The planes that lie ahead of the source, for rays that run down the axis and up it.
      const int ahead[2][2] = {{0, within(std::ceil(depth), cells.size[Axis])},
                               {within(depth + 1, cells.size[Axis]), cells.size[Axis]}};
      for (int row = shadow.row; row < shadow.end_row; ++row) {
        const Index at = (view.number * scanner_.rows + row) * scanner_.cols;
        prefetch_row(projections, at + 2 * scanner_.cols + shadow.col, shadow.end_col - shadow.col);
        double leftmost[3];
        for (int a = 0; a < 3; ++a) leftmost[a] = view.direction(a, row, shadow.col);
        const float moments[2] = {float(moment(0, leftmost)), float(moment(1, leftmost))};
        for (int col = shadow.col; col < shadow.end_col; col += kLanes) {
          Vec d[3];
          const Ints mine = directions(view, row, col, d) & (lane_numbers() < shadow.end_col - col);
          if (!any(mine)) continue;
          const Vec inverse = only(mine, 1.0f / d[Axis]),
                    along = to_floats(lane_numbers() + (col - shadow.col));
          Rays rays;
          Vec enter{}, leave = splat(cells.size[Axis]);
          for (int a : {0, 1}) {
            rays.start[a] = (moments[a] + along * moment_step[a]) * inverse;
            rays.slope[a] = d[kSideways[a]] * inverse;
            const Vec planes = 1.0f / (abs(rays.slope[a]) < 1e-9f ? 1e-9f : rays.slope[a]);
            const Vec p = -rays.start[a] * planes, q = (layout.last[a] - rays.start[a]) * planes;
            enter = max(enter, min(p, q)), leave = min(leave, max(p, q));
          }
          const Vec step = sqrt(d[0] * d[0] + d[1] * d[1] + d[2] * d[2]) * abs(inverse) *
                           float(scanner_.voxel_mm);
          for (int up : {0, 1}) {
            const Ints meets = mine & (enter <= leave) & (up ? inverse > 0 : inverse < 0);
            if (!any(meets)) continue;
            rays.first = std::max(ahead[up][0], int(-largest(meets ? -enter : -1e6f)));
            rays.end = std::min(ahead[up][1], int(largest(only(meets, leave))) + 1);
            body(layout, rays, only(meets, step), at + col, lanes_between(col, scanner_.cols));
          }
        }
      }
    }
  }

  // Set the directions of the rays from pixel (row, col) on, and say which run along this axis.
  // Every block and pass must get the same bits.
  static MPF_INLINE Ints directions(const RayView& view, int row, int col, Vec (&d)[3]) {
    Vec size[3];
    for (int a = 0; a < 3; ++a) {
      d[a] = float(view.direction(a, row, 0)) +
             to_floats(lane_numbers() + col) * float(view.ray[1][a]);
      size[a] = abs(d[a]) * float(kAxisBias[a]);
    }
    const Ints x = size[0] >= max(size[1], size[2]), y = ~x & (size[1] >= size[2]);
    return Axis == 0 ? x : Axis == 1 ? y : ~(x | y);
  }

  const Scanner& scanner_;
  const std::vector<RayView>& views_;
};

}  // namespace

void joseph_forward(const Scanner& scanner, const float* volume, float* projections) {
  const auto blocks = survey(scanner, volume, kBlockSide, kBlockSide);
  forward_in_tasks<Worker<0>>(scanner, views_along(scanner, 0), blocks, volume, projections);
  forward_in_tasks<Worker<1>>(scanner, views_along(scanner, 1), blocks, volume, projections);
  forward_in_tasks<Worker<2>>(scanner, views_along(scanner, 2), blocks, volume, projections);
}

void joseph_back(const Scanner& scanner, const float* projections, float* volume) {
  const auto blocks = survey(scanner, nullptr, kBlockSide, kBlockSide);
  back_in_tasks<Worker<0>>(scanner, views_along(scanner, 0), blocks, projections, volume);
  back_in_tasks<Worker<1>>(scanner, views_along(scanner, 1), blocks, projections, volume);
  back_in_tasks<Worker<2>>(scanner, views_along(scanner, 2), blocks, projections, volume);
}

}  // namespace mpf::MPF_ISA
