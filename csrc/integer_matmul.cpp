// x W^T or x W in 8-bit integers, on quantized weights that stay as they are in their file.
//
// The sum goes in groups of 256 terms. For each, a strip of weights is read into fp32 and rounded
// to bytes, with a scale for each column of the result. That costs about as much as 20 rows of x,
// and makes all formats and both directions one kernel. x has a scale for each row and group,
// and its outliers are multiplied in fp32. So a row's result does not depend on the other rows.
#include <cmath>

#include "byte_dot.h"
#include "decoding_matmul.h"
#include "parallel.h"
#include "quantized.h"

namespace {

constexpr int64_t kGroup = kRun, kWords = kGroup / 4;
constexpr int kRows = 6, kColumns = kVec == 8 ? 2 : 4;  // in registers: rows, by vectors
constexpr int64_t kPanel = kColumns * kVec;
constexpr int64_t kNarrowStrip = 64;  // columns of x W^T. A strip of x W is as wide as a run.
constexpr int64_t kChunk = 8 * kRows;
constexpr int64_t kMostChunks = 22;  // that share a strip; more would take their sums out of L2
constexpr int64_t kLead = 4;         // runs by which fetching stays ahead of reading
constexpr int kOutlier = 16;         // times the group's mean size; so fewer than 16 are outliers
constexpr int64_t kWideStride = kRun + 16;  // spreads a column of fp32 weights over L1's sets

// Four vectors become one of words. So word `w` of a group holds the terms term(w) + {0..3} kVec.
constexpr int64_t term(int64_t word) { return word / kVec * 4 * kVec + word % kVec; }

// round(p[i * stride] * factor) + offset, as byte i of each word.
AZ_INLINE vf to_bytes(const float* p, int64_t stride, vf factor, int offset) {
  vu words = {};
  AZ_UNROLL for (int i = 0; i < 4; ++i)  // the constant leaves an integer in the lowest bits
    words |= as_bits(load(p + i * stride) * factor + (0x1.8p23f + offset)) << 8 * i & 0xffu << 8 * i;
  return as_float(words);
}

AZ_INLINE vf factor_for(vf most, float levels) { return select(most > 1e-30f, levels / most, vf{}); }

// Of each lane.
AZ_INLINE vf largest_magnitudes(const float* group) {
  vf most[4] = {};
  AZ_UNROLL for (int i = 0; i < kGroup / kVec; ++i)
    most[i % 4] = vmax(most[i % 4], magnitude(load(group + i * kVec)));
  return vmax(vmax(most[0], most[1]), vmax(most[2], most[3]));
}

// ---- x

struct Outlier {
  uint8_t row, word, shift;
  float value;
};

// One group of kChunk rows.
struct alignas(64) Chunk {
  int32_t words[kChunk][kWords];
  float scale[kChunk];
  int32_t code_sum[kChunk];
  int64_t outlier_count;
  Outlier outliers[kChunk * kOutlier];
  Chunk() {}  // it leaves the pages untouched
};

// Moves the terms that are larger than `limit` from `group` to the chunk's list.
void take_outliers(float* group, float limit, int64_t row, Chunk& chunk) {
  for (int64_t first = 0; first < kGroup; first += kVec) {
    if (largest(magnitude(load(group + first))) <= limit) continue;
    for (int64_t k = first; k < first + kVec; ++k) {
      if (std::fabs(group[k]) <= limit) continue;
      const uint8_t word = k / (4 * kVec) * kVec + k % kVec, shift = k / kVec % 4 * 8;
      chunk.outliers[chunk.outlier_count++] = {uint8_t(row), word, shift, group[k]};
      group[k] = 0;
    }
  }
}

template <class T>
void round_row(const T* x, int64_t depth, int64_t row, Chunk& chunk) {
  alignas(64) float group[kGroup];
  if (depth < kGroup) std::fill_n(group, kGroup, 0.0f);
  vf sizes = {};
  for_vectors(depth, AZ_BODY(c, n) {
    const vf values = load(x + c, n);
    store(group + c, values), sizes += magnitude(values);
  });
  const float limit = sum(sizes) * kOutlier / depth;
  float most = largest(largest_magnitudes(group));
  if (most > limit && limit > 1e-30f) {
    take_outliers(group, limit, row, chunk);
    most = largest(largest_magnitudes(group));
  }
  const vf factor = factor_for(splat(most), 127);
  vi codes = {};
  for (int64_t word = 0; word < kWords; word += kVec) {
    const vu bytes = as_bits(to_bytes(group + term(word), kVec, factor, 0));
    std::memcpy(chunk.words[row] + word, &bytes, sizeof bytes);
    AZ_UNROLL for (int shift = 0; shift < 32; shift += 8) codes += (vi)(bytes << shift) >> 24;
  }
  chunk.code_sum[row] = int32_t(sum(to_float(codes)));
  chunk.scale[row] = std::isfinite(limit) ? most / 127 : NAN;
}

// ---- The weights

// One group of kPanel columns of the result.
struct alignas(64) Panel {
  vf words[kWords][kColumns];
  vf scale[kColumns];
};

// Reads the matrices, as if they lay one below the other.
struct Reader {
  const AzIntegerMatmul& a;
  float* wide;  // [kGroup, kWideStride]
  Upcoming upcoming;

