// x W^T for the few rows of decoding, where reading the weights is the cost. No weight is rounded.
//
// The types of gguf_bytes.h are multiplied by their own codes, with x in bytes that have a scale
// for every 16. Any other is multiplied in fp32.
#pragma once
#include "byte_dot.h"
#include "gguf_bytes.h"
#include "parallel.h"
#include "quantized.h"

namespace decoding {

constexpr int64_t kSpan = 16 * kVec;              // weights, of which each lane takes a part of 16
constexpr int kStrip = kVec == 8 ? 2 : 4;         // outputs at once
constexpr int64_t kRuns = 4;                      // that are unpacked before any is read again
constexpr int64_t kAhead = 8;                     // outputs
constexpr int64_t kMostRows = 64, kMostFloatRows = 24;  // beyond these, rounding the weights pays

// Shuffles within each 128 bits, which are the cheap ones.
template <int kWords, int kHalf>
struct Mingle {
  static constexpr int at(int i) { return i / 4 * 4 + 2 * kHalf + (kWords == 1 ? i % 4 / 2 : i % 2) + i / kWords % 2 * kVec; }
};
struct PartOfLane {
  static constexpr int at(int lane) { return lane % 4 * (kVec / 4) + lane / 4; }
};

struct Span {
  vf words[4], scale, offset;  // for x, `offset` holds the sums of the parts

