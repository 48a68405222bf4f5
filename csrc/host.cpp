// What the loader asks before it picks a build.
#include "api.h"

#if defined(__x86_64__)
#include <cpuid.h>
#endif

AZ_EXPORT int64_t az_abi() { return AZ_ABI; }

// 2 if this processor can run the AVX-512 build, 1 for the AVX2 build, or else 0.
AZ_EXPORT int64_t az_level() {
#if defined(__x86_64__)
  const auto has = [](unsigned bits, unsigned wanted) { return (bits & wanted) == wanted; };
  unsigned a = 0, b = 0, c = 0, d = 0, saved;  // the last: which registers the system saves
  __get_cpuid(1, &a, &b, &c, &d);
  if (!has(c, bit_OSXSAVE | bit_FMA | bit_F16C) || !__get_cpuid_count(7, 0, &a, &b, &c, &d)) return 0;
  asm("xgetbv" : "=a"(saved), "=d"(d) : "c"(0));
  if (!has(b, bit_AVX2) || !has(saved, 0x06)) return 0;
  return 1 + (has(b, bit_AVX512F | bit_AVX512BW | bit_AVX512VL | bit_AVX512DQ) && has(saved, 0xe0));
#else
  return 0;
#endif
}
