// Running a tape, with the widest vectors that the processor has.
#pragma once

#include <algorithm>
#include <array>
#include <cmath>
#include <cstring>
#include <limits>
#include <utility>
#include <vector>

// Each machine below needs its own copy of every kernel. GCC's `flatten` makes them, but Clang's goes one call deep.
#ifdef __clang__
#pragma clang attribute push(__attribute__((always_inline)), apply_to = function)
#endif

#include "factorisations.hpp"

namespace drlayers {

template <int W, Operation Kind>
void execute(const Instruction& instruction, Index rows, Index columns, Matrix out, Matrix a, Matrix b, Matrix c) {
  const Index extra = instruction.extra;
  const double alpha = instruction.alpha;
  const Result result = {out, c, alpha, instruction.beta};
  const auto unary = [&](auto function) {
    elementwise<W, 1>(rows, columns, out, a, b, c, [=](double x, double, double) { return function(x); });
  };
  const auto binary = [&](auto function) {
    elementwise<W, 2>(rows, columns, out, a, b, c, [=](double x, double y, double) { return function(x, y); });
  };
  const auto ternary = [&](auto function) { elementwise<W, 3>(rows, columns, out, a, b, c, function); };
  const auto indexed = [&](auto function) {
    for (Index row = 0; row < rows; ++row) {
      for (Index at = 0; at < columns; ++at) function(&out(row, at), &a(row, at), Index(b(row, at)) * extra);
    }
  };

  // clang-format off
  switch (Kind) {
    case Operation::COPY: return copy<W>(rows, columns, out, a);
    case Operation::ROOT: return unary([](double x) { return std::sqrt(x); });
    case Operation::LOGARITHM: return unary([](double x) { return std::log(x); });
    case Operation::ABSOLUTE: return unary([](double x) { return std::abs(x); });
    case Operation::FINITE: return unary([](double x) { return x - x == 0 ? x : 0.0; });
    case Operation::ADD: return binary([=](double x, double y) { return x + alpha * y; });
    case Operation::MULTIPLY: return binary([](double x, double y) { return x * y; });
    case Operation::DIVIDE: return binary([](double x, double y) { return x / y; });
    case Operation::MAXIMUM: return binary([](double x, double y) { return larger(x, y); });
    case Operation::MINIMUM: return binary([](double x, double y) { return smaller(x, y); });
    case Operation::LESS: return binary([](double x, double y) { return x < y ? 1.0 : 0.0; });
    case Operation::LESS_OR_EQUAL: return binary([](double x, double y) { return x <= y ? 1.0 : 0.0; });
    case Operation::EQUAL: return binary([](double x, double y) { return x == y ? 1.0 : 0.0; });
    case Operation::ADD_PRODUCT: return ternary([=](double x, double y, double z) { return x + alpha * y * z; });
    case Operation::ADD_QUOTIENT: return ternary([=](double x, double y, double z) { return x + alpha * y / z; });
    case Operation::INTERPOLATE: return ternary([](double x, double y, double z) { return x + z * (y - x); });
    case Operation::WHERE: return ternary([](double x, double y, double z) { return x != 0 ? y : z; });
    case Operation::GATHER: return indexed([](double* to, double* from, Index by) { *to = from[by]; });
    case Operation::SCATTER: return indexed([](double* to, double* from, Index by) { to[by] += *from; });
    case Operation::LARGEST: return extreme<W>(rows, columns, out, a, larger);
    case Operation::SMALLEST: return extreme<W>(rows, columns, out, a, smaller);
    case Operation::SUM_OF_PRODUCTS: return sum_of_products<W>(rows, columns, result, a, b);
    case Operation::MATRIX_PRODUCT: return matrix_product<W>(rows, columns, extra, result, a, b);
    case Operation::CHOLESKY: *a.data = double(cholesky<W>(rows, out)); return;
    case Operation::SUBSTITUTE: return substitute<W>(rows, columns, out, a, extra != 0);
    case Operation::EIGEN: return eigen(rows, a, out.data, b.data, extra ? c.data : nullptr);
    case Operation::JUMP_UNLESS: return;
  }
  // clang-format on
}

template <int W, Operation Kind>
void for_each_matrix(const Instruction& instruction, double* arena) {
  for (Index outer = 0; outer < instruction.shape[0]; ++outer) {
    for (Index inner = 0; inner < instruction.shape[1]; ++inner) {
      const auto matrix = [&](int place) {
        const auto& [offset, strides] = instruction.operands[place];
        return Matrix{arena + offset + outer * strides[0] + inner * strides[1], strides[2], strides[3]};
      };
      execute<W, Kind>(instruction, instruction.shape[2], instruction.shape[3], matrix(0), matrix(1), matrix(2),
                       matrix(3));
    }
  }
}

// Nearly half of a small problem's instructions have one entry, and setting up the loops would be most of their time.
template <int W, Operation Kind>
void for_one_entry(const Instruction& instruction, double* arena) {
  const auto entry = [&](int place) { return Matrix{arena + instruction.operands[place].offset, 0, 0}; };
  if constexpr (Kind < Operation::SUM_OF_PRODUCTS)
    execute<W, Kind>(instruction, 1, 1, entry(0), entry(1), entry(2), entry(3));
}

#ifdef __clang__
#pragma clang attribute pop
#endif

// Each operation is a function of its own. In one function for them all, the compiler spills the loops' registers.
#define DRLAYERS_MACHINE(name, width, ...)                                                           \
  struct name {                                                                                      \
    template <Operation Kind>                                                                        \
    __attribute__((__VA_ARGS__)) static void step(const Instruction& instruction, double* arena) {   \
      for_each_matrix<width, Kind>(instruction, arena);                                              \
    }                                                                                                \
    template <Operation Kind>                                                                        \
    __attribute__((__VA_ARGS__)) static void single(const Instruction& instruction, double* arena) { \
      for_one_entry<width, Kind>(instruction, arena);                                                \
    }                                                                                                \
  };
DRLAYERS_MACHINE(Portable, 2, flatten)
#ifdef __x86_64__
DRLAYERS_MACHINE(Avx2, 4, flatten, target("avx2,fma"))
DRLAYERS_MACHINE(Avx512, 8, flatten, target("avx512f,avx512dq,avx512vl,fma"))
#endif
#undef DRLAYERS_MACHINE

template <class Kernels, int... Kinds>
constexpr auto list_steps(std::integer_sequence<int, Kinds...>) {
  return std::array<void (*)(const Instruction&, double*), 2 * sizeof...(Kinds)>{
      Kernels::template step<Operation(Kinds)>..., Kernels::template single<Operation(Kinds)>...};
}

template <class Kernels>
void run(const Instruction* code, Index length, double* arena) {
  static constexpr auto STEPS = list_steps<Kernels>(std::make_integer_sequence<int, int(Operation::JUMP_UNLESS)>());
  for (Index next = 0; next < length;) {
    const Instruction& instruction = code[next++];
    if (instruction.operation != Operation::JUMP_UNLESS) {
      const int* shape = instruction.shape;
      const bool single =
          (shape[0] | shape[1] | shape[2] | shape[3]) == 1 && instruction.operation < Operation::SUM_OF_PRODUCTS;
      STEPS[instruction.operation + single * Operation::JUMP_UNLESS](instruction, arena);
    } else if (arena[instruction.operands[1].offset] == 0) {
      next = instruction.extra;
    }
  }
}

struct Machine {
  const char* name;
  void (*run)(const Instruction*, Index, double*);
};

// Those that this processor can run, the fastest first.
inline std::vector<Machine> machines() {
  std::vector<Machine> found;
#ifdef __x86_64__
  if (__builtin_cpu_supports("avx512dq") && __builtin_cpu_supports("avx512vl"))
    found.push_back({"avx512", run<Avx512>});
  if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) found.push_back({"avx2", run<Avx2>});
#endif
  found.push_back({"portable", run<Portable>});
  return found;
}

}  // namespace drlayers
