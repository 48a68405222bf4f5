// The gated delta rule, a chunk of tokens at a time. adazeta/ops/delta_rule.py has the equations,
// and their names are used here. A thread takes one key head, with all of its value heads.
#include <cmath>

#include "parallel.h"

namespace {

constexpr int64_t kChunk = 32;  // tokens. More would add to the work within a chunk.
constexpr int kRows = 6, kVectors = kManyRegisters ? 4 : 2;  // of a product, in registers

// Its rows are filled up to whole vectors.
struct Matrix {
  float* data;
  int64_t stride;
  float* operator[](int64_t row) const { return data + row * stride; }
};

// The left side of a product, which may be transposed.
struct Left {
  const float* data;
  int64_t row, column;  // strides
};
Left plain(Matrix m) { return {m.data, m.stride, 1}; }
Left transposed(Matrix m) { return {m.data, 1, m.stride}; }

template <int R, int V>
void tile(Left a, Matrix b, int64_t depth, float keep, Matrix out) {
  vf sums[R][V] = {};
  for (int64_t k = 0; k < depth; ++k) {
    vf right[V];
    AZ_UNROLL for (int v = 0; v < V; ++v) right[v] = load(b[k] + v * kVec);
    AZ_UNROLL for (int i = 0; i < R; ++i) {
      const float left = a.data[i * a.row + k * a.column];
      AZ_UNROLL for (int v = 0; v < V; ++v) sums[i][v] += left * right[v];
    }
  }
  AZ_UNROLL for (int i = 0; i < R; ++i) {
    AZ_UNROLL for (int v = 0; v < V; ++v)
      store(out[i] + v * kVec, keep ? sums[i][v] + keep * load(out[i] + v * kVec) : sums[i][v]);
  }
}

template <size_t... I>
auto tile_for(int64_t rows, int64_t vectors, std::index_sequence<I...>) {
  static constexpr decltype(&tile<1, 1>) tiles[] = {tile<I / kVectors + 1, I % kVectors + 1>...};
  return tiles[(rows - 1) * kVectors + vectors - 1];
}

// out = keep * out + a b, where a is [rows, depth] and b is [depth, columns].
void multiply(int64_t rows, int64_t depth, int64_t columns, Left a, Matrix b, float keep, Matrix out) {
  for (int64_t column = 0; column < columns; column += kVectors * kVec) {
    const int64_t vectors = std::min<int64_t>(kVectors, ceil_div(columns - column, kVec));
    for (int64_t row = 0, count; row < rows; row += count) {
      count = ceil_div(rows - row, ceil_div(rows - row, kRows));
      tile_for(count, vectors, std::make_index_sequence<kRows * kVectors>{})(
          {a.data + row * a.row, a.row, a.column}, {b.data + column, b.stride}, depth, keep,
          {out[row] + column, out.stride});
    }
  }
}

// The rows of the result are filled up with zeros.
void transpose(Matrix from, int64_t rows, int64_t columns, Matrix to) {
  for (int64_t row = 0; row < rows; row += kVec) {
    for (int64_t column = 0; column < columns; column += kVec) {
      vf block[kVec];
      AZ_UNROLL for (int i = 0; i < kVec; ++i) block[i] = row + i < rows ? load(from[row + i] + column) : vf{};
      interleave(block);
      AZ_UNROLL for (int i = 0; i < kVec; ++i) store(to[column + i] + row, block[i]);
    }
  }
}

// Calls body(column) for each vector of a row.
template <class Body>
AZ_INLINE void along(int64_t width, Body body) {
  for (int64_t c = 0; c < width; c += kVec) body(c);
}

float dot(const float* a, const float* b, int64_t width) {
  vf total = {};
  for_vectors(width, AZ_BODY(c, n) { total += load(a + c, n) * load(b + c, n); });
  return sum(total);
}

// Hands out the parts of a buffer. With no buffer, it only counts.
struct Arena {
  float* buffer;
  int64_t used = 0;
  Matrix take(int64_t rows, int64_t columns) {
    const Matrix part{buffer ? buffer + used : nullptr, round_up(columns, 16) | 16};  // spreads over L1's sets
    used += round_up(rows, kVec) * part.stride;
    return part;
  }
};

// One value head, and the chunk that it has loaded.
struct Head {
  const AzDeltaRule& a;
  const int64_t dk = a.key_dim, dv = a.value_dim, width = 2 * a.key_heads * dk + a.heads * dv;
  int64_t lane = 0, head = 0, first = 0, n = 0;
  Matrix state, q, k, k_t, decays, kk, qk, residual, u, wide, scaled;
  alignas(64) float gamma[kChunk], beta[kChunk], q_factor[kChunk], k_factor[kChunk];

