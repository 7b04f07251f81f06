// The vector work of a conjugate-gradient step. Its scalars stay on the GPU, so nothing waits.
#include "grid.h"

extern "C" __global__ void __launch_bounds__(kThreads)
    cg_dot(const float* __restrict__ a, const float* __restrict__ b, long long count,
           double* __restrict__ partials) {
  double sum = 0;
  for (long long i = first_item(); i < count; i += item_stride()) {
    sum += static_cast<double>(a[i]) * b[i];
  }
  store_partial(partials, 0, sum);
}

// With a null or zero `previous` it starts afresh, and does not read the old direction.
extern "C" __global__ void __launch_bounds__(kThreads)
    cg_turn(float* __restrict__ direction, const float* __restrict__ preconditioned,
            long long count, const double* __restrict__ current,
            const double* __restrict__ previous) {
  const bool afresh = !previous || *previous == 0;
  const float keep = afresh ? 0 : static_cast<float>(*current / *previous);
  for (long long i = first_item(); i < count; i += item_stride()) {
    direction[i] = afresh ? preconditioned[i] : preconditioned[i] + keep * direction[i];
  }
}

// The cost's fall (sum 0) and curvature (sum 1) along the direction.
extern "C" __global__ void __launch_bounds__(kThreads)
    cg_line(const float* __restrict__ x, const float* __restrict__ direction,
            const float* __restrict__ target, long long voxels, double precision,
            const float* __restrict__ residual, const float* __restrict__ projected,
            const float* __restrict__ weights, long long rays, double* __restrict__ partials) {
  double fall = 0, curvature = 0;
  for (long long i = first_item(); i < voxels; i += item_stride()) {
    const double d = direction[i];
    fall += d * (target[i] - x[i]);
    curvature += d * d;
  }
  fall *= precision;
  curvature *= precision;
  for (long long i = first_item(); i < rays; i += item_stride()) {
    const double q = projected[i], weighted = q * weights[i];
    fall += weighted * residual[i];
    curvature += weighted * q;
  }
  store_partial(partials, 0, fall);
  store_partial(partials, 1, curvature);
}

// Takes the step that the two sums of cg_line give.
extern "C" __global__ void __launch_bounds__(kThreads)
    cg_move(float* __restrict__ x, const float* __restrict__ direction, long long voxels,
            float* __restrict__ residual, float* __restrict__ projected,
            const float* __restrict__ weights, long long rays, const double* __restrict__ line) {
  const float step = line[1] > 0 ? static_cast<float>(line[0] / line[1]) : 0;
  for (long long i = first_item(); i < voxels; i += item_stride()) x[i] += step * direction[i];
  for (long long i = first_item(); i < rays; i += item_stride()) {
    const float left = residual[i] - step * projected[i];
    residual[i] = left;
    projected[i] = weights[i] * left;
  }
}