  // Which matrix has a row, and its number there. Null if none has.
  AZ_INLINE const AzWeights* find(int64_t& row) const {
    for (const AzWeights* w = a.weights; w < a.weights + a.count; row -= w++->outputs)
      if (row < w->outputs) return w;
    return nullptr;
  }

  void note(int64_t row, int64_t first) {
    if (const AzWeights* w = find(row); w && first < w->inputs) upcoming.add(*w, row, first);
  }

  // Notes the runs of the group from term `k` on, for `count` columns of the result.
  void note_group(int64_t column, int64_t count, int64_t k) {
    upcoming.clear();
    for (int64_t i = 0; i < (a.transposed ? kGroup : count); ++i)
      a.transposed ? note(k + i, column) : note(column + i, k);
  }

  // A run, filled up with zeros, into row `to` of `wide`.
  AZ_INLINE const float* read(int64_t row, int64_t first, int64_t to) {
    upcoming.fetch(1);  // what the arithmetic has left
    const AzWeights* w = find(row);
    const int64_t count = w ? std::min(kRun, w->inputs - first) : 0;
    float* out = wide + to * kWideStride;
    if (count) read_run(*w, row, first, count, out);
    if (count < kRun) std::fill(out + count, out + kRun, 0.0f);
    return out;
  }
};

// For x W^T, where a group lies along a row of W.
template <class Dot>
void round_rows(Reader& reader, int64_t column, int64_t k, Panel& panel) {
  const float* wide = reader.wide;
  for (int c = 0; c < kColumns; ++c) {
    alignas(64) float factor[kVec];
    vf most[kVec];
    for (int i = 0; i < kVec; ++i) most[i] = largest_magnitudes(reader.read(column + c * kVec + i, k, i));
    interleave(most);
    AZ_UNROLL for (int i = 1; i < kVec; ++i) most[0] = vmax(most[0], most[i]);
    store(factor, factor_for(most[0], Dot::kLevels));
    panel.scale[c] = most[0] / float(Dot::kLevels);
    for (int64_t word = 0; word < kWords; word += kVec) {
      vf block[kVec];
      AZ_UNROLL for (int i = 0; i < kVec; ++i)
        block[i] = to_bytes(wide + i * kWideStride + term(word), kVec, splat(factor[i]), Dot::kOffset);
      interleave(block);
      AZ_UNROLL for (int i = 0; i < kVec; ++i) panel.words[word + i][c] = block[i];
    }
  }
}

// For x W, where a group lies across the rows of W. It fills the panels of kRun columns.
template <class Dot>
void round_columns(Reader& reader, int64_t column, int64_t k, Panel* panels) {
  constexpr int kVectors = kRun / kVec;
  vf most[kVectors] = {}, factor[kVectors];
  for (int64_t i = 0; i < kGroup; ++i) {
    const float* run = reader.read(k + i, column, i);
    AZ_UNROLL for (int v = 0; v < kVectors; ++v) most[v] = vmax(most[v], magnitude(load(run + v * kVec)));
  }
  for (int v = 0; v < kVectors; ++v) {
    factor[v] = factor_for(most[v], Dot::kLevels);
    panels[v / kColumns].scale[v % kColumns] = most[v] / float(Dot::kLevels);
  }
  for (int64_t word = 0; word < kWords; ++word) {
    const float* from = reader.wide + term(word) * kWideStride;
    AZ_UNROLL for (int v = 0; v < kVectors; ++v)
      panels[v / kColumns].words[word][v % kColumns] =
          to_bytes(from + v * kVec, kVec * kWideStride, factor[v], Dot::kOffset);
  }
}

// ---- The product

using Sums = vf[kColumns];  // one row of a panel's result

template <class Dot, int R>
void tile(const Chunk& x, int64_t row, const Panel& w, int64_t words, Sums* out, const char* ahead) {
  vi sums[R][kColumns];
  AZ_UNROLL for (int i = 0; i < R; ++i)
    AZ_UNROLL for (int c = 0; c < kColumns; ++c) sums[i][c] = vi{} - Dot::kOffset * x.code_sum[row + i];
  const int32_t* codes = x.words[row];
  int64_t word = 0;
  do {
    __builtin_prefetch(ahead + 4 * kRows * word);
    AZ_UNROLL for (int i = 0; i < R; ++i) {
      const vi four = vi{} + codes[i * kWords + word];
      AZ_UNROLL for (int c = 0; c < kColumns; ++c)
        sums[i][c] = Dot::add(sums[i][c], (vi)w.words[word][c], four);
    }
  } while (++word < words);
  AZ_UNROLL for (int i = 0; i < R; ++i)
    AZ_UNROLL for (int c = 0; c < kColumns; ++c)
      out[row + i][c] += to_float(sums[i][c]) * (w.scale[c] * x.scale[row + i]);
}

#if defined(__aarch64__)
template <int Half>
struct Halves { static constexpr int at(int i) { return i / 2 * kVec + 2 * Half + i % 2; } };

// The same sums, by squares. Fewer rows than a whole tile take `sdot`.
template <>
void tile<MatrixDot, kRows>(const Chunk& x, int64_t row, const Panel& w, int64_t words, Sums* out, const char*) {
  typedef int64_t pairs __attribute__((vector_size(16)));
  vi squares[kRows / 2][kColumns][2] = {};
  for (int64_t word = 0; word < words; word += 2) {
    const auto eight = [&](int i) { return unaligned<int64_t>(reinterpret_cast<const uint8_t*>(x.words[row + i] + word)); };
    vi rows[kRows / 2];
    AZ_UNROLL for (int i = 0; i < kRows / 2; ++i) rows[i] = (vi)pairs{eight(2 * i), eight(2 * i + 1)};
    AZ_UNROLL for (int c = 0; c < kColumns; ++c) {
      const vf first = w.words[word][c], second = w.words[word + 1][c];
      const vi columns[] = {(vi)shuffle<Zip<0>>(first, second), (vi)shuffle<Zip<1>>(first, second)};
      AZ_UNROLL for (int i = 0; i < kRows; ++i)
        squares[i / 2][c][i % 2] = MatrixDot::add_square(squares[i / 2][c][i % 2], rows[i / 2], columns[i % 2]);
    }
  }
  AZ_UNROLL for (int i = 0; i < kRows; ++i) {
    AZ_UNROLL for (int c = 0; c < kColumns; ++c) {
      const vf left = (vf)squares[i / 2][c][0], right = (vf)squares[i / 2][c][1];
      const vf sums = i % 2 ? shuffle<Halves<1>>(left, right) : shuffle<Halves<0>>(left, right);
      out[row + i][c] += to_float((vi)sums) * (w.scale[c] * x.scale[row + i]);
    }
  }
}

// Some processors take twice as long for `smmla` as for `sdot`. Their results are the same.
bool squares_are_faster() {
  if (!runs_matrix_dot()) return false;
  static Chunk x;
  static Panel w;
  static Sums out[kRows];
  double best[] = {1, 1};
  for (int round = 0; round < 40; ++round) {
    auto* volatile timed = round % 2 ? tile<MatrixDot, kRows> : tile<WholeDot, kRows>;
    const auto start = std::chrono::steady_clock::now();
    for (int i = 0; i < 32; ++i) timed(x, 0, w, kWords, out, reinterpret_cast<const char*>(&x));
    const std::chrono::duration<double> seconds = std::chrono::steady_clock::now() - start;
    best[round % 2] = std::min(best[round % 2], seconds.count());
  }
  return best[1] < best[0];
}
#endif

template <class Dot, size_t... I>
auto tile_for(int64_t rows, std::index_sequence<I...>) {
  static constexpr decltype(&tile<Dot, 1>) tiles[] = {tile<Dot, I + 1>...};
  return tiles[rows - 1];
}

template <class Dot>
void add_product(const Chunk& x, int64_t rows, const Panel& w, int64_t depth, Sums* out,
                 Upcoming& upcoming, int64_t pace) {
  const int64_t words = round_up(depth, 4 * kVec) / 4;
  for (int64_t row = 0; row < rows; row += kRows) {
    const auto run = tile_for<Dot>(std::min<int64_t>(kRows, rows - row), std::make_index_sequence<kRows>{});
    const void* next = row + kRows < kChunk ? static_cast<const void*>(x.words[row + kRows]) : &x + 1;
    upcoming.fetch(pace);
    run(x, row, w, words, out, static_cast<const char*>(next));
  }
  for (const Outlier* each = x.outliers; each < x.outliers + x.outlier_count; ++each) {
    AZ_UNROLL for (int c = 0; c < kColumns; ++c) {
      const vu top = as_bits(w.words[each->word][c]) << (24 - each->shift);
      const vi code = (vi)(top - (uint32_t(Dot::kOffset) << 24)) >> 24;
      out[each->row][c] += to_float(code) * (w.scale[c] * each->value);
    }
  }
}

struct Problem {
  const AzIntegerMatmul& a;
  int64_t depth, columns, strip, chunks;
  Chunk* x;  // [groups, chunks]
  int64_t rows_of(int64_t chunk) const { return std::min(kChunk, a.rows - chunk * kChunk); }
};

// A thread takes several groups of a chunk at a time, so that it reads x in long runs.
template <class T>
void round_x(const Problem& p, const T* x) {
  const int64_t span = 8 * kGroup, spans = ceil_div(p.depth, span);
  parallel_runs(p.chunks * spans, 1, p.a.rows < kRows ? 1 : p.a.threads, [&](int64_t begin, int64_t end) {
    for (int64_t item = begin; item < end; ++item) {
      const int64_t chunk = item / spans, first = item % spans * span;
      for (int64_t row = 0; row < p.rows_of(chunk); ++row) {
        for (int64_t k = first; k < std::min(first + span, p.depth); k += kGroup) {
          Chunk& own = p.x[k / kGroup * p.chunks + chunk];
          if (row == 0) own.outlier_count = 0;
          round_row(x + (chunk * kChunk + row) * p.depth + k, std::min(kGroup, p.depth - k), row, own);
        }
      }
    }
  });
}

// One strip of the result's columns, for the chunks [begin, end).
template <class Dot>
void multiply(const Problem& p, int64_t column, int64_t begin, int64_t end) {
  const AzIntegerMatmul& a = p.a;
  const int64_t rows = std::min(end * kChunk, a.rows) - begin * kChunk;
  const int64_t count = ceil_div(std::min(p.strip, p.columns - column), kPanel);
  const int64_t for_panels = p.strip / kPanel * sizeof(Panel) / 4, for_sums = count * rows * kPanel;
  float* memory = scratch(for_panels + for_sums + kGroup * kWideStride);
  auto* panels = reinterpret_cast<Panel*>(memory);
  auto* sums = reinterpret_cast<Sums*>(memory + for_panels);  // [count, rows]
  Reader reader{a, memory + for_panels + for_sums, {}};
  const int64_t pace = ceil_div(kPanel, ceil_div(rows, kRows));  // runs to fetch for each tile
  std::fill_n(memory + for_panels, for_sums, 0.0f);
  reader.note_group(column, p.strip, 0);
  reader.upcoming.fetch(kLead);
  for (int64_t k = 0; k < p.depth; k += kGroup) {
    if (a.transposed) round_columns<Dot>(reader, column, k, panels);
    for (int64_t i = 0; !a.transposed && i < count; ++i) round_rows<Dot>(reader, column + i * kPanel, k, panels[i]);
    const bool is_last = k + kGroup >= p.depth;  // then this thread may well take the next strip
    reader.note_group(column + is_last * p.strip, p.strip, is_last ? 0 : k + kGroup);
    reader.upcoming.fetch(kLead);
    for (int64_t i = 0; i < count; ++i) {
      for (int64_t chunk = begin; chunk < end; ++chunk)
        add_product<Dot>(p.x[k / kGroup * p.chunks + chunk], p.rows_of(chunk), panels[i],
                         std::min(kGroup, p.depth - k), sums + i * rows + (chunk - begin) * kChunk,
                         reader.upcoming, pace);
    }
  }
  with_type(a.dtype, [&](auto type) {
    for (int64_t row = 0; row < rows; ++row) {
      auto* out = static_cast<decltype(type)*>(a.out) + (begin * kChunk + row) * p.columns + column;
      for_vectors(std::min(p.strip, p.columns - column), AZ_BODY(c, n) {
        store(out + c, sums[c / kPanel * rows + row][c % kPanel / kVec], n);
      });
    }
  });
}

template <class Dot>
void run(const AzIntegerMatmul& a) {
  int64_t outputs = 0;
  for (int64_t i = 0; i < a.count; ++i) outputs += a.weights[i].outputs;
  const int64_t inputs = a.weights[0].inputs, chunks = ceil_div(a.rows, kChunk);
  Problem p = a.transposed ? Problem{a, outputs, inputs, kRun, chunks, nullptr}
                           : Problem{a, inputs, outputs, kNarrowStrip, chunks, nullptr};
  static thread_local std::vector<Chunk> rounded;
  const int64_t items = ceil_div(p.depth, kGroup) * chunks;
  if (int64_t(rounded.size()) < items) rounded = {}, rounded.resize(items);
  p.x = rounded.data();
  with_type(a.dtype, [&](auto type) { round_x(p, static_cast<const decltype(type)*>(a.x)); });
  // A strip is cut along the rows only until the threads get equal shares: each cut rounds it again.
  const int64_t strips = ceil_div(p.columns, p.strip);
  int64_t cuts = ceil_div(chunks, kMostChunks);
  while (strips * cuts % a.threads && strips * cuts < 4 * a.threads && cuts < chunks) ++cuts;
  parallel_items(strips * cuts, a.threads, [&](int64_t item) {
    const int64_t cut = item % cuts;
    multiply<Dot>(p, item / cuts * p.strip, chunks * cut / cuts, chunks * (cut + 1) / cuts);
  });
}

}  // namespace