  Head(const AzDeltaRule& a, Arena& arena) : a(a) {
    state = arena.take(dk, dv), k_t = arena.take(dk, kChunk);
    for (Matrix* m : {&q, &k, &scaled}) *m = arena.take(kChunk, dk);
    for (Matrix* m : {&decays, &kk, &qk}) *m = arena.take(kChunk, kChunk);
    for (Matrix* m : {&residual, &u, &wide}) *m = arena.take(kChunk, dv);
  }

  // Offsets of the chunk's token i, and of a slot.
  int64_t token(int64_t i) const { return lane * a.tokens + first + i; }
  int64_t q_at(int64_t i) const { return token(i) * width + head / (a.heads / a.key_heads) * dk; }
  int64_t k_at(int64_t i) const { return q_at(i) + a.key_heads * dk; }
  int64_t v_at(int64_t i) const { return token(i) * width + 2 * a.key_heads * dk + head * dv; }
  int64_t gate_at(int64_t i) const { return token(i) * a.heads + head; }
  int64_t slot_at(int64_t slot) const { return ((slot * a.lanes + lane) * a.heads + head) * dk * dv; }
  float to_the_end(int64_t j) const { return decays[n - 1][j]; }

  // No memory stands for zeros.
  void read_state(const float* from, Matrix to) const {
    for (int64_t row = 0; row < dk; ++row)
      for_vectors(dv, AZ_BODY(c, m) { store(to[row] + c, from ? load(from + row * dv + c, m) : vf{}); });
  }
  void write_state(Matrix from, float* to) const {
    for (int64_t row = 0; row < dk; ++row) std::copy_n(from[row], dv, to + row * dv);
  }

  float normalize(const float* x, float gain, float* out) const {
    const float factor = 1 / std::sqrt(dot(x, x, dk) + 1e-6f);
    for_vectors(dk, AZ_BODY(c, m) { store(out + c, load(x + c, m) * (factor * gain)); });
    return factor;
  }

  // kk and qk become A and P. Those who only move the state on need no queries.
  void load_chunk(int64_t start, int64_t count, bool with_queries) {
    first = start, n = count;
    alignas(64) float sums[kChunk] = {};  // of the decays from a token's successor up to token i
    float total = 0;
    for (int64_t i = 0; i < n; ++i) {
      k_factor[i] = normalize(a.qkv + k_at(i), 1, k[i]);
      if (with_queries) q_factor[i] = normalize(a.qkv + q_at(i), 1 / std::sqrt(float(dk)), q[i]);
      const float decay = a.decay[gate_at(i)] * kLog2E;
      beta[i] = a.beta[gate_at(i)], gamma[i] = exp_of(splat(total += decay))[0];
      along(kChunk, [&](int64_t c) {
        const vi column = (vi)iota() + int(c);
        store(sums + c, select(column < int(i), load(sums + c) + decay, vf{}));
        store(decays[i] + c, select(column <= int(i), exp_of(load(sums + c)), vf{}));
      });
    }
    transpose(k, n, dk, k_t);
    multiply(n, dk, n, plain(k), k_t, 0, kk), mask(kk, 1, true);
    if (with_queries) multiply(n, dk, n, plain(q), k_t, 0, qk), mask(qk, 1, false);
  }

