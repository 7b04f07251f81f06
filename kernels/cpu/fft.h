// A complex FFT of one signal in each lane, for lengths whose factors are 2, 3 and 5.
//
// It serves convolutions, so the spectrum stays in the scrambled order in which it falls.
#pragma once

#include <cmath>
#include <vector>

#include "simd.h"

namespace mpf::MPF_ISA {

struct Complex {
  Vec re, im;
};

MPF_INLINE Complex operator+(Complex a, Complex b) { return {a.re + b.re, a.im + b.im}; }
MPF_INLINE Complex operator-(Complex a, Complex b) { return {a.re - b.re, a.im - b.im}; }
template <class Real>
MPF_INLINE Complex operator*(Real scale, Complex a) {
  return {scale * a.re, scale * a.im};
}

class Fft {
 public:
  explicit Fft(Index size) : size_(size), frequencies_(size) {
    Index span = size;
    for (const int radix : {4, 2, 3, 5}) {
      for (; span % radix == 0; span /= radix) {
        const Index stride = span / radix;
        stages_.push_back({radix, stride, Index(twiddles_.size())});
        for (Index k = 0; k < stride; ++k) {
          for (int j = 1; j < radix; ++j) {
            const double angle = -2 * M_PI * j * k / span;
            twiddles_.push_back({float(std::cos(angle)), float(std::sin(angle))});
          }
        }
        for (Index at = 0; at < size; ++at) frequencies_[at] += at % span / stride * (size / span);
      }
    }
  }

  Index size() const { return size_; }
  // The frequency that `forward` leaves at `at`.
  Index frequency(Index at) const { return frequencies_[at]; }

  void forward(Complex* data) const {
    for (const Stage& stage : stages_) run<false>(stage, data);
  }

  // Undoes `forward`, but for a factor of the size.
  void inverse(Complex* data) const {
    for (auto stage = stages_.rbegin(); stage != stages_.rend(); ++stage) run<true>(*stage, data);
  }

 private:
  struct Stage {
    int radix;
    Index stride, twiddles;
  };
  struct Twiddle {
    float cos, sin;
  };

  template <bool Inverse>
  static MPF_INLINE Complex quarter_turn(Complex a) {
    return Inverse ? Complex{-a.im, a.re} : Complex{a.im, -a.re};
  }

  template <int Radix, bool Inverse>
  static MPF_INLINE void butterfly(Complex (&v)[Radix]) {
    const Complex first = v[0];
    if constexpr (Radix == 2) {
      v[0] = first + v[1], v[1] = first - v[1];
    } else if constexpr (Radix == 3) {
      const Complex sum = v[1] + v[2], even = first - 0.5f * sum;
      const Complex odd = 0.86602540378f * quarter_turn<Inverse>(v[1] - v[2]);
      v[0] = first + sum, v[1] = even + odd, v[2] = even - odd;
    } else if constexpr (Radix == 4) {
      const Complex a = first + v[2], b = first - v[2];
      const Complex c = v[1] + v[3], d = quarter_turn<Inverse>(v[1] - v[3]);
      v[0] = a + c, v[1] = b + d, v[2] = a - c, v[3] = b - d;
    } else {
      constexpr float cos1 = 0.30901699437f, cos2 = -0.80901699437f;
      constexpr float sin1 = 0.95105651630f, sin2 = 0.58778525229f;
      const Complex a = v[1] + v[4], b = v[2] + v[3];
      const Complex c = quarter_turn<Inverse>(v[1] - v[4]), d = quarter_turn<Inverse>(v[2] - v[3]);
      const Complex even1 = first + cos1 * a + cos2 * b, odd1 = sin1 * c + sin2 * d;
      const Complex even2 = first + cos2 * a + cos1 * b, odd2 = sin2 * c - sin1 * d;
      v[0] = first + a + b;
      v[1] = even1 + odd1, v[2] = even2 + odd2, v[3] = even2 - odd2, v[4] = even1 - odd1;
    }
  }

  template <int Radix, bool Inverse>
  void pass(const Stage& stage, Complex* data) const {
    const Index stride = stage.stride;
    for (Complex *group = data, *end = data + size_; group < end; group += Radix * stride) {
      const Twiddle* twiddle = twiddles_.data() + stage.twiddles;
      for (Index k = 0; k < stride; ++k, twiddle += Radix - 1) {
        Complex v[Radix];
        MPF_UNROLL
        for (int j = 0; j < Radix; ++j) v[j] = {group[k + j * stride].re, group[k + j * stride].im};
        if (!Inverse) butterfly<Radix, Inverse>(v);
        MPF_UNROLL
        for (int j = 1; j < Radix; ++j) {
          const float cos = twiddle[j - 1].cos, sin = twiddle[j - 1].sin;
          v[j] = Inverse ? Complex{cos * v[j].re + sin * v[j].im, cos * v[j].im - sin * v[j].re}
                         : Complex{cos * v[j].re - sin * v[j].im, cos * v[j].im + sin * v[j].re};
        }
        if (Inverse) butterfly<Radix, Inverse>(v);
        MPF_UNROLL
        for (int j = 0; j < Radix; ++j) {
          group[k + j * stride].re = v[j].re;
          group[k + j * stride].im = v[j].im;
        }
      }
    }
  }

  template <bool Inverse>
  void run(const Stage& stage, Complex* data) const {
    switch (stage.radix) {
      case 2:
        return pass<2, Inverse>(stage, data);
      case 3:
        return pass<3, Inverse>(stage, data);
      case 4:
        return pass<4, Inverse>(stage, data);
      default:
        return pass<5, Inverse>(stage, data);
    }
  }

  Index size_;
  std::vector<Index> frequencies_;
  std::vector<Stage> stages_;
  std::vector<Twiddle> twiddles_;
};

}  // namespace mpf::MPF_ISA
