// LoRAs on the layers of one matmul, forward and backward, in fp32 on rows of any type.
//
//   codes = scale x down^T          y += codes up^T
//   back  = scale grad up           dx += back down     d(down) += back^T x     d(up) += grad^T codes
//
// Each is one of three thin products. Both factors are held as [rank, width], with the rank padded
// by zeros, and the codes of all the LoRAs lie side by side.
#include "parallel.h"

namespace {

constexpr int64_t kRanks = kManyRegisters ? 4 : 2;  // in registers at once, for each of kTokens
constexpr int64_t kTokens = 4;
constexpr int64_t kSummed = 16;  // tokens that go into a factor's gradient between two stores
constexpr int64_t kPadding = 4;
constexpr int64_t kPiece = 512;  // columns whose gradient one thread sums

// Columns [first, first + width) of some rows.
struct Columns {
  const AzRows& rows;
  int64_t first, width;

  template <class T>
  T* at(int64_t row) const { return static_cast<T*>(rows.data) + row * rows.width + first; }
  float scale(int64_t row) const { return rows.scale ? rows.scale[row] : 1.0f; }
};

// `rank` columns of a [tokens, stride] matrix, and the [rank, width] factor that goes with them.
struct Thin {
  float *codes, *factor;
  int64_t rank, stride;
};

// codes = x factor^T, for kTokens rows from `row` on. Rows past the end repeat the last.
template <class T>
void project(const Columns& x, const Thin& thin, int64_t row) {
  int64_t rows[kTokens];
  for (int t = 0; t < kTokens; ++t) rows[t] = std::min(row + t, x.rows.count - 1);
  const T* from[kTokens];
  for (int t = 0; t < kTokens; ++t) from[t] = x.at<T>(rows[t]);
  const int64_t width = x.width;
  for (int64_t rank = 0; rank < thin.rank; rank += kRanks) {
    const float* factor = thin.factor + rank * width;
    vf acc[kTokens][kRanks] = {};
    for_vectors(width, AZ_BODY(c, n) {
      vf f[kRanks];
      AZ_UNROLL for (int r = 0; r < kRanks; ++r) f[r] = load(factor + r * width + c, n);
      AZ_UNROLL for (int t = 0; t < kTokens; ++t) {
        const vf v = load(from[t] + c, n);
        AZ_UNROLL for (int r = 0; r < kRanks; ++r) acc[t][r] += v * f[r];
      }
    });
    AZ_UNROLL for (int t = 0; t < kTokens; ++t) {
      AZ_UNROLL for (int r = 0; r < kRanks; ++r)
        thin.codes[rows[t] * thin.stride + rank + r] = sum(acc[t][r]) * x.scale(rows[t]);
    }
  }
}

// y += codes factor, for kTokens rows from `row` on.
template <class T>
void expand(const Columns& y, const Thin& thin, int64_t row) {
  const float* codes[kTokens];
  T* to[kTokens];
  float inverse[kTokens];
  for (int t = 0; t < kTokens; ++t) {
    const int64_t at = std::min(row + t, y.rows.count - 1);
    codes[t] = thin.codes + at * thin.stride, to[t] = y.at<T>(at), inverse[t] = 1 / y.scale(at);
  }
  const int64_t width = y.width, rank = thin.rank;
  const float* factor = thin.factor;
  // Two vectors at once, since four sums would leave the multipliers waiting for each other.
  const auto add = [&](int64_t c, auto n, auto count) __attribute__((always_inline)) {
    constexpr int vectors = decltype(count)::value;
    vf acc[kTokens][vectors] = {};
    for (int64_t r = 0; r < rank; r += kPadding) {
      AZ_UNROLL for (int i = 0; i < kPadding * vectors; ++i) {
        const vf f = load(factor + (r + i / vectors) * width + c + i % vectors * kVec, n);
        AZ_UNROLL for (int t = 0; t < kTokens; ++t) acc[t][i % vectors] += codes[t][r + i / vectors] * f;
      }
    }
    // All loads come before the stores, so a row that repeats is added to once.
    AZ_UNROLL for (int v = 0; v < vectors; ++v) {
      AZ_UNROLL for (int t = 0; t < kTokens; ++t) acc[t][v] = load(to[t] + c + v * kVec, n) + acc[t][v] * inverse[t];
      AZ_UNROLL for (int t = 0; t < kTokens; ++t) store(to[t] + c + v * kVec, acc[t][v], n);
    }
  };
  int64_t c = 0;
  for (; c + 2 * kVec <= width; c += 2 * kVec) add(c, kVec, std::integral_constant<int, 2>{});
  for (; c < width; c += kVec) add(c, width - c, std::integral_constant<int, 1>{});
}

// factor += codes^T x, in columns [begin, end), for kRun ranks from `rank` on.
template <class T, int kRun>
void correlate(const Columns& x, const Thin& thin, int64_t row, int64_t rank, int64_t begin,
               int64_t end) {
  const int64_t count = std::min(kSummed, x.rows.count - row), width = x.width;
  float codes[kSummed][kRun];
  for (int64_t t = 0; t < count; ++t)
    for (int r = 0; r < kRun; ++r)
      codes[t][r] = thin.codes[(row + t) * thin.stride + rank + r] * x.scale(row + t);
  const T* from = x.at<T>(row) + begin;
  const int64_t stride = x.rows.width;
  float* factor = thin.factor + rank * width + begin;
  for_vectors(end - begin, AZ_BODY(c, n) {
    vf acc[kRun];
    AZ_UNROLL for (int r = 0; r < kRun; ++r) acc[r] = load(factor + r * width + c, n);
    for (int64_t t = 0; t < count; ++t) {
      const vf v = load(from + t * stride + c, n);
      AZ_UNROLL for (int r = 0; r < kRun; ++r) acc[r] += codes[t][r] * v;
    }
    AZ_UNROLL for (int r = 0; r < kRun; ++r) store(factor + r * width + c, acc[r], n);
  });
}

void project(const Columns& x, const Thin& thin, int64_t row) {
  with_type(x.rows.dtype, [&](auto type) { project<decltype(type)>(x, thin, row); });
}

void expand(const Columns& y, const Thin& thin, int64_t row) {
  with_type(y.rows.dtype, [&](auto type) { expand<decltype(type)>(y, thin, row); });
}

// The same over all tokens, in their order. It replaces those columns of the factor.
void correlate(const Columns& x, const Thin& thin, int64_t begin, int64_t end) {
  for (int64_t r = 0; r < thin.rank; ++r) std::fill_n(thin.factor + r * x.width + begin, end - begin, 0.0f);
  with_type(x.rows.dtype, [&](auto type) {
    for (int64_t row = 0; row < x.rows.count; row += kSummed) {
      int64_t rank = 0;
      for (; rank + 2 * kPadding <= thin.rank; rank += 2 * kPadding)
        correlate<decltype(type), 2 * kPadding>(x, thin, row, rank, begin, end);
      if (rank < thin.rank) correlate<decltype(type), kPadding>(x, thin, row, rank, begin, end);
    }
  });
}

// The factors in the form above, and room for the codes. The scale is folded into `up`.
struct Workspace {
  Thin down;  // of all the LoRAs together
  Thin up[AZ_MOST_LORAS];
  float* back;