  // A decay that leaves less than 2^-40 counts as 0, so that no product of two is a slow subnormal.
  static vf exp_of(vf x) { return select(x < -40.0f, vf{}, power_of_two(x)); }

  void mask(Matrix m, float factor, bool strictly) const {
    for (int64_t i = 0; i < n; ++i) {
      along(n, [&](int64_t c) { store(m[i] + c, load(m[i] + c) * load(decays[i] + c) * factor); });
      if (strictly) m[i][i] = 0;
    }
  }

  template <class Factor>
  Matrix scale_rows(Matrix from, int64_t columns, Factor factor, Matrix to) const {
    for (int64_t i = 0; i < n; ++i)
      along(columns, [&, f = factor(i)](int64_t c) { store(to[i] + c, load(from[i] + c) * f); });
    return to;
  }

  // Finds R and U by forward substitution, a few rows at a time.
  void solve() {
    multiply(n, dk, dv, plain(k), state, 0, residual);
    for (int64_t i = 0; i < n; ++i) {
      const int64_t block = i / kRows * kRows;
      if (i == block) multiply(std::min<int64_t>(kRows, n - i), i, dv, plain({kk[i], kk.stride}), u, 0, wide);
      const float* v = a.qkv + v_at(i);
      for_vectors(dv, AZ_BODY(c, m) {
        vf r = load(v + c, m) - gamma[i] * load(residual[i] + c) - load(wide[i - block] + c);
        for (int64_t j = block; j < i; ++j) r -= kk[i][j] * load(u[j] + c);
        store(residual[i] + c, r), store(u[i] + c, r * beta[i]);
      });
    }
  }

  void write_output() {
    multiply(n, dk, dv, plain(scale_rows(q, dk, [&](int64_t i) { return gamma[i]; }, scaled)), state, 0, wide);
    multiply(n, n, dv, plain(qk), u, 1, wide);
    for (int64_t i = 0; i < n; ++i) std::copy_n(wide[i], dv, a.out + gate_at(i) * dv);
  }

  void advance() {
    scale_rows(k, dk, [&](int64_t j) { return to_the_end(j); }, scaled);
    multiply(dk, n, dv, transposed(scaled), u, gamma[n - 1], state);
  }
};

// It first goes forward once more, and keeps each chunk's starting state and its R.
struct BackwardHead : Head {
  const AzDeltaRuleBackward& b;
  Matrix starts, residuals, slots, state_grad, state_grad_t, above, r_grad, u_t, a_grad, p_grad;
  Matrix q_grad, reader_grad, writer_grad;
  const int64_t state_rows = round_up(dv, kVec);

  BackwardHead(const AzDeltaRuleBackward& b, int64_t chunks, Arena& arena) : Head(b.forward, arena), b(b) {
    starts = arena.take(chunks * state_rows, dk), residuals = arena.take(chunks * kChunk, dv);
    slots = arena.take(a.slots, dk * dv), u_t = arena.take(dv, kChunk);
    state_grad = arena.take(dk, dv), state_grad_t = arena.take(dv, dk);
    for (Matrix* m : {&above, &r_grad}) *m = arena.take(kChunk, dv);
    for (Matrix* m : {&a_grad, &p_grad}) *m = arena.take(kChunk, kChunk);
    for (Matrix* m : {&q_grad, &reader_grad, &writer_grad}) *m = arena.take(kChunk, dk);
  }

  Matrix start_t(int64_t chunk) const { return {starts[chunk * state_rows], starts.stride}; }

