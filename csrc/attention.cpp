// Attention over packed segments, with an online softmax, and its backward pass.
//
// A vector holds different queries, so the softmax needs no horizontal step, keys and values are
// read where they lie, and the query heads of a group share each read. Only what belongs to the
// queries is transposed. Scores are in base 2.
#include <cmath>

#include "parallel.h"

namespace {

constexpr int64_t kQueries = 2 * kVec;          // per tile
constexpr int64_t kKeys = 64;                   // per block of scores
constexpr int kStrip = kManyRegisters ? 8 : 4;  // keys, or output dims, in registers at once
constexpr float kMasked = -1e30f;

using Pair = vf[2];  // a number for each query of a tile

// Each query sees the keys [low, high) of a run of keys, which starts at token `first`.
struct Sight {
  Pair low, high;
  int64_t first, any_low = INT64_MAX, all_low = 0, all_high = INT64_MAX, any_high = 0;

  void set(int64_t query, int64_t from, int64_t to) {
    low[query / kVec][query % kVec] = from, high[query / kVec][query % kVec] = to;
    any_low = std::min(any_low, from), all_low = std::max(all_low, from);
    all_high = std::min(all_high, to), any_high = std::max(any_high, to);
  }
};

// `count` keys from number `at` of a run on.
struct Keys {
  const Sight& sight;
  int64_t at, count;

  int64_t token() const { return sight.first + at; }
  bool all_seen() const { return at >= sight.all_low && at + count <= sight.all_high; }
  AZ_INLINE vi seen(int64_t key, int h) const {
    const vf index = splat(at + key);
    return (index >= sight.low[h]) & (index < sight.high[h]);
  }
};

// The queries from number `base` on, of one segment and one key head. Past the end the last repeats.
struct Tile {
  int64_t heads[kQueries], tokens[kQueries], count;
  Sight sights[3];  // into the shared prefix, the prefix, and the segment

  Tile(const AzAttention& a, const int32_t* segment, int64_t kv_head, int64_t base) {
    const int64_t start = segment[0], length = segment[1], prefix = segment[2], before = segment[3];
    const int64_t group = a.heads / a.kv_heads, shared = start < a.shared_prefix ? 0 : a.shared_prefix;
    const int64_t reach = a.window ? a.window : shared + before + length;
    count = std::min(kQueries, length * group - base);
    sights[0].first = 0, sights[1].first = prefix, sights[2].first = start;
    int64_t token = base / group, member = base % group;
    for (int64_t i = 0; i < kQueries; ++i) {
      heads[i] = kv_head * group + member, tokens[i] = start + token;
      const int64_t earliest = token + 1 - reach;  // counted from the segment's start
      sights[0].set(i, std::max<int64_t>(shared + before + earliest, 0), shared);
      sights[1].set(i, std::max<int64_t>(before + earliest, 0), before);
      sights[2].set(i, std::max<int64_t>(earliest, 0), a.causal ? token + 1 : length);
      if (i + 1 < count && ++member == group) member = 0, ++token;
    }
  }

  template <class Body>
  void for_keys(Body body) const {
    for (const Sight& sight : sights)
      for (int64_t at = sight.any_low; at < sight.any_high; at += kKeys)
        body(Keys{sight, at, std::min(kKeys, sight.any_high - at)});
  }

  // The queries' rows of `x`, times `scale`, as [dim].
  void read(const AzHeads& x, int64_t lane, int64_t dim, float scale, Pair* to) const {
    for (int h = 0; h < 2; ++h) {
      const float* rows[kVec];
      for (int i = 0; i < kVec; ++i) rows[i] = x.at(lane, heads[h * kVec + i], tokens[h * kVec + i]);
      for_vectors(dim, AZ_BODY(c, n) {
        vf block[kVec];
        AZ_UNROLL for (int i = 0; i < kVec; ++i) block[i] = load(rows[i] + c, n) * scale;
        interleave(block);
        AZ_UNROLL for (int i = 0; i < kVec; ++i) to[c + i][h] = block[i];
      });
    }
  }

