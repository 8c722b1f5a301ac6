// Elementwise operations, reductions and matrix products, for vectors of W doubles.
#pragma once

#include <algorithm>
#include <cstring>

#include "tape.hpp"

namespace drlayers {

template <int W>
struct Lanes {
  typedef double Vector __attribute__((vector_size(8 * W)));
  typedef std::int64_t Mask __attribute__((vector_size(8 * W)));
};

template <int W>
double sum_of_lanes(const typename Lanes<W>::Vector& lanes) {
  if constexpr (W == 2) {
    return lanes[0] + lanes[1];
  } else {
    typename Lanes<W / 2>::Vector halves[2];
    std::memcpy(halves, &lanes, sizeof lanes);
    return sum_of_lanes<W / 2>(halves[0] + halves[1]);
  }
}

// As torch's, these pass a NaN on.
inline double larger(double a, double b) { return ((a > b) | (a != a)) ? a : b; }
inline double smaller(double a, double b) { return ((a < b) | (a != a)) ? a : b; }

// Walks along a row W entries at a time. An entry that is broadcast is read from W copies of itself.
template <int W>
struct Reader {
  double copies[W];
  const double* lanes;
  Index step;

  Reader(const Matrix& matrix, Index row) : lanes(&matrix(row, 0)), step(matrix.column_stride * W) {
    if (step == 0) {
      std::fill_n(copies, W, *lanes);
      lanes = copies;
    }
  }
};

// The first `whole` columns of `elementwise`. An operand that is `Fixed` has one entry for the whole row.
template <int W, bool FixedA, bool FixedB, bool FixedC, class Function>
void in_vectors(Index rows, Index whole, Matrix out, Matrix a, Matrix b, Matrix c, Function function) {
  for (Index row = 0; row < rows; ++row) {
    double* to = &out(row, 0);
    const double *x = &a(row, 0), *y = &b(row, 0), *z = &c(row, 0), first[] = {*x, *y, *z};
#pragma GCC unroll 2
    for (Index at = 0; at < whole; at += W) {
      double results[W];  // a compiler would otherwise fear that `to` is an input
#pragma GCC unroll 8
      for (int lane = 0; lane < W; ++lane) {
        const Index k = at + lane;
        results[lane] = function(FixedA ? first[0] : x[k], FixedB ? first[1] : y[k], FixedC ? first[2] : z[k]);
      }
#pragma GCC unroll 8
      for (int lane = 0; lane < W; ++lane) to[at + lane] = results[lane];
    }
  }
}

// Picks the form of `in_vectors` by each operand's stride in turn.
template <int W, int Count, bool... Fixed, class Function>
void by_strides(Index rows, Index whole, Matrix out, const Matrix (&given)[3], Function function) {
  constexpr int next = sizeof...(Fixed);
  if constexpr (next == 3) {
    in_vectors<W, Fixed...>(rows, whole, out, given[0], given[1], given[2], function);
  } else if (next >= Count || given[next].column_stride == 0) {
    by_strides<W, Count, Fixed..., true>(rows, whole, out, given, function);
  } else if constexpr (next < Count) {
    by_strides<W, Count, Fixed..., false>(rows, whole, out, given, function);
  }
}

// out = function(a, b, c), of which it uses the first `Count`.
template <int W, int Count, class Function>
void elementwise(Index rows, Index columns, Matrix out, Matrix a, Matrix b, Matrix c, Function function) {
  if (rows * columns == 1) {  // a common case
    *out.data = function(*a.data, *b.data, *c.data);
    return;
  }
  const bool contiguous = out.column_stride == 1 && (a.column_stride | b.column_stride | c.column_stride) <= 1;
  const Index whole = contiguous ? columns / W * W : 0;
  if (whole) by_strides<W, Count>(rows, whole, out, {a, b, c}, function);
  for (Index row = 0; whole < columns && row < rows; ++row) {
    for (Index at = whole; at < columns; ++at) out(row, at) = function(a(row, at), b(row, at), c(row, at));
  }
}

// A copy from contiguous columns to contiguous rows, in blocks of 2 × 2. An odd last row or column is copied twice.
inline void transpose(Index rows, Index columns, Matrix out, Matrix a) {
  typedef Lanes<2>::Vector Pair;
  for (Index first = 0; first < rows; first += 2) {
    const Index row = std::min(first, rows - 2);
    const auto block = [&](Index at) {
      Pair left, right;
      std::memcpy(&left, a.data + row + at * a.column_stride, sizeof left);
      std::memcpy(&right, a.data + row + (at + 1) * a.column_stride, sizeof right);
      const Pair upper = {left[0], right[0]}, lower = {left[1], right[1]};
      std::memcpy(out.data + row * out.row_stride + at, &upper, sizeof upper);
      std::memcpy(out.data + (row + 1) * out.row_stride + at, &lower, sizeof lower);
    };
    for (Index at = 0; at + 2 < columns; at += 2) block(at);
    block(columns - 2);
  }
}

template <int W>
void copy(Index rows, Index columns, Matrix out, Matrix a) {
  if (rows > 1 && columns > 1) {
    if (out.column_stride == 1 && a.row_stride == 1 && a.column_stride > 1) return transpose(rows, columns, out, a);
    if (out.row_stride == 1 && a.column_stride == 1 && a.row_stride > 1) {
      return transpose(columns, rows, out.transposed(), a.transposed());
    }
  }
  elementwise<W, 1>(rows, columns, out, a, a, a, [](double x, double, double) { return x; });
}

// out(row, 0) = the entries of a's row, combined.
template <int W, class Function>
void extreme(Index rows, Index columns, Matrix out, Matrix a, Function combine) {
  const Index whole = a.column_stride == 1 ? columns / W * W : 0;
  for (Index row = 0; row < rows; ++row) {
    const double* from = &a(row, 0);
    double best = *from;
    if (whole) {
      double lanes[W];
      std::copy_n(from, W, lanes);
      for (Index at = W; at < whole; at += W) {
#pragma omp simd
        for (int lane = 0; lane < W; ++lane) lanes[lane] = combine(lanes[lane], from[at + lane]);
      }
      for (double each : lanes) best = combine(best, each);
    }
    for (Index at = whole; at < columns; ++at) best = combine(best, a(row, at));
    out(row, 0) = best;
  }
}

// Where a sum goes: out = alpha·sum + beta·base. With a beta of zero, the base is not read.
struct Result {
  Matrix out, base;
  double alpha, beta;