  void run() {
    int64_t chunk = 0;
    std::vector<const float*> held(a.slots);
    for (int64_t slot = 0; slot < a.slots; ++slot) held[slot] = a.states + slot_at(slot);
    for (const AzRun* run = a.runs; run < a.runs + a.n_runs; ++run) {
      read_state(run->source < 0 ? nullptr : held[run->source], state);
      for (int64_t at = 0; at < run->length; at += kChunk, ++chunk) {
        load_chunk(run->start + at, std::min(kChunk, run->length - at), false);
        transpose(state, dk, dv, start_t(chunk));
        residual.data = residuals[chunk * kChunk];
        solve();
        if (at + kChunk < run->length || run->target >= 0) advance();
      }
      if (run->target >= 0) write_state(state, slots[run->target]), held[run->target] = slots[run->target];
    }
    for (const AzRun* run = a.runs + a.n_runs; run-- > a.runs;) {
      float* target = run->target < 0 ? nullptr : b.states_grad + slot_at(run->target);
      read_state(target, state_grad);
      if (target) std::fill_n(target, dk * dv, 0.0f);
      for (int64_t at = round_up(run->length, kChunk); (at -= kChunk) >= 0;) {
        load_chunk(run->start + at, std::min(kChunk, run->length - at), true);
        residual.data = residuals[--chunk * kChunk];
        go_back(start_t(chunk));
      }
      for (int64_t row = 0; row < dk && run->source >= 0; ++row) {
        float* to = b.states_grad + slot_at(run->source) + row * dv;
        for_vectors(dv, AZ_BODY(c, m) { store(to + c, load(to + c, m) + load(state_grad[row] + c), m); });
      }
    }
  }

  // Finds dR, which is dV, by backward substitution. dU passes through `wide`.
  void solve_back() {
    scale_rows(k, dk, [&](int64_t j) { return to_the_end(j); }, scaled);
    multiply(n, dk, dv, plain(scaled), state_grad, 0, wide);
    multiply(n, n, dv, transposed(qk), above, 1, wide);
    for (int64_t i = n - 1, end = n; i >= 0; --i) {
      if (end - i > kRows) end = i + 1;
      if (const int64_t low = std::max<int64_t>(end - kRows, 0); i == end - 1) {
        multiply(end - low, n - end, dv, transposed({kk[end] + low, kk.stride}), {r_grad[end], r_grad.stride}, 0,
                 {r_grad[low], r_grad.stride});
      }
      vf beta_grad = {};
      float* v_grad = b.qkv_grad + v_at(i);
      for_vectors(dv, AZ_BODY(c, m) {
        vf u_grad = load(wide[i] + c) - load(r_grad[i] + c);
        for (int64_t j = i + 1; j < end; ++j) u_grad -= kk[j][i] * load(r_grad[j] + c);
        beta_grad += u_grad * load(residual[i] + c);
        store(r_grad[i] + c, u_grad * beta[i]), store(v_grad + c, u_grad * beta[i], m);
      });
      b.beta_grad[gate_at(i)] = sum(beta_grad);
    }
  }

  // Adds the gradient in a head before it was normalized. `unit` is that head after it, times `gain`.
  void add_unnormalized(const float* grad, const float* unit, float factor, float gain, float* to) const {
    const float along_it = dot(grad, unit, dk) / (gain * gain);
    const bool is_first = head % (a.heads / a.key_heads) == 0;
    for_vectors(dk, AZ_BODY(c, m) {
      const vf own = (load(grad + c) - along_it * load(unit + c)) * (factor * gain);
      store(to + c, is_first ? own : own + load(to + c, m), m);
    });
  }