  explicit Workspace(const AzLora& a) {
    int64_t ranks = 0, up_size = 0;
    for (int64_t i = 0; i < a.n_loras; ++i) {
      ranks += round_up(a.loras[i].rank, kPadding);
      up_size += round_up(a.loras[i].rank, kPadding) * a.loras[i].width;
    }
    const int64_t down_size = round_up(ranks * a.x.width, 16), codes = a.x.count * ranks;
    float* memory = scratch(down_size + up_size + 2 * codes);
    std::fill_n(memory, down_size + up_size, 0.0f);
    down = {memory + down_size + up_size, memory, ranks, ranks};
    back = down.codes + codes;
    float* factor = memory + down_size;
    for (int64_t i = 0, first = 0; i < a.n_loras; ++i) {
      const AzLowRank& lora = a.loras[i];
      up[i] = {down.codes + first, factor, round_up(lora.rank, kPadding), ranks};
      std::copy_n(lora.down, lora.rank * a.x.width, down.factor + first * a.x.width);
      const float scale = lora.scale;
      for (int64_t r = 0; r < lora.rank; ++r)
        for (int64_t c = 0; c < lora.width; ++c)
          factor[r * lora.width + c] = lora.up[c * lora.rank + r] * scale;
      first += up[i].rank, factor += up[i].rank * lora.width;
    }
  }

