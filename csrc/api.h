// The C ABI of the native kernels. adazeta/ops/structs.py mirrors these structs, so a change
// here is a change there and a new AZ_ABI.
#pragma once
#include <cstdint>

#define AZ_ABI 9
#define AZ_MOST_LORAS 3
#define AZ_MOST_MATRICES 3
#if defined(_WIN32)
#define AZ_EXPORT extern "C" __declspec(dllexport)
#else
#define AZ_EXPORT extern "C" __attribute__((visibility("default")))
#endif

enum : int64_t { AZ_F32 = 0, AZ_BF16 = 1, AZ_F16 = 2 };
enum : int64_t { AZ_COPY = 0, AZ_RMS_NORM = 1, AZ_SWIGLU = 2, AZ_GEGLU = 3, AZ_ADD = 4, AZ_GELU = 5 };
// In the order of RUN_BYTES in kernels/layout.py. A format of plain floats is AZ_FLOATS + its type.
enum : int64_t {
  AZ_INT8, AZ_TABLE4, AZ_Q4_0, AZ_Q4_1, AZ_Q5_0, AZ_Q5_1, AZ_Q8_0, AZ_Q2_K, AZ_Q3_K, AZ_Q4_K, AZ_Q5_K, AZ_Q6_K,
  AZ_IQ2_XXS, AZ_IQ2_XS, AZ_IQ3_XXS, AZ_IQ1_S, AZ_IQ4_NL, AZ_IQ3_S, AZ_IQ2_S, AZ_IQ4_XS, AZ_IQ1_M,
  AZ_TQ1_0, AZ_TQ2_0, AZ_MXFP4, AZ_NVFP4, AZ_Q1_0, AZ_Q2_0, AZ_FLOATS
};

// See Rows in kernels/layout.py.
struct AzRows {
  void* data;
  float* scale;
  const float* bias;
  int64_t count, width, dtype, paired;
};

// One row of the chunk table; see TensorTable in kernels/layout.py.
struct AzChunk {
  void* address;
  int64_t count, tensor, first, flat;
  const uint32_t* mask;  // a bit for each element of the chunk, or null
};

struct AzNoise {
  const AzChunk* chunks;
  const float* coefficients;  // [lanes, terms]
  const void* source;         // flat, or null for the tensors themselves
  void* out;                  // [lanes, numel], or null for the tensors themselves
  int64_t n_chunks, numel, lane_stride, lanes, terms, dtype;
  uint64_t seed;
  int64_t step, query, stochastic;
  double decay;
  int64_t threads;
};

struct AzAdapter {
  const float* tensors[14];  // down: six cores and a bias; then up
  int64_t modes[12];
  int64_t bottleneck, rank, lanes, lane_stride;
  AzRows x;
  void* out;
  int64_t out_dtype, accumulate, threads;
};

struct AzRowwise {
  AzRows x, out;
  const float* weight;
  int64_t op;
  double eps;
  int64_t threads;
};

struct AzRowwiseBackward {
  AzRows x, grad, out;
  const float* weight;
  int64_t op, accumulate;
  double eps;
  int64_t threads;
};

// See LowRank in kernels/layout.py.
struct AzLowRank {
  const float *down, *up;
  float *down_grad, *up_grad;
  int64_t rank, column, width;
  double scale;
};

struct AzLora {
  AzRows x, y, x_grad;  // backward, y is the gradient in the output, and x_grad may have no data
  int64_t n_loras, threads;
  AzLowRank loras[AZ_MOST_LORAS];
};

struct AzHeads {
  float* data;
  int64_t lane_stride, head_stride, token_stride;

  float* at(int64_t lane, int64_t head, int64_t token) const {
    return data + lane * lane_stride + head * head_stride + token * token_stride;
  }
};

struct AzRotary {
  AzRows x;  // [lanes * tokens, (heads + 2 * kv_heads) * dim]
  AzHeads out;
  const float *cos, *sin, *q_norm, *k_norm;
  int64_t tokens, heads, kv_heads, dim;
  double eps;
  int64_t threads;
};

struct AzRotaryBackward {
  AzRows x, out;  // x has data only if there are norms
  AzHeads q, k, v;  // the gradients in them
  const float *cos, *sin, *q_norm, *k_norm;
  int64_t heads, kv_heads, dim;
  double eps;
  int64_t threads;
};

struct AzAttention {
  AzHeads q, k, v;
  float* out;               // [lanes, tokens, heads, dim]
  float* log_sums;          // [lanes, heads, tokens], or null
  const int32_t* segments;  // [n_segments, 4]; see Segments in kernels/layout.py
  int64_t n_segments, shared_prefix, lanes, tokens, heads, kv_heads, dim, causal, window;
  double scale, softcap;
  int64_t threads;
};

struct AzAttentionBackward {
  AzAttention forward;
  const float* grad;  // as `out`
  AzHeads q_grad, k_grad, v_grad;
};

// See Runs in kernels/layout.py.
struct AzRun {
  int32_t start, length, source, target;
};

// Backward, x is the gradient in the output, `out` that in x, and `states` that in the states.
struct AzConvolution {
  const float *x, *weight;  // [lanes, tokens, channels] and [taps, channels]
  float *states, *out;      // [slots, lanes, taps - 1, channels], and as x
  const AzRun* runs;
  int64_t n_runs, lanes, tokens, channels, taps, threads;
};

struct AzDeltaRule {
  const float* qkv;           // [lanes, tokens, 2 * key_heads * key_dim + heads * value_dim]
  const float *decay, *beta;  // [lanes, tokens, heads]
  float* states;              // [slots, lanes, heads, key_dim, value_dim]
  float* out;                 // [lanes, tokens, heads * value_dim]
  const AzRun* runs;
  int64_t n_runs, slots, lanes, tokens, key_heads, heads, key_dim, value_dim, threads;
};

struct AzDeltaRuleBackward {
  AzDeltaRule forward;  // its `out` is the gradient in the output, and its `states` do not change
  float *states_grad, *qkv_grad, *decay_grad, *beta_grad;
};

// See Codes in kernels/layout.py.
struct AzWeights {
  const uint8_t* data;
  const float* scales;
  const void* table;
  const int64_t* order;
  int64_t format, block, outputs, inputs;
  int64_t run_bytes;  // of 256 weights
  int64_t first_row;  // of this matrix, in a stack of them
};

struct AzDequantize {
  AzWeights weights;
  void* out;  // [rows, inputs], from the row `first` on
  int64_t first, rows, dtype, threads;
};

struct AzIntegerMatmul {
  const void* x;  // [rows, inputs], or if `transposed` [rows, all the outputs]
  void* out;      // the other of those two shapes
  int64_t rows, dtype, transposed, decoding, bits, count, threads;
  AzWeights weights[AZ_MOST_MATRICES];
};

// The matrices of `each` are those of the first expert, and its rows are sorted by expert.
struct AzGroupedMatmul {
  AzIntegerMatmul each;
  const int32_t* ends;  // [experts]: where each one's rows end
  int64_t experts;
};

struct AzMatmul {
  const float* x;      // [rows, inputs], rows `x_stride` apart
  const void* weight;  // [outputs, inputs], or if `transposed` [inputs, outputs]
  float* out;          // [rows, outputs], rows `out_stride` apart
  int64_t rows, inputs, outputs, x_stride, out_stride, dtype, transposed, accumulate, threads;
};
