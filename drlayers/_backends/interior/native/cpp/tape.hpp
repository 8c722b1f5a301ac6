// The tape's instructions, and their operands as matrices.
#pragma once

#include <cstddef>
#include <cstdint>

namespace drlayers {

#include "../instructions.h"
static_assert(sizeof(Instruction) == 120);

using Index = std::ptrdiff_t;

// A kernel may read, and ignore, this many doubles past the end of a row. So the arena is that much longer.
constexpr Index OVERHANG = 32;

struct Matrix {
  double* data;
  Index row_stride, column_stride;

  double& operator()(Index row, Index column) const { return data[row * row_stride + column * column_stride]; }
  Matrix from(Index row, Index column) const { return {&(*this)(row, column), row_stride, column_stride}; }
  Matrix transposed() const { return {data, column_stride, row_stride}; }
};

}  // namespace drlayers