  Span() {}
  AZ_INLINE Span(const Bytes& run, int64_t first) {
    vf v[4];
    AZ_UNROLL for (int i = 0; i < 4; ++i) v[i] = load(reinterpret_cast<const float*>(run.codes + first) + i * kVec);
    const vf a = shuffle<Mingle<1, 0>>(v[0], v[1]), b = shuffle<Mingle<1, 1>>(v[0], v[1]);
    const vf c = shuffle<Mingle<1, 0>>(v[2], v[3]), d = shuffle<Mingle<1, 1>>(v[2], v[3]);
    words[0] = shuffle<Mingle<2, 0>>(a, c), words[1] = shuffle<Mingle<2, 1>>(a, c);
    words[2] = shuffle<Mingle<2, 0>>(b, d), words[3] = shuffle<Mingle<2, 1>>(b, d);
    scale = load(run.factors + first / 16), offset = load(run.factors + 16 + first / 16);
    scale = shuffle<PartOfLane>(scale, scale), offset = shuffle<PartOfLane>(offset, offset);
  }
};

// A run of x, with its codes in the place of a weight's.
inline Bytes rounded(const float* x, float levels) {
  Bytes run;
  for (int part = 0; part < 16; ++part, x += 16) {
    vf most = {}, codes = {};
    AZ_UNROLL for (int i = 0; i < 16; i += kVec) most = vmax(most, magnitude(load(x + i)));
    const float top = largest(most), factor = top > 1e-30f ? levels / top : 0;
    AZ_UNROLL for (int i = 0; i < 16; i += kVec) {
      typedef uint8_t narrow __attribute__((vector_size(kVec)));
      const vf shifted = load(x + i) * factor + 0x1.8p23f;  // its lowest bits are an integer
      const narrow bytes = __builtin_convertvector(as_bits(shifted), narrow);
      std::memcpy(run.codes + 16 * part + i, &bytes, kVec);
      codes += shifted - 0x1.8p23f;
    }
    run.factors[part] = top / levels, run.factors[16 + part] = sum(codes) * (top / levels);
  }
  return run;
}

struct Problem {
  const AzIntegerMatmul& a;
  int64_t inputs, padded;
  const float* x;     // [rows, padded]
  const Span* spans;  // [padded / kSpan, rows]
};

using Sums = vf[kStrip];

AZ_INLINE const uint8_t* run_at(const AzWeights& w, int64_t row, int64_t first) {
  return w.data + (stored_row(w, std::min(row, w.outputs - 1)) * w.inputs + first) * w.run_bytes / kRun;
}

template <class Dot, class Type>
void add_in_bytes(const Problem& p, const AzWeights& w, int64_t row, Sums* sums) {
  constexpr int64_t kRunBytes = kRun / Type::kWeights * Type::kBytes;
  const int64_t rows = p.a.rows;
  const uint8_t *own[kStrip], *ahead[kStrip];
  for (int i = 0; i < kStrip; ++i) own[i] = run_at(w, row + i, 0), ahead[i] = run_at(w, row + kAhead + i, 0);
  Bytes runs[kRuns][kStrip];
  for (int64_t first = 0; first < p.inputs; first += kRuns * kRun) {
    const int64_t end = std::min(first + kRuns * kRun, p.inputs);
    for (int64_t k = first; k < end; k += kRun) {
      AZ_UNROLL for (int i = 0; i < kStrip; ++i) {
        AZ_UNROLL for (int at = 0; at < kRunBytes; at += 64) __builtin_prefetch(ahead[i] + at, 0, 2);
        unpack<Dot::kOffset ? 128 : 0>(Type{}, own[i], std::min(kRun, end - k), runs[(k - first) / kRun][i]);
        own[i] += kRunBytes, ahead[i] += kRunBytes;
      }
    }
    for (int64_t k = first; k < end; k += kSpan) {
      Span weights[kStrip];
      AZ_UNROLL for (int i = 0; i < kStrip; ++i) weights[i] = Span(runs[(k - first) / kRun][i], k % kRun);
      const Span* x = p.spans + k / kSpan * rows;
      for (int64_t r = 0; r < rows; ++r, ++x) {
        AZ_UNROLL for (int i = 0; i < kStrip; ++i) {
          vi total = {};
          AZ_UNROLL for (int j = 0; j < 4; ++j) total = Dot::add(total, (vi)weights[i].words[j], (vi)x->words[j]);
          sums[r][i] = sums[r][i] + weights[i].offset * x->offset + to_float(total) * (weights[i].scale * x->scale);
        }
      }
    }
  }
}

inline void add_in_floats(const Problem& p, const AzWeights& w, int64_t row, Sums* sums) {
  alignas(64) float runs[kStrip][kRun] = {};  // past the end of a row, x is zero
  for (int64_t k = 0; k < p.inputs; k += kRun) {
    for (int i = 0; i < kStrip; ++i) {
      const uint8_t* ahead = run_at(w, row + kAhead + i, k);
      for (int64_t at = 0; at < w.run_bytes; at += 64) __builtin_prefetch(ahead + at, 0, 2);
      read_run(w, std::min(row + i, w.outputs - 1), k, std::min(kRun, p.inputs - k), runs[i]);
    }
    for (int64_t r = 0; r < p.a.rows; r += 2) {  // a last row that is alone is taken twice
      const float* x[] = {p.x + r * p.padded + k, p.x + std::min(r + 1, p.a.rows - 1) * p.padded + k};
      Sums own[2] = {};
      for (int64_t c = 0; c < kRun; c += kVec) {
        AZ_UNROLL for (int i = 0; i < 2 * kStrip; ++i) own[i % 2][i / 2] += load(runs[i / 2] + c) * load(x[i % 2] + c);
      }
      AZ_UNROLL for (int i = 0; i < 2 * kStrip; ++i) sums[r + i % 2][i / 2] += own[i % 2][i / 2];
    }
  }
}

inline bool has_bytes(const AzWeights& w) { return with_bytes(w.format, [](auto) {}); }

inline bool serves(const AzIntegerMatmul& a) {
  const bool in_bytes = std::all_of(a.weights, a.weights + a.count, has_bytes);
  return a.decoding && !a.transposed && a.rows <= (in_bytes ? kMostRows : kMostFloatRows);
}

// Outputs [begin, end) of one matrix, whose first is the result's `column`.
template <class Dot>
void multiply(const Problem& p, const AzWeights& w, int64_t begin, int64_t end, int64_t column, int64_t columns) {
  for (int64_t row = begin; row < end; row += kStrip) {
    Sums sums[kMostRows + 1];
    std::memset(sums, 0, (p.a.rows + 1) * sizeof(Sums));
    if (!with_bytes(w.format, [&](auto type) { add_in_bytes<Dot, decltype(type)>(p, w, row, sums); }))
      add_in_floats(p, w, row, sums);
    with_type(p.a.dtype, [&](auto type) {
      for (int64_t r = 0; r < p.a.rows; ++r) {
        vf totals = {};
        AZ_UNROLL for (int i = 0; i < kStrip; ++i) totals[i] = sum(sums[r][i]);
        auto* out = static_cast<decltype(type)*>(p.a.out) + r * columns + column + row;
        store(out, totals, std::min<int64_t>(kStrip, end - row));
      }
    });
  }
}

template <class Dot>
void run(const AzIntegerMatmul& a) {
  const int64_t inputs = a.weights[0].inputs, padded = round_up(inputs, kRun);
  float* x = scratch(a.rows * (padded + padded / kSpan * sizeof(Span) / 4));
  auto* spans = reinterpret_cast<Span*>(x + a.rows * padded);
  parallel_runs(a.rows, 4, a.threads, [&](int64_t begin, int64_t end) {
    for (int64_t r = begin; r < end; ++r) {
      float* own = x + r * padded;
      std::fill(own + inputs, own + padded, 0.0f);
      with_type(a.dtype, [&](auto type) {
        const auto* from = static_cast<const decltype(type)*>(a.x) + r * inputs;
        for_vectors(inputs, AZ_BODY(c, n) { store(own + c, load(from + c, n), n); });
      });
      for (int64_t k = 0; k < padded; k += kRun) {
        const Bytes run = rounded(own + k, Dot::kLevels);
        for (int64_t at = 0; at < kRun; at += kSpan) spans[(k + at) / kSpan * a.rows + r] = Span(run, at);
      }
    }
  });
  const Problem p{a, inputs, padded, x, spans};
  int64_t columns = 0, column = 0;
  for (int64_t i = 0; i < a.count; ++i) columns += a.weights[i].outputs;
  for (const AzWeights* w = a.weights; w < a.weights + a.count; column += w++->outputs) {
    parallel_runs(ceil_div(w->outputs, kStrip), 4 * kGrain / inputs, a.threads, [&](int64_t begin, int64_t end) {
      multiply<Dot>(p, *w, begin * kStrip, std::min(end * kStrip, w->outputs), column, columns);
    });
  }
}

}  // namespace decoding
