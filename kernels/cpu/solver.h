// The solver's element-wise steps. backends/protocol.py says what each does.
#pragma once

#include <utility>

#include "isa.h"
#include "parallel.h"

namespace mpf {

struct Consensus {
  Index poses, voxels;
  float* inputs;
  const float *outputs, *weights;
  float beta, rho;
  float* estimate;
};

struct Line {
  Index voxels, rays;
  float* x;
  const float *direction, *target;
  double precision;
  float *residual, *projected;
  const float* weights;
};

using Sums = std::pair<double, double>;

MPF_KERNEL(Sums mann_update(const Consensus&))
MPF_KERNEL(double cg_direction(Index voxels, float* direction, const float* preconditioned,
                               const float* gradient, double previous))
MPF_KERNEL(void cg_step(const Line&))

}  // namespace mpf