  void write(const Pair* from, const Pair& scale, int64_t dim, const AzHeads& x, int64_t lane) const {
    for (int h = 0; h < 2; ++h) {
      float* rows[kVec];
      for (int i = 0; i < kVec; ++i) rows[i] = x.at(lane, heads[h * kVec + i], tokens[h * kVec + i]);
      for_vectors(dim, AZ_BODY(c, n) {
        vf block[kVec];
        AZ_UNROLL for (int i = 0; i < kVec; ++i) block[i] = from[c + i][h] * scale[h];
        interleave(block);
        AZ_UNROLL for (int i = 0; i < kVec; ++i) store(rows[i] + c, block[i], n);
      });
    }
  }
};

int64_t queries_of(const AzAttention& a, const int32_t* segment) {
  return segment[1] * (a.heads / a.kv_heads);
}

// What has the layout of the output, seen as heads.
AzHeads by_token(const AzAttention& a, const float* data) {
  return {const_cast<float*>(data), a.tokens * a.heads * a.dim, a.dim, a.heads * a.dim};
}

// acc[i] += sum over s of a[i][s * stride] * b[s]
AZ_INLINE void accumulate(Pair (&acc)[kStrip], const float* (&a)[kStrip], int64_t stride,
                          const Pair* b, int64_t steps) {
  for (int64_t s = 0, at = 0; s < steps; ++s, at += stride) {
    const vf b0 = b[s][0], b1 = b[s][1];
    AZ_UNROLL for (int i = 0; i < kStrip; ++i) {
      acc[i][0] += a[i][at] * b0;
      acc[i][1] += a[i][at] * b1;
    }
  }
}

// scores[key] = rows[key] . queries
void score(const float* rows, int64_t stride, int64_t count, const Pair* queries, int64_t dim,
           Pair* scores) {
  for (int64_t key = 0; key < count; key += kStrip) {
    const float* strip[kStrip];
    AZ_UNROLL for (int i = 0; i < kStrip; ++i) strip[i] = rows + std::min(key + i, count - 1) * stride;
    Pair acc[kStrip] = {};
    accumulate(acc, strip, 1, queries, dim);
    AZ_UNROLL for (int i = 0; i < kStrip; ++i)
      scores[key + i][0] = acc[i][0], scores[key + i][1] = acc[i][1];
  }
}

// out = out * kept + the sum over keys of weights[key] * rows[key]
void mix(const float* rows, int64_t stride, int64_t count, const Pair* weights, int64_t dim,
         const Pair& kept, Pair* out) {
  for (int64_t d = 0; d < dim; d += kStrip) {
    const float* columns[kStrip];
    Pair acc[kStrip];
    AZ_UNROLL for (int i = 0; i < kStrip; ++i) {
      columns[i] = rows + std::min(d + i, dim - 1);
      acc[i][0] = out[d + i][0] * kept[0], acc[i][1] = out[d + i][1] * kept[1];
    }
    accumulate(acc, columns, stride, weights, count);
    AZ_UNROLL for (int i = 0; i < kStrip; ++i) out[d + i][0] = acc[i][0], out[d + i][1] = acc[i][1];
  }
}

AZ_INLINE vf capped(vf score, float cap) {
  return cap - 2 * cap / (power_of_two(score * (2 * kLog2E / cap)) + 1.0f);
}

// ---- Forward

void attend(const AzAttention& a, const Tile& tile, int64_t lane, int64_t kv_head) {
  const int64_t dim = a.dim, padded = round_up(dim, 16);
  const float cap = a.softcap * kLog2E;
  Pair *q = reinterpret_cast<Pair*>(scratch(2 * padded * kQueries)), *out = q + padded;
  Pair tops = {splat(kMasked), splat(kMasked)}, totals = {};
  tile.read(a.q, lane, dim, a.scale * kLog2E, q);
  std::memset(out, 0, padded * sizeof(Pair));

  tile.for_keys([&](const Keys& keys) {
    Pair scores[kKeys], correction;
    score(a.k.at(lane, kv_head, keys.token()), a.k.token_stride, keys.count, q, dim, scores);
    const bool edge = !keys.all_seen();
    for (int h = 0; h < 2; ++h) {
      vf top = tops[h], total{};
      for (int64_t key = 0; key < keys.count; ++key) {
        vf s = scores[key][h];
        if (cap != 0) s = capped(s, cap);
        if (edge) s = select(keys.seen(key, h), s, splat(2 * kMasked));
        scores[key][h] = s;
        top = vmax(top, s);
      }
      for (int64_t key = 0; key < keys.count; ++key)
        total += scores[key][h] = power_of_two(scores[key][h] - top);
      correction[h] = power_of_two(tops[h] - top);
      totals[h] = totals[h] * correction[h] + total;
      tops[h] = top;
    }
    mix(a.v.at(lane, kv_head, keys.token()), a.v.token_stride, keys.count, scores, dim, correction, out);
  });

  tile.write(out, {1.0f / totals[0], 1.0f / totals[1]}, dim, by_token(a, a.out), lane);
  for (int64_t i = 0; a.log_sums && i < tile.count; ++i)
    a.log_sums[(lane * a.heads + tile.heads[i]) * a.tokens + tile.tokens[i]] =
        tops[i / kVec][i % kVec] + std::log2(totals[i / kVec][i % kVec]);
}

// ---- Backward
//
// With weights p = softmax(s) and out = p v:
//   dv = p^T grad      ds = p (grad v^T - grad . out)      dq = scale ds k      dk = scale ds^T q

// Far keys' gradients are tiny weights times tiny gradients, and subnormal numbers are slow.
constexpr float kLeastWeight = -60;  // in base 2

// The gradients in one head's keys or values, as one thread has summed them: [tokens, dims / kQueries].
struct Sums {
  Pair* data;
  int64_t chunks;

