// Vectors as wide as the instruction set being compiled. Only *_simd.cpp files include this.
//
// They are the compiler's own, so arithmetic, comparison, `?:` and `[]` work, with scalars too.
#pragma once

#include <cstdint>
#include <cstring>
#include <memory>
#include <new>

#ifdef __AVX2__
#include <immintrin.h>
#endif

#include "parallel.h"

#define MPF_INLINED __attribute__((always_inline))
#define MPF_INLINE inline MPF_INLINED
// A hot loop in a function of its own has all the registers.
#define MPF_APART __attribute__((noinline))
#define MPF_UNROLL _Pragma("GCC unroll 16")

namespace mpf::MPF_ISA {

// A test may set the width, to run the logic of a processor that it lacks.
#if defined(MPF_LANES)
#elif defined(__AVX512F__)
#define MPF_LANES 16
#elif defined(__AVX2__)
#define MPF_LANES 8
#else
#define MPF_LANES 4
#endif

constexpr int kLanes = MPF_LANES;
using Vec = float __attribute__((vector_size(4 * kLanes)));
using Ints = std::int32_t __attribute__((vector_size(4 * kLanes)));
// Clang lowers the alignment of a typedef, but not of a `using`.
typedef float Quad __attribute__((vector_size(16), aligned(4)));

MPF_INLINE Vec splat(float value) { return value - Vec{}; }
MPF_INLINE Vec to_floats(Ints value) { return __builtin_convertvector(value, Vec); }
MPF_INLINE Ints truncate(Vec value) { return __builtin_convertvector(value, Ints); }

// Each gives `b` where `a` is NaN.
MPF_INLINE Vec min(Vec a, Vec b) {
#ifdef __AVX512F__
  return _mm512_maskz_min_ps(0xffff, a, b);
#elif MPF_LANES == 8
  return _mm256_min_ps(a, b);
#else
  return a < b ? a : b;
#endif
}

MPF_INLINE Vec max(Vec a, Vec b) {
#ifdef __AVX512F__
  return _mm512_maskz_max_ps(0xffff, a, b);
#elif MPF_LANES == 8
  return _mm256_max_ps(a, b);
#else
  return a > b ? a : b;
#endif
}

// 0, 1, 2, ...
MPF_INLINE Ints lane_numbers() {
  constexpr std::int32_t numbers[] = {0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15};
  Ints lanes;
  std::memcpy(&lanes, numbers, sizeof lanes);
  return lanes;
}

// No address needs to be aligned.
typedef float UnalignedVec __attribute__((vector_size(4 * kLanes), aligned(4)));
MPF_INLINE Vec load(const float* from) { return *reinterpret_cast<const UnalignedVec*>(from); }
MPF_INLINE void store(float* to, Vec value) { *reinterpret_cast<UnalignedVec*>(to) = value; }

MPF_INLINE Quad load_quad(const float* from) { return *reinterpret_cast<const Quad*>(from); }
MPF_INLINE void store_quad(float* to, Quad value) { *reinterpret_cast<Quad*>(to) = value; }

// Keeps the compiler from loading a value again for each use.
MPF_INLINE Vec in_register(Vec value) {
#ifdef __AVX2__
  asm("" : "+v"(value));
#endif
  return value;
}

// The first `count` lanes, 0 to kLanes, and zeros. No other memory is touched.
MPF_INLINE Vec load_first(const float* from, int count) {
  if (__builtin_constant_p(count) && count == kLanes) return load(from);
#ifdef __AVX512F__
  return _mm512_maskz_loadu_ps(__mmask16((1u << count) - 1), from);
#elif MPF_LANES == 8
  return _mm256_maskload_ps(from, __m256i(lane_numbers() < count));
#else
  if (count == kLanes) return load(from);
  Vec value{};
  for (int lane = 0; lane < count; ++lane) value[lane] = from[lane];
  return value;
#endif
}

MPF_INLINE Ints load_first(const std::uint8_t* from, int count) {
#ifdef __AVX512F__
  return Ints(_mm512_maskz_cvtepu8_epi32(0xffff, _mm_maskz_loadu_epi8((1u << count) - 1, from)));
#else
#if MPF_LANES == 8
  if (count == kLanes) return Ints(_mm256_cvtepu8_epi32(_mm_loadu_si64(from)));
#endif
  Ints value{};
  for (int lane = 0; lane < count; ++lane) value[lane] = from[lane];
  return value;
#endif
}

MPF_INLINE void store_first(float* to, Vec value, int count) {
#ifdef __AVX512F__
  _mm512_mask_storeu_ps(to, __mmask16((1u << count) - 1), value);
#else
  if (count == kLanes) return store(to, value);
  // In pieces, since AMD's masked stores are slow.
  float lanes[kLanes];
  const float* from = lanes;
  store(lanes, value);
  MPF_UNROLL
  for (int piece = kLanes / 2; piece > 0; piece /= 2) {
    if (count & piece) std::memcpy(to, from, piece * sizeof(float)), to += piece, from += piece;
  }
#endif
}

// How many lanes lie between `begin` and `end`.
MPF_INLINE int lanes_between(Index begin, Index end) {
  return int(std::clamp<Index>(end - begin, 0, kLanes));
}

typedef std::int32_t UnalignedInts __attribute__((vector_size(4 * kLanes), aligned(4)));
MPF_INLINE Ints load(const std::int32_t* from) {
  return *reinterpret_cast<const UnalignedInts*>(from);
}
MPF_INLINE void store(std::int32_t* to, Ints value) {
  *reinterpret_cast<UnalignedInts*>(to) = value;
}

MPF_INLINE Ints min(Ints a, Ints b) { return a < b ? a : b; }
MPF_INLINE Ints max(Ints a, Ints b) { return a > b ? a : b; }
MPF_INLINE Vec abs(Vec value) { return Vec(Ints(value) & 0x7fffffff); }
// `value` in the lanes where a comparison holds, and zero in the others.
MPF_INLINE Vec only(Ints holds, Vec value) { return Vec(holds & Ints(value)); }
MPF_INLINE Vec sqrt(Vec value) {
#ifdef __AVX512F__
  return _mm512_maskz_sqrt_ps(0xffff, value);
#elif MPF_LANES == 8
  return _mm256_sqrt_ps(value);
#else
  for (int lane = 0; lane < kLanes; ++lane) value[lane] = __builtin_sqrtf(value[lane]);
  return value;
#endif
}
// Of values that are not negative.
MPF_INLINE Vec round_down(Vec value) {
#if MPF_LANES == 8
  return _mm256_floor_ps(value);
#else
  return to_floats(truncate(value));
#endif
}
MPF_INLINE Vec clamp(Vec value, float low, float high) {
  return min(max(value, splat(low)), splat(high));
}

// The vector whose quads are `quad(0)`, `quad(1)`, ...
template <class Make>
MPF_INLINE Vec join_quads(Make quad) {
#ifdef __AVX512F__
  const __m512 low = _mm512_insertf32x4(_mm512_maskz_broadcast_f32x4(0xffff, quad(0)), quad(1), 1);
  return _mm512_insertf32x4(_mm512_insertf32x4(low, quad(2), 2), quad(3), 3);
#elif MPF_LANES == 8
  return _mm256_set_m128(quad(1), quad(0));
#else
  Vec value;
  for (int q = 0; q < kLanes / 4; ++q) {
    const Quad part = quad(q);
    std::memcpy(reinterpret_cast<char*>(&value) + q * sizeof part, &part, sizeof part);
  }
  return value;
#endif
}

MPF_INLINE Quad quad_of(Vec value, int q) {
  return Quad{value[4 * q], value[4 * q + 1], value[4 * q + 2], value[4 * q + 3]};
}

// Store quad q of `value` at `place(q)`.
template <class Place>
MPF_INLINE void split_quads(Vec value, Place place) {
  MPF_UNROLL
  for (int q = 0; q < kLanes / 4; ++q) store_quad(place(q), quad_of(value, q));
}

// One bit for each lane of a comparison.
MPF_INLINE unsigned lane_bits(Ints mask) {
#if MPF_LANES == 16 && defined(__AVX512F__)
  return _mm512_movepi32_mask(__m512i(mask));
#elif MPF_LANES == 8 && defined(__AVX2__)
  return unsigned(_mm256_movemask_ps(__m256(mask)));
#else
  unsigned bits = 0;
  for (int lane = 0; lane < kLanes; ++lane) bits |= unsigned(mask[lane]) & 1u << lane;
  return bits;
#endif
}

MPF_INLINE bool any(Ints flags) {
#ifdef __AVX512F__
  return _mm512_test_epi32_mask(__m512i(flags), __m512i(flags));
#elif MPF_LANES == 8
  return !_mm256_testz_si256(__m256i(flags), __m256i(flags));
#else
  std::int32_t found = 0;
  for (int lane = 0; lane < kLanes; ++lane) found |= flags[lane];
  return found;
#endif
}

MPF_INLINE float sum(Vec value) {
  float total = 0;
  for (int lane = 0; lane < kLanes; ++lane) total += value[lane];
  return total;
}

MPF_INLINE float largest(Vec value) {
  Quad quads[kLanes / 4];
  std::memcpy(quads, &value, sizeof value);
  Quad most = quads[0];
  for (int k = 1; k < kLanes / 4; ++k) most = most > quads[k] ? most : quads[k];
  return std::max(std::max(most[0], most[1]), std::max(most[2], most[3]));
}

// Ask for memory `bytes` past `from`. It need not exist.
MPF_INLINE void prefetch(const void* from, std::uintptr_t bytes) {
  __builtin_prefetch(reinterpret_cast<const void*>(std::uintptr_t(from) + bytes), 0, 2);
}

constexpr int kLineFloats = 16;

// Ask for `array[at]`, which need not exist, in the first cache.
MPF_INLINE void prefetch_near(const float* array, Index at) {
  __builtin_prefetch(reinterpret_cast<const void*>(std::uintptr_t(array) + at * sizeof(float)));
}

// Ask for the `count` floats from `array[at]` on.
MPF_INLINE void prefetch_row(const float* array, Index at, int count) {
  for (int x = 0; x < count; x += kLineFloats) prefetch(array, (at + x) * sizeof(float));
  prefetch(array, (at + count - 1) * sizeof(float));
}

// Zeroed memory that starts on a cache line.
template <class T>
class Buffer {
 public:
  explicit Buffer(Index size)
      : bytes_(new char[std::size_t(size) * sizeof(T) + kLine]()),
        data_(reinterpret_cast<T*>(bytes_.get() + -std::uintptr_t(bytes_.get()) % kLine)) {}
  T* data() const { return data_; }
  T& operator[](Index index) const { return data_[index]; }

 private:
  static constexpr std::size_t kLine = 64;
  std::unique_ptr<char[]> bytes_;
  T* data_;
};

// Scratch whose size is not known beforehand.
template <class T>
class Scratch {
 public:
  // At least `size` values: zeros, or whatever was left in them.
  MPF_INLINE T* reserve(Index size) {
    if (__builtin_expect(size > size_, 0)) buffer_ = Buffer<T>(size_ = size + size / 4);
    return buffer_.data();
  }

 private:
  Index size_ = 0;
  Buffer<T> buffer_{0};
};

}  // namespace mpf::MPF_ISA
