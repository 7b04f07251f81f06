// A matched cone-beam projector pair for a panel with no roll. docs/kernels.md has the model.
#pragma once

#include <cstdint>

#include "isa.h"
#include "parallel.h"

namespace mpf {

// Lengths are in voxels, unless the name says otherwise.
struct Scanner {
  Index views, rows, cols;
  Index nz, ny, nx;
  const double* angles_rad;
  double source_object;
  double source_detector_px;
  double centre_row, centre_col;
  // The middle of voxel [0, 0, 0].
  double x0, y0, z0;
  double voxel_mm;
  // The most depth that may share one magnification along z.
  double sheet_depth;
  // The voxels that count, or null for all.
  const std::uint8_t* support;
};

// Both add to their last argument.
MPF_KERNEL(void project_forward(const Scanner&, const float* volume, float* projections))
MPF_KERNEL(void project_back(const Scanner&, const float* projections, float* volume))

}  // namespace mpf
