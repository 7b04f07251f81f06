// The second half of every sum.
#include "grid.h"

// One block for each row of partials[sum][count].
extern "C" __global__ void __launch_bounds__(kThreads)
    add_partials(const double* __restrict__ partials, int count, double* __restrict__ sums) {
  double sum = 0;
  for (int i = threadIdx.x; i < count; i += kThreads) sum += partials[blockIdx.x * count + i];
  sum = block_sum(sum);
  if (threadIdx.x == 0) sums[blockIdx.x] = sum;
}