  // sums[key] += the sum over queries of weights[key] * rows[query]. rows: [chunks, kQueries].
  void add(const Keys& keys, const Pair* weights, const Pair* rows) const {
    for (int64_t key = 0; key < keys.count; key += kStrip) {
      const float* strip[kStrip];
      AZ_UNROLL for (int i = 0; i < kStrip; ++i)
        strip[i] = reinterpret_cast<const float*>(weights + std::min(key + i, keys.count - 1));
      for (int64_t chunk = 0; chunk < chunks; ++chunk) {
        Pair acc[kStrip] = {};
        accumulate(acc, strip, 1, rows + chunk * kQueries, kQueries);
        Pair* to = data + (keys.token() + key) * chunks + chunk;
        AZ_UNROLL for (int i = 0; i < kStrip; ++i)
          if (key + i < keys.count) to[i * chunks][0] += acc[i][0], to[i * chunks][1] += acc[i][1];
      }
    }
  }
};

// The tile's rows of `x`, in the form that Sums::add takes. Those past the end are zero.
void read_by_query(const Tile& tile, const AzHeads& x, int64_t dim, float scale, Pair* to) {
  std::memset(to, 0, round_up(dim, kQueries) * sizeof(Pair));
  for (int64_t i = 0; i < tile.count; ++i) {
    const float* row = x.at(0, tile.heads[i], tile.tokens[i]);
    for_vectors(dim, AZ_BODY(c, n) {
      to[c / kQueries * kQueries + i][c / kVec % 2] = load(row + c, n) * scale;
    });
  }
}

void attend_backward(const AzAttentionBackward& b, const Tile& tile, int64_t kv_head,
                     const Sums& k_sums, const Sums& v_sums) {
  const AzAttention& a = b.forward;
  const int64_t dim = a.dim, padded = round_up(dim, std::max<int64_t>(kQueries, 16));
  const float cap = a.softcap * kLog2E;
  Pair *q = reinterpret_cast<Pair*>(scratch(5 * padded * kQueries)), *grad = q + padded;
  Pair *q_grad = grad + padded, *q_rows = q_grad + padded, *grad_rows = q_rows + padded;
  tile.read(a.q, 0, dim, a.scale * kLog2E, q);
  tile.read(by_token(a, b.grad), 0, dim, 1.0f, grad);
  read_by_query(tile, a.q, dim, a.scale, q_rows);
  read_by_query(tile, by_token(a, b.grad), dim, 1.0f, grad_rows);

  Pair log_sums, along_out = {};
  for (int64_t i = 0; i < kQueries; ++i)
    log_sums[i / kVec][i % kVec] = a.log_sums[tile.heads[i] * a.tokens + tile.tokens[i]];
  tile.read(by_token(a, a.out), 0, dim, 1.0f, q_grad);  // borrowed, before it is summed in
  for (int64_t d = 0; d < dim; ++d)
    for (int h = 0; h < 2; ++h) along_out[h] += grad[d][h] * q_grad[d][h];
  std::memset(q_grad, 0, padded * sizeof(Pair));

  tile.for_keys([&](const Keys& keys) {
    const float *k = a.k.at(0, kv_head, keys.token()), *v = a.v.at(0, kv_head, keys.token());
    Pair weights[kKeys], score_grads[kKeys];
    score(k, a.k.token_stride, keys.count, q, dim, weights);
    score(v, a.v.token_stride, keys.count, grad, dim, score_grads);
    const bool edge = !keys.all_seen();
    for (int h = 0; h < 2; ++h) {
      for (int64_t key = 0; key < keys.count; ++key) {
        const vf s = cap != 0 ? capped(weights[key][h], cap) : weights[key][h];
        const vf exponent = s - log_sums[h];
        vf p = select(exponent < kLeastWeight, vf{}, power_of_two(exponent));
        if (edge) p = select(keys.seen(key, h), p, vf{});
        vf ds = p * (score_grads[key][h] - along_out[h]);
        if (cap != 0) ds *= 1.0f - s * s / (cap * cap);
        weights[key][h] = p, score_grads[key][h] = ds;
      }
    }
    mix(k, a.k.token_stride, keys.count, score_grads, dim, {splat(1), splat(1)}, q_grad);
    k_sums.add(keys, score_grads, q_rows);
    v_sums.add(keys, weights, grad_rows);
  });
  tile.write(q_grad, {splat(a.scale), splat(a.scale)}, dim, b.q_grad, 0);
}

}  // namespace