  void go_back(Matrix start) {
    const auto by_gamma = [&](int64_t i) { return gamma[i]; };
    const auto by_minus_gamma = [&](int64_t i) { return -gamma[i]; };
    for (int64_t i = 0; i < n; ++i)
      for_vectors(dv, AZ_BODY(c, m) { store(above[i] + c, load(a.out + gate_at(i) * dv + c, m)); });
    scale_rows(residual, dv, [&](int64_t i) { return beta[i]; }, u);
    solve_back();

    // Through the states at the chunk's ends.
    transpose(state_grad, dk, dv, state_grad_t), transpose(u, n, dv, u_t);
    multiply(n, dv, dk, plain(scale_rows(u, dv, [&](int64_t j) { return to_the_end(j); }, wide)), state_grad_t, 0, writer_grad);
    float decay_grad = 0;
    for (int64_t row = 0; row < dv; ++row) decay_grad += dot(state_grad_t[row], start[row], dk);
    decay_grad *= gamma[n - 1];
    for (int64_t j = 0; j < n; ++j) decay_grad += dot(k[j], writer_grad[j], dk);
    multiply(n, dv, dk, plain(scale_rows(above, dv, by_gamma, wide)), start, 0, q_grad);
    multiply(dk, n, dv, transposed(q), wide, gamma[n - 1], state_grad);
    multiply(n, dv, dk, plain(scale_rows(r_grad, dv, by_minus_gamma, wide)), start, 0, reader_grad);
    multiply(dk, n, dv, transposed(k), wide, 1, state_grad);

    // Within the chunk.
    multiply(n, dv, n, plain(above), u_t, 0, p_grad), mask(p_grad, 1, false);
    multiply(n, dv, n, plain(r_grad), u_t, 0, a_grad), mask(a_grad, -1, true);
    multiply(n, n, dk, plain(p_grad), k, 1, q_grad);
    multiply(n, n, dk, plain(a_grad), k, 1, reader_grad);
    multiply(n, n, dk, transposed(p_grad), q, 1, writer_grad);
    multiply(n, n, dk, transposed(a_grad), k, 1, writer_grad);

    for (int64_t i = n - 1; i >= 0; --i) {
      decay_grad += dot(q[i], q_grad[i], dk) + dot(k[i], reader_grad[i], dk) - dot(k[i], writer_grad[i], dk);
      b.decay_grad[gate_at(i)] = decay_grad;
      along(dk, [&](int64_t c) { store(reader_grad[i] + c, load(reader_grad[i] + c) + load(writer_grad[i] + c)); });
      add_unnormalized(q_grad[i], q[i], q_factor[i], 1 / std::sqrt(float(dk)), b.qkv_grad + q_at(i));
      add_unnormalized(reader_grad[i], k[i], k_factor[i], 1, b.qkv_grad + k_at(i));
    }
  }
};

// `make(arena)` gives a head with its memory, which `body` is called with for each value head.
template <class Make, class Body>
void for_heads(const AzDeltaRule& a, Make make, Body body) {
  Arena counted{nullptr};
  make(counted);
  const int64_t group = a.heads / a.key_heads;
  parallel_items(a.lanes * a.key_heads, a.threads, [&](int64_t item) {
    Arena arena{scratch(counted.used)};
    auto head = make(arena);
    head.lane = item / a.key_heads;
    for (int64_t i = 0; i < group; ++i) head.head = item % a.key_heads * group + i, body(head);
  });
}

}  // namespace

AZ_EXPORT void az_delta_rule(const AzDeltaRule* args) {
  const AzDeltaRule& a = *args;
  for_heads(a, [&](Arena& arena) { return Head(a, arena); }, [&](Head& h) {
    for (const AzRun* run = a.runs; run < a.runs + a.n_runs; ++run) {
      h.read_state(run->source < 0 ? nullptr : a.states + h.slot_at(run->source), h.state);
      for (int64_t at = 0; at < run->length; at += kChunk) {
        h.load_chunk(run->start + at, std::min(kChunk, run->length - at), true);
        h.solve(), h.write_output();
        if (at + kChunk < run->length || run->target >= 0) h.advance();
      }
      if (run->target >= 0) h.write_state(h.state, a.states + h.slot_at(run->target));
    }
  });
}

AZ_EXPORT void az_delta_rule_backward(const AzDeltaRuleBackward* args) {
  const AzDeltaRule& a = args->forward;
  int64_t chunks = 0;
  for (int64_t i = 0; i < a.n_runs; ++i) chunks += ceil_div(a.runs[i].length, kChunk);
  for_heads(a, [&](Arena& arena) { return BackwardHead(*args, chunks, arena); }, [](BackwardHead& h) { h.run(); });
}