  void put(Index row, Index column, double sum) const {
    out(row, column) = beta == 0 ? alpha * sum : alpha * sum + beta * base(row, column);
  }

  template <int W>
  void put(Index row, Index column, Index count, const typename Lanes<W>::Vector& sums) const {
    typename Lanes<W>::Vector values = alpha * sums, given;
    const bool based = beta != 0 && base.column_stride == 1;
    if (based) {
      std::memcpy(&given, &base(row, column), sizeof given);
      values += beta * given;
    }
    if (count >= W && out.column_stride == 1 && (based || beta == 0)) {
      std::memcpy(&out(row, column), &values, sizeof values);
      return;
    }
    double lanes[W];
    std::memcpy(lanes, &values, sizeof lanes);
    for (Index lane = 0; lane < std::min<Index>(count, W); ++lane) {
      out(row, column + lane) = based || beta == 0 ? lanes[lane] : lanes[lane] + beta * base(row, column + lane);
    }
  }

  // A whole tile of vectors. The usual case is decided once for all of them, and not for each.
  template <int W, int Height, int Width>
  void put(Index row, Index column, Index count, const typename Lanes<W>::Vector (&sums)[Height][Width]) const {
    const auto each = [&](auto action) {
#pragma GCC unroll 8
      for (int down = 0; down < Height; ++down) {
#pragma GCC unroll 8
        for (int part = 0; part < Width; ++part) action(row + down, column + part * W, sums[down][part]);
      }
    };
    typename Lanes<W>::Vector values;
    if (count < Width * W || out.column_stride != 1 || (beta != 0 && base.column_stride != 1)) {
      each([&](Index down, Index along, const auto& sum) { put<W>(down, along, count + column - along, sum); });
    } else if (beta == 0) {
      each([&](Index down, Index along, const auto& sum) {
        values = alpha * sum;
        std::memcpy(out.data + down * out.row_stride + along, &values, sizeof values);
      });
    } else {
      each([&](Index down, Index along, const auto& sum) {
        std::memcpy(&values, base.data + down * base.row_stride + along, sizeof values);
        values = alpha * sum + beta * values;
        std::memcpy(out.data + down * out.row_stride + along, &values, sizeof values);
      });
    }
  }

