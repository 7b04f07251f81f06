// Affine resampling of a volume that is zero outside its box.
#pragma once

#include "isa.h"
#include "parallel.h"

namespace mpf {

// Past the volume's edge, each coefficient of the cubic spline is this many times the one before.
constexpr float kPole = -0.26794919243f;

// The values to interpolate: at least 4 along each axis, in an array that may be larger.
struct Lattice {
  const float* values;
  Shape shape;
  // That array's floats to a row, and rows to a slice.
  Index row_pitch;
  int rows;
};

// The coefficients of the cubic B-spline through `volume`, into the corner of the array `out`.
MPF_KERNEL(void spline_coefficients(const float* volume, Shape shape, float* out, Shape out_shape))

// `map` is the 3 x 4 matrix from an index [z, y, x, 1] of `out` to one of the lattice.
MPF_KERNEL(void interpolate_linear(const Lattice&, const double* map, float* out, Shape shape))
// Here the lattice holds `spline_coefficients`.
MPF_KERNEL(void interpolate_cubic(const Lattice&, const double* map, float* out, Shape shape))

}  // namespace mpf
