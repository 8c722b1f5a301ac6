// Factorisations of matrices so small that a call to LAPACK would cost more than their arithmetic. All work in place.
#pragma once

#include <cmath>
#include <limits>

#include "kernels.hpp"

namespace drlayers {

// Rows or columns that take what the earlier ones contribute in one product, which is far faster than one by one.
constexpr Index BLOCK = 5;

// The lower triangle becomes the factor. Returns zero, or like LAPACK the first pivot that is not positive.
template <int W>
Index cholesky(Index order, Matrix matrix) {
  Index failed = 0;
  for (Index at = 0; at < order && !failed; ++at) {
    const Index first = at / BLOCK * BLOCK;
    const Matrix rest = matrix.from(at, at), near = matrix.from(at, first), far = matrix.from(at, 0);
    if (at == first && at) {
      const Result block = {rest.transposed(), rest.transposed(), -1, 1};
      matrix_product<W>(std::min(BLOCK, order - at), order - at, at, block, far, far.transposed());
    }
    sum_of_products<W>(order - at, at - first, {rest, rest, -1, 1}, near, {near.data, 0, near.column_stride});
    if (!(*rest.data > 0)) failed = at + 1;
    const double root = failed ? *rest.data : std::sqrt(*rest.data), inverse = failed ? 1 : 1 / root;
#pragma omp simd
    for (Index row = 1; row < order - at; ++row) rest.data[row] *= inverse;
    *rest.data = root;
  }
  for (Index column = 1; column < order; ++column) std::fill_n(&matrix(0, column), column, 0.0);
  return failed;
}

// For one right-hand side and a triangle with contiguous columns, each known entry is taken off all the others.
inline void substitute_by_columns(Index order, double* rhs, Matrix triangle, bool upper) {
  for (Index count = 0; count < order; ++count) {
    const Index at = upper ? order - 1 - count : count, first = upper ? 0 : at + 1, last = upper ? at : order;
    const double *column = &triangle(0, at), known = rhs[at] *= 1 / column[at];
#pragma omp simd
    for (Index row = first; row < last; ++row) rhs[row] -= known * column[row];
  }
}

// The same for contiguous rows.
template <int W>
void substitute_by_rows(Index order, double* rhs, Matrix triangle, bool upper) {
  for (Index count = 0; count < order; count += BLOCK) {
    const Index size = std::min(BLOCK, order - count), at = upper ? order - count - size : count;
    const Index known = upper && count ? at + size : 0;
    const Matrix part = {rhs + at, 1, 0};
    inner_products<W, 1>(size, 0, count, {part, part, -1, 1}, triangle.from(at, known), {rhs + known, 1, 0});
    for (Index step = 0; step < size; ++step) {
      const Index row = at + (upper ? size - 1 - step : step), toward = upper ? 1 : -1;
      double rest = rhs[row];
      for (Index back = step; back > 0; --back) rest -= triangle(row, row + toward * back) * rhs[row + toward * back];
      rhs[row] = rest * (1 / triangle(row, row));
    }
  }
}

// Solves triangle·X = rhs, for contiguous rows of X.
template <int W>
void substitute(Index order, Index columns, Matrix rhs, Matrix triangle, bool upper) {
  if (columns == 1 && rhs.row_stride == 1) {
    if (triangle.row_stride == 1) return substitute_by_columns(order, rhs.data, triangle, upper);
    if (triangle.column_stride == 1) return substitute_by_rows<W>(order, rhs.data, triangle, upper);
  }
  for (Index count = 0; count < order; ++count) {
    const Index at = upper ? order - 1 - count : count, first = upper && count ? at + 1 : 0;
    const Matrix row = rhs.from(at, 0).transposed(), factors = {&triangle(at, first), 0, triangle.column_stride};
    const double inverse = 1 / triangle(at, at);
    sum_of_products<W>(columns, count, {row, row, -1, 1}, rhs.from(first, 0).transposed(), factors);
    for (Index column = 0; column < columns; ++column) row.data[column] *= inverse;
  }
}

// Householder's reduction of a whole symmetric matrix, from its last row up. That order keeps the small eigenvalues
// of a matrix whose entries grow down the diagonal. Each reflection is applied to the rows of `axes`, if there are any.
inline void tridiagonalise(Index order, Matrix matrix, double* diagonal, double* beside, double* work, double* axes) {
  for (Index last = order - 1; last > 0; --last) {
    double *normal = &matrix(last, 0), squares = 0;
    for (Index k = 0; k + 1 < last; ++k) squares += normal[k] * normal[k];
    beside[last - 1] = normal[last - 1];
    if (squares < 1e-280) continue;
    const double length = -std::copysign(std::sqrt(squares + normal[last - 1] * normal[last - 1]), normal[last - 1]);
    beside[last - 1] = length;
    normal[last - 1] -= length;
    const double scale = -1 / (length * normal[last - 1]);
    const auto combine_rows = [&](const double* rows, Index count) {
      std::fill_n(work, count, 0.0);
      for (Index row = 0; row < last; ++row) {
        const double factor = scale * normal[row];
#pragma omp simd
        for (Index k = 0; k < count; ++k) work[k] += factor * rows[row * order + k];
      }
    };
    combine_rows(matrix.data, last);
    double along = 0;
    for (Index k = 0; k < last; ++k) along += work[k] * normal[k];
    for (Index k = 0; k < last; ++k) work[k] -= along * scale / 2 * normal[k];
    for (Index row = 0; row < last; ++row) {
      const double first = normal[row], second = work[row];
#pragma omp simd
      for (Index k = 0; k < last; ++k) matrix.data[row * order + k] -= first * work[k] + second * normal[k];
    }
    if (!axes) continue;
    combine_rows(axes, order);
    for (Index row = 0; row < last; ++row) {
      const double factor = normal[row];
#pragma omp simd
      for (Index k = 0; k < order; ++k) axes[row * order + k] -= factor * work[k];
    }
  }
  for (Index at = 0; at < order; ++at) diagonal[at] = matrix(at, at);
}

// One implicit QL step with Wilkinson's shift, on the entries from `first` to `last`.
inline void sweep(Index order, Index first, Index last, double* diagonal, double* beside, double* axes) {
  const double half = (diagonal[first + 1] - diagonal[first]) / 2, off = beside[first] * beside[first];
  const double shift = diagonal[first] - off / (half + std::copysign(std::sqrt(half * half + off), half));
  double kept = diagonal[last] - shift, bulge = beside[last - 1];
  for (Index at = last - 1; at >= first; --at) {
    // The root and the quotient run side by side, and the next rotation waits for both.
    const double square = kept * kept + bulge * bulge, length = std::sqrt(square), inverse = 1 / square;
    const bool turns = square > 1e-300;
    const double cosine = turns ? kept * inverse * length : 1, sine = turns ? bulge * inverse * length : 0;
    if (at + 1 < last) beside[at + 1] = length;
    const double mixed = (diagonal[at] - diagonal[at + 1]) * sine + 2 * cosine * beside[at];
    diagonal[at] -= sine * mixed;
    diagonal[at + 1] += sine * mixed;
    kept = beside[at] = cosine * mixed - beside[at];
    if (at > first) {
      bulge = sine * beside[at - 1];
      beside[at - 1] *= cosine;
    }
    if (!axes) continue;
#pragma omp simd
    for (Index k = 0; k < order; ++k) {
      double &upper = axes[at * order + k], &lower = axes[(at + 1) * order + k];
      const double turned = cosine * upper - sine * lower;
      lower = sine * upper + cosine * lower;
      upper = turned;
    }
  }
}

// The ascending eigenvalues of the matrix whose lower triangle is given, and unless `axes` is null the eigenvectors
// as its rows. `work` has room for two vectors.
inline void eigen(Index order, Matrix matrix, double* values, double* work, double* axes) {
  double largest = 1e-300, *beside = work + order;
  for (Index row = 0; row < order; ++row) {
    for (Index k = 0; k <= row; ++k) largest = std::max(largest, std::abs(matrix(row, k)));
  }
  const double unit = std::ldexp(1.0, -std::ilogb(largest));  // so that no square overflows
  for (Index row = 0; row < order; ++row) {
    for (Index k = 0; k <= row; ++k) matrix(k, row) = matrix(row, k) *= unit;
    for (Index k = 0; axes && k < order; ++k) axes[row * order + k] = row == k;
  }
  tridiagonalise(order, matrix, values, beside, work, axes);

  const auto couples = [&](Index at) {
    constexpr double rounding = std::numeric_limits<double>::epsilon() / 2;
    return beside[at] * beside[at] > rounding * rounding * std::abs(values[at] * values[at + 1]) + 1e-280;
  };
  for (Index first = 0, sweeps = 0; first + 1 < order && sweeps < 60 * order; ++sweeps) {
    Index last = first;
    while (last + 1 < order && couples(last)) ++last;
    if (last + 1 < order) beside[last] = 0;
    if (last == first) {
      ++first;
    } else {
      sweep(order, first, last, values, beside, axes);
    }
  }
  for (Index at = 0; at < order; ++at) {
    const Index least = std::min_element(values + at, values + order) - values;
    std::swap(values[at], values[least]);
    if (axes && least != at) std::swap_ranges(axes + at * order, axes + (at + 1) * order, axes + least * order);
    values[at] /= unit;
  }
}

}  // namespace drlayers
