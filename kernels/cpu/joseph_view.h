// A view of any orientation: its rays, the axis along which each runs, and a block's shadow.
#pragma once

#include <cmath>

#include "survey.h"

namespace mpf::MPF_ISA {

// A ray runs along the axis where its direction, times this, is largest. The bias keeps regular
// angles away from ties, which rounding would break either way.
constexpr double kAxisBias[3] = {1.000123, 1, 0.999877};

struct Shadow {
  int row, col, end_row, end_col;
};

struct RayView {
  RayView(const Scanner& scanner, Index number) : number(number) {
    const View& view = scanner.vectors[number];
    for (int a = 0; a < 3; ++a) {
      source[a] = view.source[a];
      ray[0][a] = view.first_pixel[a] - view.source[a];
      ray[1][a] = view.col_step[a], ray[2][a] = view.row_step[a];
    }
    for (int k = 0; k < 3; ++k) {
      const double *p = ray[(k + 1) % 3], *q = ray[(k + 2) % 3];
      for (int a = 0; a < 3; ++a) {
        inverse[k][a] = p[(a + 1) % 3] * q[(a + 2) % 3] - p[(a + 2) % 3] * q[(a + 1) % 3];
      }
    }
    const double volume = dot(ray[0], inverse[0]);
    for (auto& row : inverse) {
      for (double& value : row) value /= volume;
    }
  }

  double direction(int axis, double row, double col) const {
    return ray[0][axis] + col * ray[1][axis] + row * ray[2][axis];
  }

  // False if no ray can run along `axis`, as another axis leads at all four corners.
  bool may_use(const Scanner& scanner, int axis) const {
    for (int other = 0; other < 6; ++other) {
      bool leads = true;
      for (int corner = 0; corner < 4; ++corner) {
        const double row = corner / 2 * (scanner.rows - 1), col = corner % 2 * (scanner.cols - 1);
        const double lead = direction(other / 2, row, col) * (other % 2 ? -1 : 1);
        leads &= lead > 1.001 * std::abs(direction(axis, row, col));
      }
      if (leads) return false;
    }
    return true;
  }

  // The pixels whose rays can come within a voxel of the block's.
  Shadow shadow(const Scanner& scanner, const Block& block) const {
    double low[2] = {HUGE_VAL, HUGE_VAL}, high[2] = {-HUGE_VAL, -HUGE_VAL};
    int behind = 0;
    for (int corner = 0; corner < 8; ++corner) {
      const double to[3] = {block.x + (corner & 1 ? block.nx : -1) - source[0],
                            block.y + (corner & 2 ? block.ny : -1) - source[1],
                            block.z + (corner & 4 ? block.nz : -1) - source[2]};
      const double depth = dot(inverse[0], to);
      behind += !(depth > 0);
      for (int k : {0, 1}) {
        const double at = dot(inverse[k + 1], to) / depth;
        low[k] = std::min(low[k], at), high[k] = std::max(high[k], at);
      }
    }
    if (behind) return {0, 0, behind < 8 ? int(scanner.rows) : 0, int(scanner.cols)};
    return {within(low[1] + 1, scanner.rows), within(low[0] + 1, scanner.cols),
            within(high[1] + 1, scanner.rows), within(high[0] + 1, scanner.cols)};
  }

  Index number;
  double source[3];
  // From the source to pixel (0, 0), one column's step, and one row's.
  double ray[3][3];
  // Gives the amounts of those three in a vector.
  double inverse[3][3];

 private:
  static double dot(const double* a, const double* b) {
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2];
  }
};

// The views that may have rays along `axis`.
inline std::vector<RayView> views_along(const Scanner& scanner, int axis) {
  std::vector<RayView> views;
  for (Index number = 0; number < scanner.views; ++number) {
    const RayView view(scanner, number);
    if (view.may_use(scanner, axis)) views.push_back(view);
  }
  return views;
}

}  // namespace mpf::MPF_ISA
