// What the loader asks before it picks a build.
#include "api.h"

AZ_EXPORT int64_t az_abi() { return AZ_ABI; }

// 2 if this processor can run the AVX-512 build, 1 for the AVX2 build, or else 0.
AZ_EXPORT int64_t az_level() {
#if defined(__x86_64__)
  if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma")) return 0;
  const bool avx512 = __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512bw") &&
                      __builtin_cpu_supports("avx512vl") && __builtin_cpu_supports("avx512dq");
  return avx512 ? 2 : 1;
#else
  return 0;
#endif
}
