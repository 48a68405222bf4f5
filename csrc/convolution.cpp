// A causal convolution of each channel over runs of tokens: out[t] = sum_j weight[j] x[t - reach + j],
// where reach = taps - 1. The tokens before a run are its state. A thread takes some channels.
#include "parallel.h"

namespace {

constexpr int64_t kChannels = 1024;  // so that the rows within reach stay in L1

// Some channels of one lane, in one run.
struct Strip {
  const AzConvolution& a;
  int64_t lane, first, width, reach;

  int64_t token(int64_t t) const { return (lane * a.tokens + t) * a.channels + first; }
  float* state(int64_t slot, int64_t row) const {
    return a.states + ((slot * a.lanes + lane) * reach + row) * a.channels + first;
  }

  // Copies a slot's rows to `held`, [reach, kChannels]. No slot stands for zeros.
  void read(int64_t slot, float* held) const {
    for (int64_t row = 0; row < reach; ++row) {
      if (slot < 0) std::fill_n(held + row * kChannels, width, 0.0f);
      else std::copy_n(state(slot, row), width, held + row * kChannels);
    }
  }

  // out = the sum of weight[j] * row(j), for the taps from `begin` to `end`.
  template <class Row>
  void weigh(int64_t begin, int64_t end, Row row, float* out) const {
    if (begin >= end) std::fill_n(out, width, 0.0f);
    for (int64_t j = begin; j < end; ++j) {
      const float *from = row(j), *weight = a.weight + j * a.channels + first;
      for_vectors(width, AZ_BODY(c, n) {
        store(out + c, load(weight + c, n) * load(from + c, n) + (j > begin ? load(out + c, n) : vf{}), n);
      });
    }
  }

  void add(const float* from, float* to) const {
    for_vectors(width, AZ_BODY(c, n) { store(to + c, load(to + c, n) + load(from + c, n), n); });
  }
};

template <class Body>
void for_strips(const AzConvolution& a, Body body) {
  const int64_t strips = ceil_div(a.channels, kChannels);
  parallel_items(a.lanes * strips, a.threads, [&](int64_t item) {
    const int64_t first = item % strips * kChannels;
    body(Strip{a, item / strips, first, std::min(kChannels, a.channels - first), a.taps - 1},
         scratch(a.taps * kChannels));
  });
}

}  // namespace

AZ_EXPORT void az_convolution(const AzConvolution* args) {
  const AzConvolution& a = *args;
  for_strips(a, [&](const Strip& s, float* held) {
    for (const AzRun* run = a.runs; run < a.runs + a.n_runs; ++run) {
      s.read(run->source, held);
      const auto input = [&](int64_t t) -> const float* {
        return t < 0 ? held + (t + s.reach) * kChannels : a.x + s.token(run->start + t);
      };
      for (int64_t t = 0; t < run->length; ++t)
        s.weigh(0, a.taps, [&](int64_t j) { return input(t - s.reach + j); }, a.out + s.token(run->start + t));
      for (int64_t row = 0; row < s.reach && run->target >= 0; ++row)
        std::copy_n(input(run->length - s.reach + row), s.width, s.state(run->target, row));
    }
  });
}

AZ_EXPORT void az_convolution_backward(const AzConvolution* args) {
  const AzConvolution& a = *args;
  for_strips(a, [&](const Strip& s, float* held) {
    float* earlier = held + s.reach * kChannels;
    for (const AzRun* run = a.runs + a.n_runs; run-- > a.runs;) {
      s.read(run->target, held);
      for (int64_t row = 0; row < s.reach && run->target >= 0; ++row)
        std::fill_n(s.state(run->target, row), s.width, 0.0f);
      for (int64_t t = run->source < 0 ? 0 : -s.reach; t < run->length; ++t) {
        float* out = t < 0 ? earlier : a.out + s.token(run->start + t);
        const int64_t last = t + s.reach;  // the output that reads this token by tap 0
        s.weigh(std::max<int64_t>(last - run->length + 1, 0), std::min(last + 1, a.taps),
                [&](int64_t j) { return a.x + s.token(run->start + last - j); }, out);
        if (last >= run->length) s.add(held + (last - run->length) * kChannels, out);
        if (t < 0) s.add(earlier, s.state(run->source, last));
      }
    }
  });
}
