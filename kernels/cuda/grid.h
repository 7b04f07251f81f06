// How threads share a flat array, and how they sum over it in the same order on every run.
#pragma once

constexpr int kThreads = 256;

__device__ __forceinline__ long long first_item() {
  return static_cast<long long>(blockIdx.x) * kThreads + threadIdx.x;
}

__device__ __forceinline__ long long item_stride() {
  return static_cast<long long>(gridDim.x) * kThreads;
}

// The sum over a block of kThreads, in its first thread. Every thread must call it.
__device__ __forceinline__ double block_sum(double value) {
  __shared__ double of_warp[kThreads / 32];
  for (int lanes = 16; lanes > 0; lanes /= 2) value += __shfl_down_sync(~0u, value, lanes);
  if (threadIdx.x % 32 == 0) of_warp[threadIdx.x / 32] = value;
  __syncthreads();
  if (threadIdx.x == 0) {
    for (int warp = 1; warp < kThreads / 32; ++warp) value += of_warp[warp];
  }
  __syncthreads();  // The next call writes of_warp again.
  return value;
}

// Leaves this block's share of a sum in partials[sum][block], for add_partials. An atomic add would
// save that launch, but its order varies, and a resumed run must give the bits of an unbroken one.
__device__ __forceinline__ void store_partial(double* partials, int sum, double value) {
  value = block_sum(value);
  if (threadIdx.x == 0) partials[sum * gridDim.x + blockIdx.x] = value;
}
