// The pixel-weighted mean, the Mann update and the convergence norms, in one pass.
#include "grid.h"

// inputs (w) and outputs (x) are [poses + 1][voxels], the prior last. weights is [poses][voxels],
// or null for equal ones. The sums are of mean((z - x)^2) and of the estimate's squares.
extern "C" __global__ void __launch_bounds__(kThreads)
    mann_update(float* __restrict__ inputs, const float* __restrict__ outputs,
                const float* __restrict__ weights, int poses, long long voxels, float beta,
                float rho, float* __restrict__ estimate, double* __restrict__ partials) {
  const float scale = 1 / (1 + beta), equal = 1.0f / poses;
  const auto share = [&](int k, long long at) {
    return scale * (k == poses ? beta : weights ? weights[at] : equal);
  };
  double gap = 0, size = 0;
  for (long long i = first_item(); i < voxels; i += item_stride()) {
    float mean = 0, z = 0;
    for (int k = 0; k <= poses; ++k) {
      const long long at = k * voxels + i;
      const float m = share(k, at), x = outputs[at];
      mean += m * x;
      z += m * (2 * x - inputs[at]);
    }
    // These reads hit the cache, which lets any number of poses pass with no array in registers.
    float spread = 0;
    for (int k = 0; k <= poses; ++k) {
      const long long at = k * voxels + i;
      const float miss = z - outputs[at];
      inputs[at] += 2 * rho * miss;
      spread += share(k, at) * miss * miss;
    }
    estimate[i] = mean;
    gap += spread;
    size += static_cast<double>(mean) * mean;
  }
  store_partial(partials, 0, gap);
  store_partial(partials, 1, size);
}