  // The same factor, with its columns of `back` for codes.
  Thin backward(Thin thin) const {
    thin.codes = back + (thin.codes - down.codes);
    return thin;
  }
};

Columns own_columns(const AzLora& a, int64_t i) { return {a.y, a.loras[i].column, a.loras[i].width}; }

template <class Body>
void for_token_runs(const AzLora& a, Body body) {
  const int64_t runs = ceil_div(a.x.count, kTokens), grain = kGrain / (kTokens * a.x.width);
  parallel_runs(runs, grain, a.threads, [&](int64_t begin, int64_t end) {
    for (int64_t run = begin; run < end; ++run) body(run * kTokens);
  });
}

}  // namespace

AZ_EXPORT void az_lora(const AzLora* args) {
  const AzLora& a = *args;
  const Workspace w(a);
  for_token_runs(a, [&](int64_t row) {
    project({a.x, 0, a.x.width}, w.down, row);
    for (int64_t i = 0; i < a.n_loras; ++i) expand(own_columns(a, i), w.up[i], row);
  });
}

AZ_EXPORT void az_lora_backward(const AzLora* args) {
  const AzLora& a = *args;
  const Workspace w(a);
  const Columns x{a.x, 0, a.x.width};
  for_token_runs(a, [&](int64_t row) {
    project(x, w.down, row);
    for (int64_t i = 0; i < a.n_loras; ++i) project(own_columns(a, i), w.backward(w.up[i]), row);
    if (a.x_grad.data) expand({a.x_grad, 0, a.x.width}, w.backward(w.down), row);
  });
  // The copies of the factors are no longer needed, and take their gradients.
  struct Piece { int64_t lora, begin, end; };  // of an `up`, or with -1 of all the `down`s
  std::vector<Piece> pieces;
  for (int64_t i = -1; i < a.n_loras; ++i) {
    const int64_t width = i < 0 ? x.width : a.loras[i].width;
    for (int64_t c = 0; c < width; c += kPiece) pieces.push_back({i, c, std::min(c + kPiece, width)});
  }
  parallel_items(pieces.size(), a.threads, [&](int64_t item) {
    const auto [own, begin, end] = pieces[item];
    if (own < 0) {
      correlate(x, w.backward(w.down), begin, end);
      for (int64_t i = 0; i < a.n_loras; ++i) {
        const float* down = w.down.factor + (w.up[i].codes - w.down.codes) * x.width;
        for (int64_t at = 0; at < a.loras[i].rank * x.width; at += x.width)
          for (int64_t c = begin; c < end; ++c) a.loras[i].down_grad[at + c] += down[at + c];
      }
      return;
    }
    const AzLowRank lora = a.loras[own];
    correlate(own_columns(a, own), w.up[own], begin, end);
    for (int64_t r = 0; r < lora.rank; ++r)
      for (int64_t c = begin; c < end; ++c)
        lora.up_grad[c * lora.rank + r] += w.up[own].factor[r * lora.width + c] * float(lora.scale);
  });
}
