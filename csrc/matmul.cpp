// out = x W^T in fp32 arithmetic, on weights that stay where they are, in their own type.
//
// The libraries have no such call, and on a processor without 16-bit matrix instructions their
// bf16 runs at a quarter of the fp32 rate. A block of weights is widened into L2 once per call.
#include "parallel.h"

namespace {

constexpr int64_t kPanel = 2 * kVec;                 // outputs per panel
constexpr int kRows = kManyRegisters ? 12 : 6;       // rows of x in registers
constexpr int64_t kDepth = 576;                      // most inputs per block
constexpr int64_t kBlockBytes = kVec * 28 * 1024;    // of fp32 weights: under half of L2
constexpr int64_t kStride = kDepth + 16;             // of the copy of x; spreads it over L1's sets

// R rows by one panel. `ahead` is a run of memory to fetch meanwhile, a line every fourth step.
template <int R>
void tile(const float* x, const float* w, int64_t depth, float* out, int64_t out_stride,
          int64_t columns, bool add, const char* ahead) {
  vf acc[R][2] = {};
  AZ_UNROLL for (int i = 0; i < R; ++i) {
    __builtin_prefetch(out + i * out_stride, 1, 2);
    __builtin_prefetch(out + i * out_stride + kVec, 1, 2);
  }
  _Pragma("GCC unroll 2") for (int64_t k = 0; k < depth; ++k, w += kPanel) {
    const vf w0 = load(w), w1 = load(w + kVec);
    __builtin_prefetch(w + 12 * kPanel);
    if (kPanel > 16) __builtin_prefetch(w + 12 * kPanel + 16);
    __builtin_prefetch(ahead + 16 * k, 0, 2);
    AZ_UNROLL for (int i = 0; i < R; ++i) {
      acc[i][0] += x[i * kStride + k] * w0;
      acc[i][1] += x[i * kStride + k] * w1;
    }
  }
  AZ_UNROLL for (int i = 0; i < R; ++i) {
    AZ_UNROLL for (int h = 0; h < 2; ++h) {
      float* at = out + i * out_stride + h * kVec;
      const int64_t n = columns - h * kVec;
      if (n > 0) store(at, add ? load(at, n) + acc[i][h] : acc[i][h], n);
    }
  }
}

template <size_t... I>
auto tile_for(int64_t rows, std::index_sequence<I...>) {
  static constexpr decltype(&tile<1>) tiles[] = {tile<I + 1>...};
  return tiles[rows - 1];
}

// Inputs [k, k + depth) of one panel of weights, as fp32 [depth, kPanel].
template <class T>
void widen_panel(const AzMatmul& a, int64_t panel, int64_t k, int64_t depth, float* w) {
  const T* weight = static_cast<const T*>(a.weight);
  for (int64_t first = panel * kPanel; first < std::min((panel + 1) * kPanel, a.outputs);
       first += kVec, w += kVec) {
    if (a.transposed) {
      for (int64_t i = 0; i < depth; ++i)
        store(w + i * kPanel, load(weight + (k + i) * a.outputs + first, a.outputs - first));
      continue;
    }
    const T* rows[kVec];
    for (int i = 0; i < kVec; ++i) rows[i] = weight + std::min(first + i, a.outputs - 1) * a.inputs + k;
    for_vectors(depth, AZ_BODY(c, n) {
      vf block[kVec];
      AZ_UNROLL for (int i = 0; i < kVec; ++i) {
        __builtin_prefetch(rows[i] + kVec * a.inputs + c, 0, 2);
        block[i] = load(rows[i] + c, n);
      }
      interleave(block);
      AZ_UNROLL for (int i = 0; i < kVec; ++i)
        if (i < n) store(w + (c + i) * kPanel, block[i]);
    });
  }
}

// Rows [row_begin, row_end) by panels [begin, end).
template <class T>
void multiply(const AzMatmul& a, int64_t row_begin, int64_t row_end, int64_t begin, int64_t end) {
  const int64_t step = ceil_div(a.inputs, ceil_div(a.inputs, kDepth));
  float *x = scratch(kRows * kStride + (end - begin) * step * kPanel), *wide = x + kRows * kStride;
  for (int64_t k = 0; k < a.inputs; k += step) {
    const int64_t depth = std::min(step, a.inputs - k), size = depth * kPanel;
    for (int64_t row = row_begin; row < row_end; row += kRows) {
      const int64_t rows = std::min<int64_t>(kRows, row_end - row);
      for (int64_t i = 0; i < rows; ++i) {
        const float* from = a.x + (row + i) * a.x_stride + k;
        for_vectors(depth, AZ_BODY(c, n) { store(x + i * kStride + c, load(from + c, n)); });
      }
      const auto run = tile_for(rows, std::make_index_sequence<kRows>{});
      for (int64_t p = begin; p < end; ++p) {
        float* w = wide + (p - begin) * size;
        if (row == row_begin) widen_panel<T>(a, p, k, depth, w);
        const float* next = a.x + (row + kRows + (p - begin) * 2 % kRows) * a.x_stride + k;
        run(x, w, depth, a.out + row * a.out_stride + p * kPanel, a.out_stride,
            a.outputs - p * kPanel, k > 0 || a.accumulate, reinterpret_cast<const char*>(next));
      }
    }
  }
}

}  // namespace

AZ_EXPORT void az_matmul(const AzMatmul* args) {
  const AzMatmul& a = *args;
  const int64_t panels = ceil_div(a.outputs, kPanel), tiles = ceil_div(a.rows, kRows);
  const int64_t most = kBlockBytes / (4 * kPanel * std::min(a.inputs, kDepth));
  const int64_t blocks = ceil_div(panels, most);
  // Each block of weights is cut along the rows until every thread gets an equal share.
  int64_t cuts = 1;
  while (blocks * cuts % a.threads && blocks * cuts < 8 * a.threads && cuts < tiles) ++cuts;
  with_type(a.dtype, [&](auto type) {
    parallel_items(blocks * cuts, a.threads, [&](int64_t item) {
      const int64_t block = item / cuts, cut = item % cuts;
      multiply<decltype(type)>(a, tiles * cut / cuts * kRows,
                               std::min(tiles * (cut + 1) / cuts * kRows, a.rows),
                               panels * block / blocks, panels * (block + 1) / blocks);
    });
  });
}
