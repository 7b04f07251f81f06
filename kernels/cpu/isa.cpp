#include "isa.h"

#include <algorithm>
#include <atomic>
#include <stdexcept>

namespace mpf {
namespace {

constexpr const char* kNames[] = {"portable", "avx2", "avx512"};

Isa widest_isa() {
#ifdef MPF_X86
  __builtin_cpu_init();
  if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma")) return Isa::portable;
  const bool wide = __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
                    __builtin_cpu_supports("avx512bw") && __builtin_cpu_supports("avx512vl");
  return wide ? Isa::avx512 : Isa::avx2;
#else
  return Isa::portable;
#endif
}

std::atomic<Isa> chosen{widest_isa()};

}  // namespace

Isa current_isa() { return chosen; }

std::string isa_name() { return kNames[int(current_isa())]; }

std::vector<std::string> supported_isas() { return {kNames, kNames + int(widest_isa()) + 1}; }

void set_isa(const std::string& name) {
  const auto names = supported_isas();
  const auto found = std::find(names.begin(), names.end(), name);
  if (found == names.end()) throw std::invalid_argument("This processor cannot run " + name + ".");
  chosen = Isa(found - names.begin());
}

}  // namespace mpf
