// From quantized weights to fp32 or 16 bits: one read of the codes, and one write.
#include "parallel.h"
#include "quantized.h"

AZ_EXPORT void az_dequantize(const AzDequantize* args) {
  const AzDequantize a = *args;
  const int64_t inputs = a.weights.inputs;
  with_type(a.dtype, [&](auto type) {
    using T = decltype(type);
    parallel_runs(a.rows, 4 * kGrain / inputs, a.threads, [&](int64_t begin, int64_t end) {
      alignas(64) float run[kRun];
      for (int64_t row = begin; row < end; ++row) {
        for (int64_t first = 0; first < inputs; first += kRun) {
          const int64_t count = std::min(kRun, inputs - first);
          T* out = static_cast<T*>(a.out) + row * inputs + first;
          if constexpr (sizeof(T) == 4) {
            read_run(a.weights, a.first + row, first, count, out);
          } else {
            read_run(a.weights, a.first + row, first, count, run);
            for_vectors(count, AZ_BODY(c, n) { store(out + c, load(run + c, n), n); });
          }
        }
      }
    });
  });
}
