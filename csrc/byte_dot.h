// The processors' dot products of bytes. Each adds to a lane the products of its four bytes.
//
// A weight is stored as its code plus kOffset, since x86 wants one side unsigned. The newer
// instructions are spelled out, so that one build serves processors with and without them.
#pragma once
#include "simd.h"

#if defined(__AVX2__)
#if defined(__AVX512F__) || __GNUC__ >= 11 || __clang_major__ >= 12
#define AZ_HAS_WHOLE_DOT
#endif
#include <cpuid.h>

// Sums pairs in 16 bits first. They would saturate if the weights had more than 7 bits.
struct PairedDot {
  static constexpr int kLevels = 63, kOffset = 64;
  static AZ_INLINE vi add(vi sums, vi weights, vi x) {
#if defined(__AVX512F__)
    const __m512i pairs = _mm512_maddubs_epi16((__m512i)weights, (__m512i)x);
    sums += (vi)_mm512_madd_epi16(pairs, _mm512_set1_epi16(1));
#else
    const __m256i pairs = _mm256_maddubs_epi16((__m256i)weights, (__m256i)x);
    sums += (vi)_mm256_madd_epi16(pairs, _mm256_set1_epi16(1));
#endif
    asm("" : "+v"(sums));  // or the compiler puts off the additions, and runs out of registers
    return sums;
  }
};

// VNNI.
struct WholeDot {
  static constexpr int kLevels = 127, kOffset = 128;
  static AZ_INLINE vi add(vi sums, vi weights, vi x) {
#if defined(__AVX512F__)
    asm("vpdpbusd %2, %1, %0" : "+v"(sums) : "v"(weights), "v"(x));
#else
    asm("%{vex%} vpdpbusd %2, %1, %0" : "+x"(sums) : "x"(weights), "x"(x));
#endif
    return sums;
  }
};

inline bool runs_whole_dot() {
  unsigned a = 0, b = 0, c = 0, d = 0;
  __get_cpuid_count(7, kVec == 16 ? 0 : 1, &a, &b, &c, &d);
  return kVec == 16 ? c >> 11 & 1 : a >> 4 & 1;
}

#elif defined(__aarch64__)
#define AZ_HAS_WHOLE_DOT
#if defined(__linux__)
#include <sys/auxv.h>
#elif defined(__APPLE__)
#include <sys/sysctl.h>
#elif defined(_WIN32)
extern "C" __declspec(dllimport) int IsProcessorFeaturePresent(unsigned long);
#endif

#if defined(__clang__)
#define AZ_WITH(extension) ".arch_extension " extension "\n "
#else
#define AZ_WITH(extension) ".arch armv8.2-a+dotprod+i8mm\n "
#endif

struct WholeDot {
  static constexpr int kLevels = 127, kOffset = 0;
  static AZ_INLINE vi add(vi sums, vi weights, vi x) {
    asm(AZ_WITH("dotprod") "sdot %0.4s, %1.16b, %2.16b" : "+w"(sums) : "w"(weights), "w"(x));
    return sums;
  }
};

inline bool runs_whole_dot() {
#if defined(__ARM_FEATURE_DOTPROD)
  return true;
#elif defined(__linux__)
  return getauxval(AT_HWCAP) >> 20 & 1;
#elif defined(_WIN32)
  return IsProcessorFeaturePresent(43);  // PF_ARM_V82_DP_INSTRUCTIONS_AVAILABLE
#else
  return false;
#endif
}

// Two rows by two columns, of eight terms each. The lanes are those four sums, row by row.
struct MatrixDot : WholeDot {
  static AZ_INLINE vi add_square(vi sums, vi rows, vi columns) {
    asm(AZ_WITH("i8mm") "smmla %0.4s, %1.16b, %2.16b" : "+w"(sums) : "w"(rows), "w"(columns));
    return sums;
  }
};

inline bool runs_matrix_dot() {
#if defined(__linux__)
  return getauxval(AT_HWCAP2) >> 13 & 1;
#elif defined(__APPLE__)
  int has = 0;
  size_t size = sizeof has;
  return sysctlbyname("hw.optional.arm.FEAT_I8MM", &has, &size, nullptr, 0) == 0 && has;
#elif defined(_WIN32)
  return IsProcessorFeaturePresent(66);  // PF_ARM_V82_I8MM_INSTRUCTIONS_AVAILABLE
#else
  return false;
#endif
}
#endif
