// Noise stream 1 (docs/noise.md), for the CPU kernel (U and F are vectors) and the CUDA kernel
// (they are scalars). Every float operation here is correctly rounded, so the stream is the same
// bit for bit everywhere, provided that the compiler does not fuse a multiply and an add.
#pragma once
#include <cstdint>
#include <cstring>

#include "api.h"

#if defined(__CUDACC__)
#define AZ_NOISE __host__ __device__ __forceinline__
#define AZ_ROUNDS
AZ_NOISE float as_float(uint32_t x) { float f; memcpy(&f, &x, 4); return f; }
AZ_NOISE uint32_t as_bits(float f) { uint32_t x; memcpy(&x, &f, 4); return x; }
AZ_NOISE float signed_to_float(uint32_t x) { return float(int32_t(x)); }
AZ_NOISE float square_root(float x) { return sqrtf(x); }
AZ_NOISE void multiply_wide(uint32_t a, uint32_t b, uint32_t& high, uint32_t& low) {
  high = uint32_t(uint64_t(a) * b >> 32);
  low = a * b;
}
#else
#include "simd.h"
#define AZ_NOISE AZ_INLINE
#define AZ_ROUNDS AZ_UNROLL
#endif

// Philox4x32-10 (Salmon et al., 2011), in place on the counter.
template <class U>
AZ_NOISE void philox(U (&c)[4], uint64_t seed) {
  uint32_t k0 = uint32_t(seed), k1 = uint32_t(seed >> 32);
  AZ_ROUNDS for (int round = 0; round < 10; ++round) {
    U high0, low0, high1, low1;
    multiply_wide(c[0], 0xD2511F53u, high0, low0);
    multiply_wide(c[2], 0xCD9E8D57u, high1, low1);
    c[0] = high1 ^ c[1] ^ k0;
    c[1] = low1;
    c[2] = high0 ^ c[3] ^ k1;
    c[3] = low0;
    k0 += 0x9E3779B9u;
    k1 += 0xBB67AE85u;
  }
}

// Two standard normals from two random words.
template <class U, class F>
AZ_NOISE void box_muller(U a, U b, F& z0, F& z1) {
  // u = n / 2^24 = (1 + f) 2^e, with 1 + f between sqrt(1/2) and sqrt(2)
  U bits = as_bits(signed_to_float((a >> 8) + 1u)) + 0x004AFB0Du;
  F e = signed_to_float((bits >> 23) - 151u);
  F f = as_float((bits & 0x007FFFFFu) + 0x3F3504F3u) - 1.0f;
  F p = (((f * -0.17066626f + 0.28538516f) * f + -0.29954803f) * f + 0.33155987f) * f;
  p = ((((p + -0.39911866f) * f + 0.50002706f) * f + -0.66668385f) * f + 0.99999994f) * f + -2.0f;
  F radius = square_root(p * f + e * -1.3862944f);
  // The angle is t pi / 2 with t in (-1, 1); the lowest bit picks the half of the circle.
  F t = signed_to_float(((b >> 7) | 1u) - 0x01000000u) * 5.9604645e-08f, s = t * t;
  F sin = (((s * 0.0001516717f + -0.0046741436f) * s + 0.07968992f) * s + -0.6459638f) * s;
  F cos = (((s * 0.0008581345f + -0.020810515f) * s + 0.25365067f) * s + -1.2336982f) * s;
  z0 = as_float(as_bits(radius * (cos + 0.99999994f)) ^ (b << 31));
  z1 = radius * ((sin + 1.5707964f) * t);
}

// The noise of elements 4 * quad to 4 * quad + 3 of a tensor.
template <class U, class F>
AZ_NOISE void normals(uint64_t seed, uint32_t step, uint32_t query, uint32_t tensor, U quad,
                      F (&z)[4]) {
  U c[4] = {quad, U{} + tensor, U{} + query, U{} + step};
  philox(c, seed);
  box_muller(c[0], c[1], z[0], z[1]);
  box_muller(c[2], c[3], z[2], z[3]);
}

// `value` rounded up or down to a type with `dropped` fewer bits, with no bias. The low bits of
// the step that led to it are as good as random, and are the same on every backend.
template <class F>
AZ_NOISE F round_stochastically(F value, F step, int dropped) {
  const auto random = as_bits(step) * 0x9E3779B1u >> (32 - dropped);
  return as_float((as_bits(value) + random) >> dropped << dropped);
}

AZ_NOISE int dropped_bits(const AzNoise& a) {
  return !a.stochastic || a.dtype == AZ_F32 ? 0 : a.dtype == AZ_BF16 ? 16 : 13;
}

// The query that a lane starts from: the second half of the lanes repeats the first half's.
AZ_NOISE uint32_t lane_query(int64_t query, int64_t lane, int64_t lanes) {
  return uint32_t(query + lane % ((lanes + 1) / 2));
}

AZ_NOISE bool all_finite(const float* values, int64_t count) {
  bool finite = true;
  for (int64_t i = 0; i < count; ++i) finite &= values[i] - values[i] == 0.0f;
  return finite;
}
