// A tape is a list of instructions on one array of doubles, the arena. tape.py writes them in this layout.
#pragma once

#include <cstddef>
#include <cstdint>

// clang-format off
#define DRLAYERS_OPERATIONS(X) \
  X(COPY) X(ADD) X(MULTIPLY) X(DIVIDE) X(ADD_PRODUCT) X(ADD_QUOTIENT) X(INTERPOLATE) X(ROOT) X(ABSOLUTE) X(FINITE) \
  X(MAXIMUM) X(MINIMUM) X(LESS) X(LESS_OR_EQUAL) X(EQUAL) X(WHERE) X(GATHER) X(SCATTER) \
  X(SUM_OF_PRODUCTS) X(LARGEST) X(SMALLEST) X(MATRIX_PRODUCT) X(CHOLESKY) X(SUBSTITUTE) X(EIGEN) X(JUMP_UNLESS)
// clang-format on

namespace drlayers {

enum class Operation : std::int32_t {
#define DRLAYERS_NAME(name) name,
  DRLAYERS_OPERATIONS(DRLAYERS_NAME)
#undef DRLAYERS_NAME
};

using Index = std::ptrdiff_t;

// A kernel may read, and ignore, this many doubles past the end of a row. So the arena is that much longer.
constexpr Index OVERHANG = 32;

struct Operand {
  std::int32_t offset, strides[4];
};

// The first two dimensions are plain loops, and a kernel sees the last two.
struct Instruction {
  Operation operation;
  std::int32_t shape[4];
  std::int32_t extra;   // a product's inner size, an index's stride, a flag or a jump's target
  Operand operands[4];  // the result comes first
  double alpha, beta;
};
static_assert(sizeof(Instruction) == 120);

struct Matrix {
  double* data;
  Index row_stride, column_stride;

  double& operator()(Index row, Index column) const { return data[row * row_stride + column * column_stride]; }
  Matrix from(Index row, Index column) const { return {&(*this)(row, column), row_stride, column_stride}; }
  Matrix transposed() const { return {data, column_stride, row_stride}; }
};

}  // namespace drlayers
