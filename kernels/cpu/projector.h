// Two cone-beam projectors, each with its exact transpose. docs/kernels.md has their models.
#pragma once

#include <cstdint>

#include "isa.h"
#include "parallel.h"

namespace mpf {

// A view, as (x, y, z) in voxels from the middle of voxel [0, 0, 0].
struct View {
  double source[3], first_pixel[3], col_step[3], row_step[3];
};

struct Scanner {
  Index views, rows, cols;
  Index nz, ny, nx;
  const View* vectors;
  double voxel_mm;
  // The voxels that count, or null for all.
  const std::uint8_t* support;
};

// Each adds to its last argument.

// Separable footprints. `row_step` must lie along z, and `col_step` across it.
MPF_KERNEL(void upright_forward(const Scanner&, const float* volume, float* projections))
MPF_KERNEL(void upright_back(const Scanner&, const float* projections, float* volume))

// Joseph's method, for any views.
MPF_KERNEL(void joseph_forward(const Scanner&, const float* volume, float* projections))
MPF_KERNEL(void joseph_back(const Scanner&, const float* projections, float* volume))

}  // namespace mpf
