// Convolutions with even kernels, padded with zeros. `response` is the kernel's real FFT, which
// holds size / 2 + 1 frequencies along x. Sizes have no factors but 2, 3 and 5.
#pragma once

#include "isa.h"
#include "parallel.h"

namespace mpf {

MPF_KERNEL(void filter_rows(const float* values, Shape shape, const float* response, Index size,
                            float* out))
MPF_KERNEL(void filter_slices(const float* values, Shape shape, const float* response, Index size_y,
                              Index size_x, float* out))

}  // namespace mpf
