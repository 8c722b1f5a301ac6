// Cholesky's and Jacobi's methods, and triangular solves, with few barriers. The first two work on a copy of the
// matrix's triangle in operand 2, to which the host gives the first claim on shared memory.
#include "block.cuh"

#define UNROLLED _Pragma("unroll")

DEVICE int least(int a, int b) { return a < b ? a : b; }
DEVICE int count_triangle(int rows) { return rows * (rows + 1) >> 1; }

#define PACKED(row, column) (work + (count_triangle(row) + (column)))

// A lane's entries in a panel of four columns. It factors the panel's diagonal block too, so that it waits for no
// other.
DEVICE void finish_panel(const Step* step, MEMORY, Place p, int top) {
  const Pointer work = ENTRY(2, 0, 0);
  int rows[5];
  double factor[5][4];
  UNROLLED for (int i = 0; i < 5; ++i) rows[i] = i < 4 ? least(top + i, IN.shape[2] - 1) : p.row;
  UNROLLED for (int j = 0; j < 4; ++j) {
    double inverse = 0;
    UNROLLED for (int i = 0; i < 5; ++i) {
      if (i < j) continue;
      double rest = GET(PACKED(rows[i], least(top + j, rows[i])));
      UNROLLED for (int k = -4; k < 0; ++k) {
        if (top) rest -= GET(PACKED(rows[i], top + k)) * GET(PACKED(rows[j], top + k));
      }
      UNROLLED for (int k = 0; k < 4; ++k) rest -= k < j ? factor[i][k] * factor[j][k] : 0.0;
      factor[i][j] = i == j ? sqrt(rest) : rest * inverse;
      if (i == j) inverse = 1 / factor[j][j];
    }
  }
  UNROLLED for (int j = 0; j < 4; ++j) {
    if (top + j <= p.row) SET(ENTRY(0, p.row, top + j), top + j == p.row ? factor[j][j] : factor[4][j]);
    if (top + 4 <= p.row) SET(PACKED(p.row, top + j), factor[4][j]);  // the others still read the diagonal block
  }
}

// Takes the columns before `top`, which are finished, off the lane's entries in the panel after.
DEVICE void prepare_next_panel(const Step* step, MEMORY, Place p, int top) {
  const Pointer work = ENTRY(2, 0, 0);
  double sums[4] = {0, 0, 0, 0};
  for (int k = 0; k < top; ++k) {
    const double own = GET(PACKED(p.row, k));
    UNROLLED for (int j = 0; j < 4; ++j) sums[j] += own * GET(PACKED(least(top + 4 + j, p.row), k));
  }
  UNROLLED for (int j = 0; j < 4; ++j) {
    if (top + 4 + j <= p.row) SET(PACKED(p.row, top + 4 + j), GET(PACKED(p.row, top + 4 + j)) - sums[j]);
  }
}

// A lane is a row, and a panel takes one barrier.
DEVICE void cholesky(CONTEXT) {
  const int order = IN.shape[2];
  EACH_LANE {
    const Place p = place(step, lane);
    const Pointer work = ENTRY(2, 0, 0);
    for (int k = 0; k <= p.row; ++k) SET(PACKED(p.row, k), GET(ENTRY(0, p.row, k)));
    for (int k = p.row + 1; k < order; ++k) SET(ENTRY(0, p.row, k), 0.0);
  }
  SYNC();
  for (int top = 0; top < order; top += 4) {
    EACH_LANE {
      const Place p = place(step, lane);
      if (p.row >= top) finish_panel(step, near, far, p, top);
      if (p.row >= top + 4) prepare_next_panel(step, near, far, p, top);
    }
    SYNC();
  }
  EACH_LANE {
    const Place p = place(step, lane);
    if (p.row) continue;
    int failed = 0;
    for (int row = order - 1; row >= 0; --row) failed = GET(ENTRY(0, row, row)) > 0 ? failed : row + 1;
    SET(AT(1), failed);
  }
}

// Rows in the order in which they are solved, which for an upper triangle is backwards.
#define NTH(count) (IN.extra ? order - 1 - (count) : (count))
#define RHS(count) ENTRY(0, NTH(count), p.column)
#define TRIANGLE(row, column) GET(ENTRY(1, NTH(row), NTH(column)))
#define PANEL 8

// If the grid has one row, a lane solves a right-hand side alone. Otherwise the rows go in panels: each lane below a
// panel solves it for itself and takes it off its own row, and the panels themselves are solved last.
DEVICE void substitute(CONTEXT) {
  const int order = IN.shape[2], panel = step->rows == 1 ? order : PANEL;
  for (int top = 0; top + panel < order; top += PANEL) {
    EACH_LANE {
      const Place p = place(step, lane);
      if (p.row < top + PANEL) continue;
      double known[PANEL], rest = GET(RHS(p.row));
      UNROLLED for (int k = 0; k < PANEL; ++k) {
        known[k] = GET(RHS(top + k));
        UNROLLED for (int j = 0; j < PANEL; ++j) known[k] -= j < k ? TRIANGLE(top + k, top + j) * known[j] : 0.0;
        known[k] /= TRIANGLE(top + k, top + k);
        rest -= TRIANGLE(p.row, top + k) * known[k];
      }
      SET(RHS(p.row), rest);
    }
    SYNC();
  }
  EACH_LANE {
    const Place p = place(step, lane);
    if (p.row & (PANEL - 1)) continue;
    for (int row = p.row; row < least(order, p.row + panel); ++row) {
      double rest = GET(RHS(row));
      for (int k = p.row; k < row; ++k) rest -= TRIANGLE(row, k) * GET(RHS(k));
      SET(RHS(row), rest / TRIANGLE(row, row));
    }
  }
}

