// The arithmetic of BM4D (Maggioni, Katkovnik, Egiazarian and Foi, 2013), for the CPU and the GPU.
// `T` is a float or a vector of them.
//
// Voxels are in units of sigma. What is transformed back and averaged is the noise that a group
// sheds, which is of order one whatever the data: so it rounds well, and fits a fixed point.
#pragma once

#ifdef __CUDACC__
#define BM4D_INLINE __device__ __forceinline__
#else
#define BM4D_INLINE inline __attribute__((always_inline))
#endif

namespace bm4d {

constexpr int kSide = 4;  // of a block
constexpr int kVoxels = kSide * kSide * kSide;
constexpr int kStep = 3;  // between reference blocks
constexpr int kMaxSearch = 7;
constexpr int kGroup = 16;  // blocks, at most
constexpr float kThreshold = 3.1f;
// The Wiener filter's noise variance. It is below 1 since the pilot has lost some signal.
constexpr float kWienerNoise = 0.5f;

// The last reference block on an axis is drawn back to end with the volume.
BM4D_INLINE int reference_start(int number, int length) {
  return number * kStep < length - kSide ? number * kStep : length - kSide;
}

// Far beyond where a float can hold any noise, the cap keeps sums of squares finite.
template <class T>
BM4D_INLINE T in_sigmas(T value, float inverse_sigma) {
  const T high = T{} + 1e14f, low = -high, scaled = value * inverse_sigma;
  const T capped = scaled < high ? scaled : high;
  return capped > low ? capped : low;
}

// Blocks are compared by the sums of their eight octants, at an eighth of the work. This is the sum
// of `voxel(dz, dy, dx)` over one.
template <class Voxel>
BM4D_INLINE auto octant_sum(Voxel voxel) {
  return ((voxel(0, 0, 0) + voxel(0, 0, 1)) + (voxel(0, 1, 0) + voxel(0, 1, 1))) +
         ((voxel(1, 0, 0) + voxel(1, 0, 1)) + (voxel(1, 1, 0) + voxel(1, 1, 1)));
}

BM4D_INLINE int octant_offset(int octant, int plane, int row) {
  return 2 * (octant / 4 * plane + octant / 2 % 2 * row + octant % 2);
}

// A match is its shift along z, y and x, four bits each.
constexpr int kCodeMask = 0xfff;
BM4D_INLINE int encode(int dz, int dy, int dx) {
  return (dz + kMaxSearch) * 256 + (dy + kMaxSearch) * 16 + dx + kMaxSearch;
}
BM4D_INLINE int shift(int code, int axis) { return (code >> (8 - 4 * axis) & 15) - kMaxSearch; }

// Along z and y, the odd shifts beyond 1 are left out: they would cost time and gain nothing.
BM4D_INLINE bool is_tried(int shift) { return shift % 2 == 0 || shift == 1 || shift == -1; }

// Blocks that overlap share their noise, which a group then takes for signal. Those whose shifts
// are multiples of the side never overlap each other.
BM4D_INLINE float overlap(int shift) {
  return shift % kSide == 0 ? 0.0f : shift % 2 == 0 ? 1.0f : 2.0f;
}

// What a candidate is ranked by, from its squared distance and its overlaps on the three axes.
// Below the floor a distance is mostly noise, and to choose by it would gather blocks whose noise
// is alike.
template <bool Wiener, class T>
BM4D_INLINE T cost(T distance, T overlaps) {
  const T floor = T{} + (Wiener ? 4.0f : 125.0f);
  return (distance > floor ? distance : floor) + (Wiener ? 2.0f : 8.0f) * overlaps;
}

// A key is the bits of a cost, with the code in the lowest. No two keys are equal, so any way to
// select the least gives the same group.
template <class I>
BM4D_INLINE I key(I cost_bits, I code) {
  return (cost_bits & ~kCodeMask) | code;
}
constexpr int kNoKey = 0x7fffffff;

// The largest power of two that the candidates can fill, up to kGroup.
BM4D_INLINE int group_size(int candidates) {
  int size = 1;
  while (2 * size <= candidates && size < kGroup) size *= 2;
  return size;
}

// The weight of a block's voxel along one axis, low at its faces, where it rings.
BM4D_INLINE float window(int index) { return index == 0 || index == kSide - 1 ? 0.3f : 1.0f; }

// Twice the orthonormal DCT-II, and its transpose.
constexpr float kCos1 = 1.30656296f, kCos3 = 0.54119610f;

template <class T>
BM4D_INLINE void dct(T& a, T& b, T& c, T& d) {
  const T outer = a + d, inner = b + c, far = a - d, near = b - c;
  a = outer + inner;
  b = kCos1 * far + kCos3 * near;
  c = outer - inner;
  d = kCos3 * far - kCos1 * near;
}

template <class T>
BM4D_INLINE void dct_back(T& a, T& b, T& c, T& d) {
  const T outer = a + c, inner = a - c, far = kCos1 * b + kCos3 * d, near = kCos3 * b - kCos1 * d;
  a = outer + far;
  b = inner + near;
  c = inner - near;
  d = outer - far;
}

template <class T>
struct Coefficient {
  T noisy, pilot;
};

// The part of a coefficient that is noise, over its variance, which undoes the gain of the
// transforms. `kept` grows by the share of the noise's variance that stays.
template <bool Wiener, class T>
BM4D_INLINE T shed(Coefficient<T> c, float variance, T& kept) {
  if constexpr (Wiener) {
    const T share = kWienerNoise / (c.pilot * c.pilot + kWienerNoise * variance);
    const T gain = 1.0f - share * variance;
    kept += gain * gain;
    return c.noisy * share;
  } else {
    const auto signal = c.noisy * c.noisy > kThreshold * kThreshold * variance;
    kept += signal ? T{} + 1.0f : T{};
    return signal ? T{} : c.noisy * (1.0f / variance);
  }
}

// The Haar transform of N values `Stride` apart. Leaves what each difference sheds; returns the
// sum.
template <bool Wiener, int N, int Stride, class T>
BM4D_INLINE Coefficient<T> haar_shed(T* noisy, const T* pilot, T& kept) {
  if constexpr (N == 1) {
    return {*noisy, Wiener ? *pilot : T{}};
  } else {
    constexpr int half = N / 2 * Stride;
    const auto a = haar_shed<Wiener, N / 2, Stride>(noisy, pilot, kept);
    const auto b = haar_shed<Wiener, N / 2, Stride>(noisy + half, pilot + half, kept);
    noisy[half] = shed<Wiener, T>({a.noisy - b.noisy, a.pilot - b.pilot}, kVoxels * N, kept);
    return {a.noisy + b.noisy, a.pilot + b.pilot};
  }
}

template <int N, int Stride, class T>
BM4D_INLINE void haar_back(T* values, T sum) {
  if constexpr (N == 1) {
    *values = sum;
  } else {
    constexpr int half = N / 2 * Stride;
    const T difference = values[half];
    haar_back<N / 2, Stride>(values, sum + difference);
    haar_back<N / 2, Stride>(values + half, sum - difference);
  }
}

// Replace one DCT coefficient of each of a group's `size` blocks by its noise, and return the
// variance kept. `is_mean` is 1 for the blocks' means and else 0: a group keeps its mean, so that
// no level is biased.
template <bool Wiener, int Stride, int N = kGroup, class T>
BM4D_INLINE T shed_across(T* noisy, const T* pilot, int size, T is_mean) {
  if constexpr (N > 1) {
    if (size < N) return shed_across<Wiener, Stride, N / 2>(noisy, pilot, size, is_mean);
  }
  T kept{}, kept_of_sum{};
  const auto sum = haar_shed<Wiener, N, Stride>(noisy, pilot, kept);
  const T noise = shed<Wiener>(sum, kVoxels * N, kept_of_sum);
  haar_back<N, Stride>(noisy, noise * (1.0f - is_mean));
  return kept + kept_of_sum * (1.0f - is_mean) + is_mean;
}

// A voxel less the weighted mean of its noise. One that no group reached has sums of zero.
BM4D_INLINE float estimate(float noisy, float noise, float weight, float sigma) {
  return noisy - sigma * (noise / (weight + 1e-30f));
}

}  // namespace bm4d