// The most bits that a weight can have in this build on this processor: 8, 7, or 0 for no kernel.
AZ_EXPORT int64_t az_integer_bits() {
#if defined(AZ_HAS_WHOLE_DOT)
  if (runs_whole_dot()) return 8;
#endif
  return kVec > 4 ? 7 : 0;
}

AZ_EXPORT void az_integer_matmul([[maybe_unused]] const AzIntegerMatmul* args) {
#if defined(__aarch64__)
  static const bool by_squares = squares_are_faster();
  if (by_squares && !decoding::serves(*args)) return run<MatrixDot>(*args);
#endif
#if defined(AZ_HAS_WHOLE_DOT)
  if (args->bits == 8) decoding::serves(*args) ? decoding::run<WholeDot>(*args) : run<WholeDot>(*args);
#endif
#if defined(__AVX2__)
  if (args->bits == 7) decoding::serves(*args) ? decoding::run<PairedDot>(*args) : run<PairedDot>(*args);
#endif
}

// A thread takes whole experts if there are enough of them, and else the threads share each.
AZ_EXPORT void az_grouped_integer_matmul(const AzGroupedMatmul* args) {
  const AzIntegerMatmul& all = args->each;
  const auto start = [&](int64_t expert) { return expert ? args->ends[expert - 1] : 0; };
  std::vector<int64_t> used;
  for (int64_t expert = 0; expert < args->experts; ++expert)
    if (args->ends[expert] > start(expert)) used.push_back(expert);
  int64_t depth = all.weights[0].inputs, columns = 0;
  for (int64_t i = 0; i < all.count; ++i) columns += all.weights[i].outputs;
  if (all.transposed) std::swap(depth, columns);
  const bool by_expert = int64_t(used.size()) >= 2 * all.threads;
  parallel_items(used.size(), by_expert ? all.threads : 1, [&](int64_t item) {
    const int64_t expert = used[item], first = start(expert);
    AzIntegerMatmul own = all;
    own.x = static_cast<const float*>(all.x) + first * depth;
    own.out = static_cast<float*>(all.out) + first * columns;
    own.rows = args->ends[expert] - first, own.threads = by_expert ? 1 : all.threads;
    for (AzWeights& w : own.weights) w.first_row = expert * w.outputs;
    az_integer_matmul(&own);
  });
}
