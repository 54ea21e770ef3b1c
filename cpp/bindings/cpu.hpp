// What this processor can run. The build asks too, so this needs no other header of ours.
#pragma once

#if defined(_MSC_VER) && defined(_M_X64)
#include <intrin.h>

#include <array>
#endif

namespace arpanel::python {

inline bool cpu_has_avx2() {
#if defined(__x86_64__) && defined(__GNUC__) && !defined(_MSC_VER)
  return __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
#elif defined(_MSC_VER) && defined(_M_X64)
  std::array<int, 4> basic{};
  std::array<int, 4> extended{};
  __cpuid(basic.data(), 0);
  if (basic[0] < 7) return false;
  __cpuid(basic.data(), 1);
  __cpuidex(extended.data(), 7, 0);
  constexpr int kFmaXsaveAvx = (1 << 12) | (1 << 27) | (1 << 28);
  return (basic[2] & kFmaXsaveAvx) == kFmaXsaveAvx && (extended[1] & (1 << 5)) != 0 &&
         (_xgetbv(0) & 6) == 6;
#else
  return false;
#endif
}

}  // namespace arpanel::python
