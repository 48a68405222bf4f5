// The whole TT adapter. Each thread contracts the cores into four thin factors, then takes rows
// a tile at a time, so that x is read from memory once and the output is written once.
#include "contract.h"
#include "parallel.h"
#include "rows.h"

namespace {

constexpr int kTile = kManyRegisters ? 4 : 2;  // rows; with kRanks, what fits in registers
constexpr int kRanks = 5;

struct Factor {
  float* data;  // [rank, stride]
  int64_t stride, width;
};

// codes[row, r] = x[row] . factor[r], for R ranks. Meanwhile it fetches the memory `ahead` bytes on
// from x, which keeps the bus busy while the arithmetic runs.
template <int R, class T>
AZ_INLINE void project_ranks(const T* (&x)[kTile], Factor f, float* codes, int64_t rank, int64_t ahead) {
  vf acc[kTile][R] = {};
  for_vectors(f.width, AZ_BODY(c, n) {
    vf v[kTile];
    AZ_UNROLL for (int i = 0; i < kTile; ++i) {
      v[i] = load(x[i] + c, n);
      __builtin_prefetch(reinterpret_cast<const char*>(x[i] + c) + ahead, 0, 2);
    }
    AZ_UNROLL for (int r = 0; r < R; ++r) {
      const vf w = load(f.data + r * f.stride + c);
      AZ_UNROLL for (int i = 0; i < kTile; ++i) acc[i][r] += v[i] * w;
    }
  });
  AZ_UNROLL for (int i = 0; i < kTile; ++i)
    AZ_UNROLL for (int r = 0; r < R; ++r) codes[i * rank + r] = sum(acc[i][r]);
}

template <class T>
void project(const T* (&x)[kTile], Factor f, float* codes, int64_t rank, int64_t ahead) {
  for (int64_t r = 0; r < rank;) {
    const Factor rest{f.data + r * f.stride, f.stride, f.width};
    const int64_t left = rank - r;
    if (left % 4 && left >= kRanks) project_ranks<kRanks>(x, rest, codes + r, rank, ahead), r += kRanks;
    else if (left >= 4) project_ranks<4>(x, rest, codes + r, rank, ahead), r += 4;
    else project_ranks<1>(x, rest, codes + r, rank, ahead), r += 1;
  }
}

// Calls emit(column, n, values) with values[row] = codes[row] factor + bias. R is the rank if it
// is known here, which keeps the codes in registers, or else 0.
template <int R, class Emit>
AZ_INLINE void expand(const float* codes, Factor f, const float* bias, int64_t rank, Emit emit) {
  vf held[kTile][R ? R : 1];
  AZ_UNROLL for (int i = 0; i < kTile; ++i)
    AZ_UNROLL for (int r = 0; r < R; ++r) held[i][r] = splat(codes[i * R + r]);
  for_vectors(f.width, AZ_BODY(c, n) {
    vf values[kTile];
    AZ_UNROLL for (int i = 0; i < kTile; ++i) values[i] = load(bias + c, n);
    AZ_UNROLL for (int r = 0; r < R; ++r) {
      const vf w = load(f.data + r * f.stride + c);
      AZ_UNROLL for (int i = 0; i < kTile; ++i) values[i] += held[i][r] * w;
    }
    for (int64_t r = 0; R == 0 && r < rank; ++r) {
      const vf w = load(f.data + r * f.stride + c);
      AZ_UNROLL for (int i = 0; i < kTile; ++i) values[i] += codes[i * rank + r] * w;
    }
    emit(c, n, values);
  });
}
#define AZ_EMIT(c, n, values) [&](int64_t c, auto n, vf(&values)[kTile]) __attribute__((always_inline))

// Rows [begin, end) of one lane. T is the output's type, and the input's unless that is decoded.
template <class T, int R>
void adapt_rows(const AzAdapter& a, int64_t lane, int64_t begin, int64_t end) {
  const int64_t width = a.x.width, rank = a.rank;
  const int64_t widths[4] = {width, a.bottleneck, a.bottleneck, width};
  const auto tensor = [&](int i) { return a.tensors[i] + lane * a.lane_stride; };
  const bool decoded = !is_plain(a.x) || a.x.dtype != a.out_dtype, accumulate = a.accumulate;

  Side sides[4];
  int64_t factor_size = 0, work_size = kTile * (rank + a.bottleneck + (decoded ? width : 0));
  for (int s = 0; s < 4; ++s) {
    const int first = 3 * s + s / 2;
    sides[s] = {{tensor(first), tensor(first + 1), tensor(first + 2)}, a.modes + 3 * s, widths[s], rank};
    factor_size += rank * sides[s].stride();
    work_size = std::max(work_size, sides[s].work_size());
  }
  float *next = scratch(factor_size + work_size), *work = next + factor_size;
  Factor factors[4];
  for (int s = 0; s < 4; ++s) {
    factors[s] = {next, sides[s].stride(), widths[s]};
    if (s % 2) sides[s].contract_outputs(next, work);
    else sides[s].contract_inputs(next, work);
    next += rank * sides[s].stride();
  }

  float *buffer = work, *hidden = buffer + (decoded ? kTile * width : 0);
  float* codes = hidden + kTile * a.bottleneck;
  for (int64_t row = begin; row < end; row += kTile) {
    const T* x[kTile];
    const float* h[kTile];
    T* out[kTile];
    for (int i = 0; i < kTile; ++i) {  // past the end, the last row repeats
      const int64_t at = std::min(row + i, end - 1);
      x[i] = decoded ? reinterpret_cast<const T*>(read_row(a.x, at, buffer + i * width))
                     : static_cast<const T*>(a.x.data) + at * width;
      h[i] = hidden + i * a.bottleneck;
      out[i] = static_cast<T*>(a.out) + at * width;
    }
    project(x, factors[0], codes, rank, intptr_t(out[0]) - intptr_t(x[0]));
    expand<R>(codes, factors[1], tensor(6), rank, AZ_EMIT(c, n, values) {
      AZ_UNROLL for (int i = 0; i < kTile; ++i)
        store(hidden + i * a.bottleneck + c, vmax(vf{}, values[i]), n);
    });
    project(h, factors[2], codes, rank, 0);
    expand<R>(codes, factors[3], tensor(13), rank, AZ_EMIT(c, n, values) {
      AZ_UNROLL for (int i = 0; i < kTile; ++i) {
        __builtin_prefetch(x[i] + kTile * width + c, 0, 2);
        values[i] += load(x[i] + c, n);
        if (accumulate) values[i] += load(out[i] + c, n);
      }
      AZ_UNROLL for (int i = 0; i < kTile; ++i) store(out[i] + c, values[i], n);
    });
  }
}

}  // namespace

AZ_EXPORT void az_adapter(const AzAdapter* args) {
  const AzAdapter& a = *args;
  const int64_t per_lane = a.x.count / a.lanes;
  with_type(a.out_dtype, [&](auto type) {
    using T = decltype(type);
    const auto adapt = a.rank == kRanks ? adapt_rows<T, kRanks> : adapt_rows<T, 0>;
    parallel_runs(a.x.count, kGrain / a.x.width, a.threads, [&](int64_t begin, int64_t end) {
      for (int64_t lane = begin / per_lane; lane * per_lane < end; ++lane)
        adapt(a, lane, std::max(begin, lane * per_lane), std::min(end, (lane + 1) * per_lane));
    });
  });
}
