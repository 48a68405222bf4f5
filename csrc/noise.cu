// The noise kernel of noise.cpp, for NVIDIA GPUs that have no Triton. Build with --fmad=false.
#include <cuda_bf16.h>
#include <cuda_fp16.h>
#include <cuda_runtime.h>

#include "api.h"
#include "philox.h"

constexpr int kThreads = 256;

// One thread's share of one chunk. It also compiles for the host, where the tests run it.
template <class T>
AZ_NOISE void add_noise(const AzNoise& a, int64_t block, int64_t lane, int thread) {
  const AzChunk chunk = a.chunks[block];
  T* own = static_cast<T*>(chunk.address);
  const T* source = a.source ? static_cast<const T*>(a.source) + chunk.flat : own;
  T* out = a.out ? static_cast<T*>(a.out) + lane * a.lane_stride + chunk.flat : own;
  const float* coefficients = a.coefficients + lane * a.terms;
  const int64_t terms = all_finite(coefficients, a.terms) ? a.terms : 0;
  const uint32_t query = lane_query(a.query, lane, a.lanes);
  const int dropped = dropped_bits(a);
  const float shrink = -float(a.decay);
  for (int64_t at = 4 * thread; at < chunk.count; at += 4 * kThreads) {
    float delta[4] = {};
    for (int64_t term = 0; term < terms; ++term) {
      float z[4];
      normals(a.seed, a.step, query + term, chunk.tensor, uint32_t((chunk.first + at) / 4), z);
      for (int i = 0; i < 4; ++i) delta[i] += coefficients[term] * z[i];
    }
    for (int i = 0; i < 4; ++i) {
      if (at + i >= chunk.count) break;
      const T old = source[at + i];
      const float w = float(old), step = shrink != 0 ? delta[i] + shrink * w : delta[i];
      const float next = dropped ? round_stochastically(w + step, step, dropped) : w + step;
      const bool moves = terms && (!chunk.mask || (chunk.mask[at / 32] >> (at % 32 + i) & 1));
      out[at + i] = moves ? T(next) : old;
    }
  }
}

template <class T>
__global__ void __launch_bounds__(kThreads) noise_kernel(const AzNoise a) {
  add_noise<T>(a, blockIdx.x, blockIdx.y, threadIdx.x);
}

AZ_EXPORT int64_t az_abi() { return AZ_ABI; }

// Launches on the current device. Returns null, or the CUDA error as text.
AZ_EXPORT const char* az_noise_cuda(const AzNoise* a, void* stream) {
  const dim3 grid(a->n_chunks, a->lanes);
  const auto kernel = a->dtype == AZ_F32    ? noise_kernel<float>
                      : a->dtype == AZ_BF16 ? noise_kernel<__nv_bfloat16>
                                            : noise_kernel<__half>;
  kernel<<<grid, kThreads, 0, static_cast<cudaStream_t>(stream)>>>(*a);
  const cudaError_t error = cudaGetLastError();
  return error == cudaSuccess ? nullptr : cudaGetErrorString(error);
}