// Jacobi's method as a round robin among the indices 0 to `last`, each of which meets one other in a turn. An odd
// order gains an index whose entries are zero. The CPU's QL sweeps would leave all threads but one idle.
DEVICE int wrap(int index, int last) { return index < 0 ? index + last : index < last ? index : index - last; }
DEVICE int partner(int u, int turn, int last) { return u == last ? turn : u == turn ? last : wrap(2 * turn - u, last); }

// The state before a turn: for each index its cosine, its sine and the diagonal entry that they will give it, and then
// the entries off the diagonal. The work has two states, of which a turn reads one and writes the other, and the axes.
#define STATE_SIZE (3 * (last + 1) + count_triangle(last))
#define COSINE(state, u) (state + 3 * (u))
#define SINE(state, u) (state + (3 * (u) + 1))
#define DIAGONAL(state, u) (state + (3 * (u) + 2))
#define OFF(state, u, v) (state + (3 * (last + 1) + count_triangle((u) + (v) - least(u, v) - 1) + least(u, v)))
#define AXIS(u, k) ENTRY(2, 0, 2 * STATE_SIZE + (u) * order + (k))
#define GIVEN(u, v) ((u) < order && (v) < order ? GET(ENTRY(1, (u) + (v) - least(u, v), least(u, v))) : 0.0)

DEVICE double turn_entry(MEMORY, Pointer state, int u, int v, int turn, int last) {
  const int x = partner(u, turn, last), y = partner(v, turn, last);
  if (x == v) return 0.0;
  const double c = GET(COSINE(state, u)), s = GET(SINE(state, u));
  return GET(COSINE(state, v)) * (c * GET(OFF(state, u, v)) + s * GET(OFF(state, x, v))) +
         GET(SINE(state, v)) * (c * GET(OFF(state, u, y)) + s * GET(OFF(state, x, y)));
}

// Whether an entry counts beside its two on the diagonal. If a square leaves the range of doubles, it errs towards yes.
DEVICE int couples(double uu, double vv, double uv) {
  return fabs(uv) > 1e-300 && !(uv * uv < fabs((1.2e-16 * uu) * (1.2e-16 * vv)));
}

DEVICE void plan_rotation(MEMORY, Pointer state, int u, int v, double uu, double vv, double uv) {
  double tangent = 0, cosine = 1;
  if (couples(uu, vv, uv)) {
    const double theta = (vv - uu) / (2 * uv);
    tangent = copysign(1.0, theta) / (fabs(theta) + sqrt(theta * theta + 1));
    cosine = 1 / sqrt(1 + tangent * tangent);
  }
  SET(COSINE(state, u), cosine), SET(SINE(state, u), -tangent * cosine), SET(DIAGONAL(state, u), uu - tangent * uv);
  SET(COSINE(state, v), cosine), SET(SINE(state, v), tangent * cosine), SET(DIAGONAL(state, v), vv + tangent * uv);
}

DEVICE double number_or_zero(double value) { return value == value ? value : 0.0; }

// A column of the grid is a pair. Row r < last has the entries of the pairs that meet r turns after the next, so the
// first row's lanes can plan the next turn from what they just computed, and a turn takes one barrier. Each further
// row is a column of the axes. Round zero only reads the matrix.
DEVICE void eigen(CONTEXT) {
  const int order = IN.shape[2], pairs = step->columns, last = 2 * pairs - 1;
  int round = 0;
  for (int turn = last - 1, busy = 1; busy && round <= 40 * last; ++round, turn = wrap(turn + 1, last)) {
    busy = 0;
    EACH_LANE {
      const Place p = place(step, lane);
      const Pointer now = ENTRY(2, 0, (round & 1) * STATE_SIZE), next = ENTRY(2, 0, (~round & 1) * STATE_SIZE);
      const int meeting = p.row < last ? wrap(turn + 1 + p.row, last) : turn;
      const int u = wrap(meeting + p.column, last), v = partner(u, meeting, last), k = p.row - last;
      if (k < 0) {
        const double uv = round ? turn_entry(near, far, now, u, v, turn, last) : GIVEN(u, v);
        const double uu = round ? GET(DIAGONAL(now, u)) : GIVEN(u, u), vv = round ? GET(DIAGONAL(now, v)) : GIVEN(v, v);
        SET(OFF(next, u, v), uv);
        busy |= couples(uu, vv, uv);
        if (p.row == 0) plan_rotation(near, far, next, u, v, uu, vv, uv);
      } else if (round) {
        const double x = GET(AXIS(u, k)), y = GET(AXIS(v, k)), c = GET(COSINE(now, v)), s = GET(SINE(now, v));
        SET(AXIS(u, k), c * x - s * y), SET(AXIS(v, k), s * x + c * y);
      } else {
        SET(AXIS(u, k), u == k ? 1.0 : 0.0), SET(AXIS(v, k), v == k ? 1.0 : 0.0);
      }
    }
    busy = SYNC_ANY(busy);
  }
  EACH_LANE {  // sorting
    const Place p = place(step, lane);
    const Pointer state = ENTRY(2, 0, (round & 1) * STATE_SIZE);
    if (0 < p.row && p.row < last) continue;
    for (int u = 2 * p.column; u < least(order, 2 * p.column + 2); ++u) {
      const double value = number_or_zero(GET(DIAGONAL(state, u)));
      int rank = 0;
      for (int v = 0; v < order; ++v) {
        const double other = number_or_zero(GET(DIAGONAL(state, v)));
        rank += other < value || (other == value && v < u);
      }
      if (p.row) {
        SET(ENTRY(3, rank, p.row - last), GET(AXIS(u, p.row - last)));
      } else {
        SET(ENTRY(0, rank, 0), value);
      }
    }
  }
}
