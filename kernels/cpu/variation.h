// The proximal map of total variation. backends/protocol.py says what it does.
#pragma once

#include "isa.h"
#include "parallel.h"

namespace mpf {

struct Variation {
  Shape shape;
  const float *noisy, *steps;
  // [3, z, y, x]: the flux across each voxel's far faces.
  float* flux;
  float strength, knee;
  int sweeps;
  float* volume;
};

MPF_KERNEL(void shrink_variation(const Variation&))

}  // namespace mpf
