// The choice of instruction set, made at run time.
//
// A kernel is declared with MPF_KERNEL inside namespace mpf, defined in a *_simd.cpp file inside
// namespace mpf::MPF_ISA, and called as MPF_DISPATCH(name)(arguments). A *_simd.cpp file must hold
// no global whose constructor runs at load time, since it would run on any processor.
#pragma once

#include <string>
#include <vector>

namespace mpf {

enum class Isa { portable, avx2, avx512 };

Isa current_isa();
std::string isa_name();
// The sets that this processor runs, from the plainest to the widest.
std::vector<std::string> supported_isas();
void set_isa(const std::string& name);

}  // namespace mpf

#define MPF_KERNEL(...) \
  namespace portable {  \
  __VA_ARGS__;          \
  }                     \
  namespace avx2 {      \
  __VA_ARGS__;          \
  }                     \
  namespace avx512 {    \
  __VA_ARGS__;          \
  }

#ifdef MPF_X86
#define MPF_DISPATCH(name)                                          \
  (::mpf::current_isa() == ::mpf::Isa::avx512 ? ::mpf::avx512::name \
   : ::mpf::current_isa() == ::mpf::Isa::avx2 ? ::mpf::avx2::name   \
                                              : ::mpf::portable::name)
#else
#define MPF_DISPATCH(name) (::mpf::portable::name)
#endif
