// Elementary functions of whole vectors, to about float precision.
#pragma once

#include "simd.h"

namespace mpf::MPF_ISA {

constexpr float kLog2 = 0.69314718f;

// e to the power of -`depth`, which is clamped so that the result is a normal float.
MPF_INLINE Vec exp_minus(Vec depth) {
  const Vec octaves = clamp(depth, -40, 80) * (-1 / kLog2);
  const Ints whole = truncate(octaves + 127.5f);
  const Vec r = (octaves - to_floats(whole - 127)) * kLog2;
  const Vec tail = 1 / 6.f + r * (1 / 24.f + r * (1 / 120.f + r * (1 / 720.f)));
  return (1 + r * (1 + r * (0.5f + r * tail))) * Vec(whole << 23);
}

// For positive, normal values.
MPF_INLINE Vec log(Vec value) {
  constexpr std::int32_t kRootHalf = 0x3f3504f3;
  const Ints octaves = (Ints(value) - kRootHalf) >> 23;
  const Vec near_one = Vec(Ints(value) - (octaves << 23));
  const Vec s = (near_one - 1) / (near_one + 1), q = s * s;
  return to_floats(octaves) * kLog2 + s * (2 + q * (2 / 3.f + q * (2 / 5.f + q * (2 / 7.f))));
}

}  // namespace mpf::MPF_ISA
