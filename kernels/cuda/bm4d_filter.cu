// BM4D's filtering of groups, and the averaging of what they shed. The sums are integers, so the
// order of the atomics cannot change their bits.
#include "bm4d_math.h"
#include "tile.h"

namespace {

using namespace bm4d;

constexpr int kArea = kSide * kSide;
// Odd, so that threads on different blocks of a group use different banks.
constexpr int kPitch = kVoxels + 1;
// A weight is at most 1, and at most 6 x 6 x 6 groups hold any one block: their sum fits 32 bits.
constexpr float kWeightUnit = 1 << 23;
constexpr float kNoiseUnit = 1 << 12;

// A thread takes one column along z in each of four blocks, so that neighbours read along x.
__device__ __forceinline__ long long column_offset(int nx) {
  return static_cast<long long>(threadIdx.x % kArea / kSide) * nx + threadIdx.x % kSide;
}

__device__ __forceinline__ void load_columns(const float* __restrict__ volume, long long plane,
                                             int nx, float sigma, const long long* corners,
                                             int size, float* spectra) {
  for (int b = threadIdx.x / kArea; b < size; b += kVoxels / kArea) {
    const float* from = volume + corners[b] + column_offset(nx);
    float v[kSide];
#pragma unroll
    for (int z = 0; z < kSide; ++z) v[z] = in_sigmas(from[z * plane], 1 / sigma);
    dct(v[0], v[1], v[2], v[3]);
#pragma unroll
    for (int z = 0; z < kSide; ++z) spectra[b * kPitch + z * kArea + threadIdx.x % kArea] = v[z];
  }
}

// A thread takes one plane of one block, along y and x.
template <bool Back>
__device__ __forceinline__ void transform_planes(float* spectra, int size) {
  if (threadIdx.x % kGroup >= unsigned(size)) return;
  float* plane = spectra + threadIdx.x % kGroup * kPitch + threadIdx.x / kGroup * kArea;
  float v[kArea];
#pragma unroll
  for (int i = 0; i < kArea; ++i) v[i] = plane[i];
  const auto line = [&](int first, int stride) {
    float &a = v[first], &b = v[first + stride], &c = v[first + 2 * stride],
          &d = v[first + 3 * stride];
    Back ? dct_back(a, b, c, d) : dct(a, b, c, d);
  };
#pragma unroll
  for (int i = 0; i < kSide; ++i) line(i * kSide, 1);
#pragma unroll
  for (int i = 0; i < kSide; ++i) line(i, kSide);
#pragma unroll
  for (int i = 0; i < kArea; ++i) plane[i] = v[i];
}

// Where a member of a group starts on one axis. The clamp keeps matches that were made for another
// search inside the sums.
__device__ __forceinline__ long long member_start(int number, int length, int shift, int search) {
  const int start = reference_start(number, length) + min(max(shift, -search), search);
  return min(max(start, 0), length - kSide);
}

}  // namespace

// A block of kVoxels threads for each of `groups`, which bm4d_match filled. `noise` and `weights`
// are whole planes from plane `top`. A block's weight is noted at its corner alone.
extern "C" __global__ void __launch_bounds__(kVoxels)
    bm4d_filter(const float* __restrict__ noisy, const float* __restrict__ pilot, int nz, int ny,
                int nx, float sigma, int search, int first_layer, int rows, int columns,
                const unsigned short* __restrict__ groups, int top, unsigned long long* noise,
                unsigned* weights) {
  static_assert(kGroup * kSide == kVoxels, "A thread takes a plane, and then a coefficient.");
  __shared__ float spectra[kGroup * kPitch], pilot_spectra[kGroup * kPitch], kept_by_warp[2];
  __shared__ long long corners[kGroup];
  const unsigned short* group = groups + static_cast<long long>(blockIdx.x) * kGroup;
  if (group[0] == 0) return;
  const int t = threadIdx.x, size = group_size(group[0]);
  const long long plane = static_cast<long long>(ny) * nx;

  if (t < size) {
    const int code = t == 0 ? encode(0, 0, 0) : group[t], line = blockIdx.x / columns;
    corners[t] = member_start(first_layer + line / rows, nz, shift(code, 0), search) * plane +
                 member_start(line % rows, ny, shift(code, 1), search) * nx +
                 member_start(blockIdx.x % columns, nx, shift(code, 2), search);
  }
  __syncthreads();
  load_columns(noisy, plane, nx, sigma, corners, size, spectra);
  if (pilot) load_columns(pilot, plane, nx, sigma, corners, size, pilot_spectra);
  __syncthreads();
  transform_planes<false>(spectra, size);
  if (pilot) transform_planes<false>(pilot_spectra, size);
  __syncthreads();

  const float is_mean = t == 0;
  float kept = pilot ? shed_across<true, kPitch>(spectra + t, pilot_spectra + t, size, is_mean)
                     : shed_across<false, kPitch>(spectra + t, pilot_spectra + t, size, is_mean);
  for (int lanes = 16; lanes > 0; lanes /= 2) kept += __shfl_down_sync(~0u, kept, lanes);
  if (t % 32 == 0) kept_by_warp[t / 32] = kept;
  __syncthreads();
  transform_planes<true>(spectra, size);
  __syncthreads();

  const unsigned weight = __float2int_rn(kWeightUnit / (kept_by_warp[0] + kept_by_warp[1]));
  if (t < size) atomicAdd(weights + (corners[t] - top * plane), weight);
  const float scale = weight * kNoiseUnit * window(t % kArea / kSide) * window(t % kSide);
  for (int b = t / kArea; b < size; b += kVoxels / kArea) {
    float v[kSide];
#pragma unroll
    for (int z = 0; z < kSide; ++z) v[z] = spectra[b * kPitch + z * kArea + t % kArea];
    dct_back(v[0], v[1], v[2], v[3]);
    unsigned long long* to = noise + (corners[b] - top * plane + column_offset(nx));
#pragma unroll
    for (int z = 0; z < kSide; ++z) {
      const long long amount = __float2ll_rn(v[z] * scale * window(z));
      atomicAdd(to + z * plane, static_cast<unsigned long long>(amount));
    }
  }
}

// A thread for each voxel of some planes. The sums start kSide - 1 planes before those.
extern "C" __global__ void __launch_bounds__(kTileThreads)
    bm4d_finish(const float* __restrict__ noisy, int ny, int nx, float sigma,
                const unsigned long long* __restrict__ noise, const unsigned* __restrict__ weights,
                float* __restrict__ out) {
  const Place at = place_in(ny, nx);
  if (!at.inside) return;
  const long long plane = static_cast<long long>(ny) * nx, here = at.flat + (kSide - 1) * plane;
  float weight = 0;
  for (int z = 0; z < kSide; ++z) {
    for (int y = 0; y <= min(at.y, kSide - 1); ++y) {
      const unsigned* row = weights + (here - z * plane - static_cast<long long>(y) * nx);
#pragma unroll
      for (int x = 0; x < kSide; ++x) {
        if (x <= at.x) weight += window(z) * window(y) * window(x) * row[-x];
      }
    }
  }
  const float shed = static_cast<long long>(noise[here]) / kNoiseUnit;
  out[at.flat] = estimate(noisy[at.flat], shed, weight, sigma);
}
