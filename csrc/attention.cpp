// Attention over packed segments, with an online softmax.
//
// A vector holds different queries, so the softmax needs no horizontal step, keys and values are
// read where they lie, and the query heads of a group share each read. Only Q and the output
// are transposed.
#include <cmath>

#include "parallel.h"

namespace {

constexpr int64_t kQueries = 2 * kVec;         // per tile
constexpr int64_t kKeys = 64;                  // per block of scores
constexpr int kStrip = kManyRegisters ? 8 : 4;  // keys, or output dims, in registers at once
constexpr float kMasked = -1e30f;

struct Tile {
  vf (*q)[2], (*out)[2];  // [dim], transposed
  vf top[2], total[2];
};

// Each query sees the keys [low, high) of a run of keys.
struct Sight {
  vf low[2], high[2];
  int64_t any_low = INT64_MAX, all_low = 0, all_high = INT64_MAX, any_high = 0;

  void set(int64_t query, int64_t from, int64_t to) {
    low[query / kVec][query % kVec] = from, high[query / kVec][query % kVec] = to;
    any_low = std::min(any_low, from), all_low = std::max(all_low, from);
    all_high = std::min(all_high, to), any_high = std::max(any_high, to);
  }
};

// acc[i] += sum over s of a[i][s * stride] * b[s]
AZ_INLINE void accumulate(vf (&acc)[kStrip][2], const float* (&a)[kStrip], int64_t stride,
                          const vf (*b)[2], int64_t steps) {
  for (int64_t s = 0, at = 0; s < steps; ++s, at += stride) {
    const vf b0 = b[s][0], b1 = b[s][1];
    AZ_UNROLL for (int i = 0; i < kStrip; ++i) {
      acc[i][0] += a[i][at] * b0;
      acc[i][1] += a[i][at] * b1;
    }
  }
}

// Folds `count` keys into the tile. The first is number `at` of its run.
void attend(const AzAttention& a, Tile& t, const Sight& sight, const float* k, const float* v,
            int64_t at, int64_t count) {
  vf scores[kKeys][2];
  for (int64_t key = 0; key < count; key += kStrip) {
    const float* rows[kStrip];
    AZ_UNROLL for (int i = 0; i < kStrip; ++i)
      rows[i] = k + std::min(key + i, count - 1) * a.k.token_stride;
    vf acc[kStrip][2] = {};
    accumulate(acc, rows, 1, t.q, a.dim);
    AZ_UNROLL for (int i = 0; i < kStrip; ++i)
      scores[key + i][0] = acc[i][0], scores[key + i][1] = acc[i][1];
  }

  const float cap = a.softcap * kLog2E;
  const bool edge = at < sight.all_low || at + count > sight.all_high;
  vf correction[2];
  for (int h = 0; h < 2; ++h) {
    vf top = t.top[h], total{};
    for (int64_t key = 0; key < count; ++key) {
      vf s = scores[key][h];
      if (cap != 0) s = cap - 2 * cap / (power_of_two(s * (2 * kLog2E / cap)) + 1.0f);
      if (edge) {
        const vf index = splat(at + key);
        s = select((index >= sight.low[h]) & (index < sight.high[h]), s, splat(2 * kMasked));
      }
      scores[key][h] = s;
      top = vmax(top, s);
    }
    for (int64_t key = 0; key < count; ++key)
      total += scores[key][h] = power_of_two(scores[key][h] - top);
    correction[h] = power_of_two(t.top[h] - top);
    t.total[h] = t.total[h] * correction[h] + total;
    t.top[h] = top;
  }

  for (int64_t d = 0; d < a.dim; d += kStrip) {
    const float* columns[kStrip];
    vf acc[kStrip][2];
    AZ_UNROLL for (int i = 0; i < kStrip; ++i) {
      columns[i] = v + std::min(d + i, a.dim - 1);
      acc[i][0] = t.out[d + i][0] * correction[0], acc[i][1] = t.out[d + i][1] * correction[1];
    }
    accumulate(acc, columns, a.v.token_stride, scores, count);
    AZ_UNROLL for (int i = 0; i < kStrip; ++i)
      t.out[d + i][0] = acc[i][0], t.out[d + i][1] = acc[i][1];
  }
}

// One segment of one lane, for the query heads that share one key head.
void attend_segment(const AzAttention& a, const int32_t* segment, int64_t lane, int64_t kv_head) {
  const int64_t start = segment[0], length = segment[1], prefix = segment[2], before = segment[3];
  const int64_t group = a.heads / a.kv_heads, queries = length * group;
  const int64_t opening = start < a.opening ? 0 : a.opening;
  const int64_t reach = a.window ? a.window : opening + before + length;
  const int64_t runs[3] = {0, prefix, start};  // where the keys of each sight start
  const int64_t dim = a.dim, padded = round_up(dim, 16);
  const float* k = a.k.data + lane * a.k.lane_stride + kv_head * a.k.head_stride;
  const float* v = a.v.data + lane * a.v.lane_stride + kv_head * a.v.head_stride;
  const float scale = a.scale * kLog2E;
  Tile t;
  t.q = reinterpret_cast<vf(*)[2]>(scratch(2 * padded * kQueries));
  t.out = t.q + padded;

  for (int64_t base = 0; base < queries; base += kQueries) {
    const float* q[kQueries];
    float* out[kQueries];
    Sight sights[3];  // into the opening, the prefix, and the segment
    int64_t token = base / group, member = base % group;
    for (int64_t i = 0; i < kQueries; ++i) {  // past the end, the last query repeats
      const int64_t head = kv_head * group + member;
      q[i] = a.q.data + lane * a.q.lane_stride + head * a.q.head_stride +
             (start + token) * a.q.token_stride;
      out[i] = a.out + ((lane * a.tokens + start + token) * a.heads + head) * dim;
      const int64_t earliest = token + 1 - reach;  // counted from the segment's start
      sights[0].set(i, std::max<int64_t>(opening + before + earliest, 0), opening);
      sights[1].set(i, std::max<int64_t>(before + earliest, 0), before);
      sights[2].set(i, std::max<int64_t>(earliest, 0), a.causal ? token + 1 : length);
      if (base + i + 1 < queries && ++member == group) member = 0, ++token;
    }

    for (int h = 0; h < 2; ++h) {
      t.top[h] = splat(kMasked), t.total[h] = vf{};
      for_vectors(dim, AZ_BODY(c, n) {
        vf block[kVec];
        AZ_UNROLL for (int i = 0; i < kVec; ++i) block[i] = load(q[h * kVec + i] + c, n) * scale;
        interleave(block);
        AZ_UNROLL for (int i = 0; i < kVec; ++i) t.q[c + i][h] = block[i], t.out[c + i][h] = vf{};
      });
    }

    for (int run = 0; run < 3; ++run) {
      const Sight& sight = sights[run];
      for (int64_t at = sight.any_low; at < sight.any_high; at += kKeys) {
        const int64_t row = runs[run] + at;
        attend(a, t, sight, k + row * a.k.token_stride, v + row * a.v.token_stride, at,
               std::min(kKeys, sight.any_high - at));
      }
    }

    for (int h = 0; h < 2; ++h) {
      const vf inverse = 1.0f / t.total[h];
      for_vectors(dim, AZ_BODY(c, n) {
        vf block[kVec];
        AZ_UNROLL for (int i = 0; i < kVec; ++i) block[i] = t.out[c + i][h] * inverse;
        interleave(block);
        AZ_UNROLL for (int i = 0; i < kVec; ++i) store(out[h * kVec + i] + c, block[i], n);
      });
    }
  }
}

}  // namespace

AZ_EXPORT void az_attention(const AzAttention* args) {
  const AzAttention& a = *args;
  parallel_items(a.lanes * a.kv_heads * a.n_segments, a.threads, [&](int64_t item) {
    const int64_t head = item / a.n_segments;
    attend_segment(a, a.segments + 4 * (item % a.n_segments), head / a.kv_heads, head % a.kv_heads);
  });
}
