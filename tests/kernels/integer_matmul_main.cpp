// Runs az_integer_matmul on what it reads from stdin, where Python cannot load the library.
#include <cstdio>
#include <vector>

#include "../../csrc/integer_matmul.cpp"

template <class T>
std::vector<T> read_values(int64_t count) {
  std::vector<T> values(count);
  return std::fread(values.data(), sizeof(T), count, stdin) == size_t(count) ? values : throw 1;
}

int main() {
  const auto sizes = read_values<int64_t>(7);
  const int64_t format = sizes[0], run_bytes = sizes[1], outputs = sizes[2], inputs = sizes[3];
  const int64_t rows = sizes[4], transposed = sizes[5], way = sizes[6];  // 1 decodes, and 2 takes smmla
  const auto data = read_values<uint8_t>(outputs * inputs * run_bytes / 256);
  const auto x = read_values<float>(rows * (transposed ? outputs : inputs));
  std::vector<float> out(rows * (transposed ? inputs : outputs));
  const AzWeights weights{data.data(), nullptr, nullptr, nullptr, format, 0, outputs, inputs, run_bytes, 0};
  for (int64_t threads : {2, 4, 3}) {  // the pool grows, and then leaves a thread idle
    std::fill(out.begin(), out.end(), 0.0f);
    const AzIntegerMatmul a{x.data(), out.data(), rows, AZ_F32, transposed, way == 1, az_integer_bits(), 1, threads, {weights}};
    way == 2 && runs_matrix_dot() ? run<MatrixDot>(a) : way == 2 ? throw 2 : az_integer_matmul(&a);
  }
  std::fwrite(out.data(), 4, out.size(), stdout);
}