AZ_EXPORT void az_attention(const AzAttention* args) {
  const AzAttention& a = *args;
  // Short segments wait for memory more than they compute. So each goes through all its heads in
  // turn, and asks for the next one's rows early.
  const bool are_short = a.heads == a.kv_heads && a.tokens <= 2 * kKeys * a.n_segments;
  parallel_items(a.lanes * a.kv_heads * a.n_segments, a.threads, [&](int64_t item) {
    const int64_t lane = item / a.n_segments / a.kv_heads;
    const int64_t kv_head = (are_short ? item : item / a.n_segments) % a.kv_heads;
    const int32_t* segment = a.segments + 4 * ((are_short ? item / a.kv_heads : item) % a.n_segments);
    if (are_short && kv_head + 1 < a.kv_heads && segment[1] > 1)
      for (int64_t token = segment[0]; token < segment[0] + segment[1]; ++token)
        for (const AzHeads& x : {a.q, a.k, a.v, by_token(a, a.out)})
          for (int64_t d = 0; d < a.dim; d += 16) __builtin_prefetch(x.at(lane, kv_head + 1, token) + d, 0, 2);
    for (int64_t base = 0; base < queries_of(a, segment); base += kQueries)
      attend(a, Tile(a, segment, kv_head, base), lane, kv_head);
  });
}

// Many segments may see one key. So a key head's tiles are dealt out to `shares`, each with sums of
// its own, and those are added in order. The result does not depend on which thread ran when.
AZ_EXPORT void az_attention_backward(const AzAttentionBackward* args) {
  const AzAttention& a = args->forward;
  const int64_t wanted = 4 * a.threads - 3;  // items at a time
  const int64_t together = std::min(wanted, a.kv_heads), shares = wanted / together;
  const int64_t chunks = ceil_div(a.dim, kQueries), size = a.tokens * chunks;
  struct Chunk { Pair values; Chunk() {} };  // with no padding: Sums indexes them as Pairs
  std::vector<Chunk> memory(2 * together * shares * size);
  const auto sums = [&](int64_t item, int which) {
    return Sums{&memory[(2 * item + which) * size].values, chunks};
  };
  for (int64_t first = 0; first < a.kv_heads; first += together) {
    const int64_t heads = std::min(together, a.kv_heads - first);
    parallel_items(heads * shares, a.threads, [&](int64_t item) {
      const int64_t kv_head = first + item / shares;
      std::memset(sums(item, 0).data, 0, 2 * size * sizeof(Pair));
      int64_t tiles = 0;
      for (const int32_t* segment = a.segments; segment < a.segments + 4 * a.n_segments; segment += 4)
        for (int64_t base = 0; base < queries_of(a, segment); base += kQueries)
          if (tiles++ % shares == item % shares)
            attend_backward(*args, Tile(a, segment, kv_head, base), kv_head, sums(item, 0), sums(item, 1));
    });
    parallel_items(2 * heads, a.threads, [&](int64_t item) {
      const int64_t head = item / 2, which = item % 2;
      for (int64_t token = 0; token < a.tokens; ++token) {
        float* to = (which ? args->v_grad : args->k_grad).at(0, first + head, token);
        for_vectors(a.dim, AZ_BODY(c, n) {
          vf total{};
          for (int64_t share = 0; share < shares; ++share)
            total += sums(head * shares + share, which).data[token * chunks + c / kQueries][c / kVec % 2];
          store(to + c, total, n);
        });
      }
    });
  }
}
