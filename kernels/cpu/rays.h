// The ray-wise arithmetic of the physical model. backends/protocol.py says what each step does.
#pragma once

#include "isa.h"
#include "parallel.h"

namespace mpf {

constexpr int kTaps = 7, kTapReach = kTaps / 2;

struct RayResiduals {
  Shape shape;
  float *low, *high;
  const float *target, *root_weights;
  // [3, energies]: the signal's share, and the two channels' attenuation.
  const float* spectrum;
  Index energies;
  // [view, 2, kTaps]: down the columns, and along the rows.
  const float* taps;
  float floor, outlier;
  float *residual, *gain;
};

struct RayGradients {
  Shape shape;
  const float *filtered, *gain, *taps;
  float *low, *high;
};

struct RowGains {
  Shape shape;
  float* values;
  const float *root_weights, *open_rows;
};

MPF_KERNEL(void remove_row_gains(const RowGains&))
MPF_KERNEL(void ray_residuals(const RayResiduals&))
MPF_KERNEL(void ray_gradients(const RayGradients&))

}  // namespace mpf