  Result transposed() const { return {out.transposed(), base.transposed(), alpha, beta}; }
};

// The sums of W·Width rows at once, where a's rows lie side by side, and b's do too or are all one row.
template <int W, int Width, bool Shared>
void side_by_side(Index row, Index rows, Index columns, const Result& across, Matrix a, Matrix b) {
  typename Lanes<W>::Vector sums[1][Width] = {}, left, right;
  const double *x = &a(row, 0), *y = &b(row, 0);
  for (Index at = 0; at < columns; ++at, x += a.column_stride, y += b.column_stride) {
#pragma GCC unroll 8
    for (int part = 0; part < Width; ++part) {
      std::memcpy(&left, x + part * W, sizeof left);
      if constexpr (Shared) {
        sums[0][part] += left * *y;
      } else {
        std::memcpy(&right, y + part * W, sizeof right);
        sums[0][part] += left * right;
      }
    }
  }
  across.put<W>(0, row, rows - row, sums);
}

template <int W, bool Shared>
void side_by_side(Index rows, Index columns, const Result& across, Matrix a, Matrix b) {
  Index row = 0;
  // Each sum waits for its last term, so a pass takes about as long however many vectors it has.
  for (; row + 3 * W < rows; row += 5 * W) side_by_side<W, 5, Shared>(row, rows, columns, across, a, b);
  if (row + W < rows) return side_by_side<W, 3, Shared>(row, rows, columns, across, a, b);
  if (row < rows) side_by_side<W, 1, Shared>(row, rows, columns, across, a, b);
}

// One tile of a·b, where a's rows and b's columns are contiguous. Each entry is an inner product, W terms at a time.
template <int W, int Height, int Width>
void inner_products(Index row, Index column, Index inner, const Result& result, Matrix a, Matrix b) {
  typedef typename Lanes<W>::Vector Vector;
  Vector sums[Height][Width] = {}, left, right[Width];
  const double *x = &a(row, 0), *y = &b(0, column);
  const auto add = [&](Index at, auto trim) {
#pragma GCC unroll 8
    for (int part = 0; part < Width; ++part) {
      std::memcpy(&right[part], y + part * b.column_stride + at, sizeof left);
      trim(right[part]);
    }
#pragma GCC unroll 8
    for (int down = 0; down < Height; ++down) {
      std::memcpy(&left, x + down * a.row_stride + at, sizeof left);
      trim(left);
#pragma GCC unroll 8
      for (int part = 0; part < Width; ++part) sums[down][part] += left * right[part];
    }
  };
  Index at = 0;
  for (; at + W <= inner; at += W) add(at, [](Vector&) {});
  if (at < inner) {  // what lies past the end may be NaN, so it is cleared on both sides
    static constexpr std::int64_t KEPT[16] = {-1, -1, -1, -1, -1, -1, -1, -1};
    typename Lanes<W>::Mask inside;
    std::memcpy(&inside, KEPT + 8 - (inner - at), sizeof inside);
    add(at, [&](Vector& values) { values = Vector(decltype(inside)(values) & inside); });
  }
#pragma GCC unroll 8
  for (int down = 0; down < Height; ++down) {
#pragma GCC unroll 8
    for (int part = 0; part < Width; ++part) result.put(row + down, column + part, sum_of_lanes<W>(sums[down][part]));
  }
}

template <int W, int Width>
void inner_products(Index rows, Index column, Index inner, const Result& result, Matrix a, Matrix b) {
  constexpr int HEIGHT = 5;
  Index row = 0;
  for (; row + HEIGHT <= rows; row += HEIGHT) inner_products<W, HEIGHT, Width>(row, column, inner, result, a, b);
  for (; row < rows; ++row) inner_products<W, 1, Width>(row, column, inner, result, a, b);
}

// The result's (row, 0) takes the sum over the columns of a·b.
template <int W>
void sum_of_products(Index rows, Index columns, const Result& result, Matrix a, Matrix b) {
  if (a.row_stride != 1) std::swap(a, b);
  if (rows > 1 && a.row_stride == 1 && b.row_stride == 0) {
    return side_by_side<W, true>(rows, columns, result.transposed(), a, b);
  }
  if (rows > 1 && a.row_stride == 1 && b.row_stride == 1) {
    return side_by_side<W, false>(rows, columns, result.transposed(), a, b);
  }
  if (a.row_stride == 0) std::swap(a, b);
  if (b.row_stride == 0 && a.column_stride == 1 && b.column_stride == 1) {
    return inner_products<W, 1>(rows, 0, columns, result, a, b.transposed());
  }
  const Index whole = (a.column_stride | b.column_stride) <= 1 ? columns / W * W : 0;
  for (Index row = 0; row < rows; ++row) {
    double even = 0, odd = 0;
    if (whole) {
      typename Lanes<W>::Vector sums = {}, left, right;
      Reader<W> x(a, row), y(b, row);
      for (Index at = 0; at < whole; at += W, x.lanes += x.step, y.lanes += y.step) {
        std::memcpy(&left, x.lanes, sizeof left);
        std::memcpy(&right, y.lanes, sizeof right);
        sums += left * right;
      }
      even = sum_of_lanes<W>(sums);
    }
    Index at = whole;
    for (; at + 1 < columns; at += 2) even += a(row, at) * b(row, at), odd += a(row, at + 1) * b(row, at + 1);
    if (at < columns) even += a(row, at) * b(row, at);
    result.put(row, 0, even + odd);
  }
}

// One tile of a·b, held in registers. b's rows are contiguous.
template <int W, int Height, int Width>
void tile(Index row, Index column, Index columns, Index inner, const Result result, Matrix a, Matrix b) {
  typename Lanes<W>::Vector sums[Height][Width] = {}, right[Width];
  const double *x = &a(row, 0), *y = &b(0, column);
  for (Index at = 0; at < inner; ++at, x += a.column_stride, y += b.row_stride) {
#pragma GCC unroll 8
    for (int part = 0; part < Width; ++part) std::memcpy(&right[part], y + part * W, sizeof right[part]);
#pragma GCC unroll 8
    for (int down = 0; down < Height; ++down) {
#pragma GCC unroll 8
      for (int part = 0; part < Width; ++part) sums[down][part] += right[part] * x[down * a.row_stride];
    }
  }
  result.put<W>(row, column, columns - column, sums);
}

template <int W, int Width>
void strip(Index rows, Index column, Index columns, Index inner, const Result& result, Matrix a, Matrix b) {
  Index row = 0;
  for (; row + 5 <= rows; row += 5) tile<W, 5, Width>(row, column, columns, inner, result, a, b);
  for (; row + 2 <= rows; row += 2) tile<W, 2, Width>(row, column, columns, inner, result, a, b);
  if (row < rows) tile<W, 1, Width>(row, column, columns, inner, result, a, b);
}

// Either b's rows are contiguous, or its columns and a's rows are.
template <int W>
void matrix_product(Index rows, Index columns, Index inner, const Result& result, Matrix a, Matrix b) {
  Index column = 0;
  if (b.column_stride != 1) {
    for (; column + 2 <= columns; column += 2) inner_products<W, 2>(rows, column, inner, result, a, b);
    if (column < columns) inner_products<W, 1>(rows, column, inner, result, a, b);
    return;
  }
  for (; column + W < columns; column += 2 * W) strip<W, 2>(rows, column, columns, inner, result, a, b);
  if (column < columns) strip<W, 1>(rows, column, columns, inner, result, a, b);
}

}  // namespace drlayers
