// Replays a tape with one thread block for each problem. This file is both CUDA C++ and OpenCL C 1.2.
//
// An instruction's work is a row of *lanes*, which the threads share out in turn. schedule.py says where barriers go,
// and knows that a lane needs none to read what the same lane wrote. No sum's order depends on the number of threads.
#include "../instructions.h"

#ifdef __OPENCL_VERSION__
#pragma OPENCL EXTENSION cl_khr_fp64 : enable
#define KERNEL __kernel void
#define DEVICE static inline
#define GLOBAL __global
#define LOCAL __local
#define SHARED __local
#define THREAD ((int)get_local_id(0))
#define THREADS ((int)get_local_size(0))
#define BLOCK ((int)get_group_id(0))
#define BLOCKS ((int)get_num_groups(0))
#define SYNC() barrier(CLK_LOCAL_MEM_FENCE | CLK_GLOBAL_MEM_FENCE)
#else
#define KERNEL extern "C" __global__ void __launch_bounds__(BLOCK_SIZE, 1)
#define DEVICE static __device__ __forceinline__
#define GLOBAL
#define LOCAL
#define SHARED __shared__
#define THREAD ((int)threadIdx.x)
#define THREADS ((int)blockDim.x)
#define BLOCK ((int)blockIdx.x)
#define BLOCKS ((int)gridDim.x)
#define SYNC() __syncthreads()
#endif

// The host defines BLOCK_SIZE, LARGEST_EIGEN, and SHARED_SIZE: how much of the arena's start is in shared memory.
#define MEMORY LOCAL double *near, GLOBAL double *far
#define GET(at) load(near, far, at)
#define SET(at, value) store(near, far, at, value)
DEVICE double load(MEMORY, int at) { return at < SHARED_SIZE ? near[at] : far[at]; }
DEVICE void store(MEMORY, int at, double value) {
  if (at < SHARED_SIZE) {
    near[at] = value;
  } else {
    far[at] = value;
  }
}

#define OPERANDS GLOBAL const Instruction *in, MEMORY
#define CONTEXT OPERANDS, int first  // this thread's first lane
#define PASSED in, near, far, first
#define EACH(lane, count) for (int lane = first; lane < (count); lane += THREADS)
#define STRIDE(k, dim) in->operands[k].strides[dim]
#define MATRICES (in->shape[0] * in->shape[1])

typedef struct {
  int outer, inner, row, column;
} Place;

DEVICE Place place(GLOBAL const Instruction* in, int lane, int rows, int columns) {
  Place p = {0, 0, 0, lane};
  if (lane >= columns) p.row = lane / columns, p.column = lane - p.row * columns;
  if (p.row >= rows) p.inner = p.row / rows, p.row -= p.inner * rows;
  if (p.inner >= in->shape[1]) p.outer = p.inner / in->shape[1], p.inner -= p.outer * in->shape[1];
  return p;
}

// Where an entry of operand k lies, in the matrix that p is in.
#define ENTRY(k, p, row, column)                                                                     \
  (in->operands[k].offset + p.outer * STRIDE(k, 0) + p.inner * STRIDE(k, 1) + (row) * STRIDE(k, 2) + \
   (column) * STRIDE(k, 3))
#define AT(k, p) ENTRY(k, p, p.row, p.column)

// As torch's, these pass a NaN on.
DEVICE double larger(double a, double b) { return a > b || a != a ? a : b; }
DEVICE double smaller(double a, double b) { return a < b || a != a ? a : b; }

DEVICE void elementwise(CONTEXT) {
  const int operation = in->operation;
  const double alpha = in->alpha;
  EACH(lane, MATRICES * in->shape[2] * in->shape[3]) {
    const Place p = place(in, lane, in->shape[2], in->shape[3]);
    const int second = AT(2, p), third = AT(3, p);
    const double x = GET(AT(1, p) + (operation == GATHER ? (int)GET(second) * in->extra : 0));
    double result = x;
    // clang-format off
    switch (operation) {
      case ADD: result = x + alpha * GET(second); break;
      case MULTIPLY: result = x * GET(second); break;
      case DIVIDE: result = x / GET(second); break;
      case ADD_PRODUCT: result = x + alpha * GET(second) * GET(third); break;
      case ADD_QUOTIENT: result = x + alpha * GET(second) / GET(third); break;
      case INTERPOLATE: result = x + GET(third) * (GET(second) - x); break;
      case ROOT: result = sqrt(x); break;
      case LOGARITHM: result = log(x); break;
      case ABSOLUTE: result = fabs(x); break;
      case FINITE: result = x - x == 0 ? x : 0.0; break;
      case MAXIMUM: result = larger(x, GET(second)); break;
      case MINIMUM: result = smaller(x, GET(second)); break;
      case LESS: result = x < GET(second) ? 1.0 : 0.0; break;
      case LESS_OR_EQUAL: result = x <= GET(second) ? 1.0 : 0.0; break;
      case EQUAL: result = x == GET(second) ? 1.0 : 0.0; break;
      case WHERE: result = GET(x != 0 ? second : third); break;
    }
    // clang-format on
    SET(AT(0, p), result);
  }
}

// Entries that meet at one target are in different rounds. The last operand has each one's, and alpha is the present.
DEVICE void scatter(CONTEXT) {
  EACH(lane, MATRICES * in->shape[2] * in->shape[3]) {
    const Place p = place(in, lane, in->shape[2], in->shape[3]);
    if (GET(AT(3, p)) == in->alpha) {
      const int target = AT(0, p) + (int)GET(AT(2, p)) * in->extra;
      SET(target, GET(target) + GET(AT(1, p)));
    }
  }
}

// With a beta of zero, the base is not read.
DEVICE void put_sum(OPERANDS, Place p, int row, int column, double sum) {
  const double base = in->beta == 0 ? 0.0 : in->beta * GET(ENTRY(3, p, row, column));
  SET(ENTRY(0, p, row, column), in->alpha * sum + base);
}

DEVICE void reduce(CONTEXT) {
  const int operation = in->operation, count = in->shape[3], dx = STRIDE(1, 3), dy = STRIDE(2, 3);
  EACH(lane, MATRICES * in->shape[2]) {
    const Place p = place(in, lane, in->shape[2], 1);
    const int x = AT(1, p), y = AT(2, p);
    if (operation == SUM_OF_PRODUCTS) {
      double sum = 0;
      for (int k = 0; k < count; ++k) sum += GET(x + k * dx) * GET(y + k * dy);
      put_sum(in, near, far, p, p.row, 0, sum);
    } else {
      double best = GET(x);
      for (int k = 1; k < count; ++k) {
        best = operation == LARGEST ? larger(best, GET(x + k * dx)) : smaller(best, GET(x + k * dx));
      }
      SET(AT(0, p), best);
    }
  }
}

// A lane holds a tile of two rows and two columns. They lie half the matrix apart, so that neighbours read neighbours.
DEVICE void matrix_product(CONTEXT) {
  const int rows = in->shape[2], columns = in->shape[3], down = (rows + 1) / 2, across = (columns + 1) / 2;
  const int count = in->extra, dx = STRIDE(1, 3), dy = STRIDE(2, 2);
  EACH(lane, MATRICES * down * across) {
    const Place p = place(in, lane, down, across);
    const int below = p.row + down < rows ? down : 0, beside = p.column + across < columns ? across : 0;
    const int x = ENTRY(1, p, p.row, 0), other_x = x + below * STRIDE(1, 2);
    const int y = ENTRY(2, p, 0, p.column), other_y = y + beside * STRIDE(2, 3);
    double sums[4] = {0, 0, 0, 0};
    for (int k = 0; k < count; ++k) {
      const double a = GET(x + k * dx), b = GET(other_x + k * dx), c = GET(y + k * dy), d = GET(other_y + k * dy);
      sums[0] += a * c, sums[1] += a * d, sums[2] += b * c, sums[3] += b * d;
    }
    put_sum(in, near, far, p, p.row, p.column, sums[0]);
    if (beside) put_sum(in, near, far, p, p.row, p.column + beside, sums[1]);
    if (below) put_sum(in, near, far, p, p.row + below, p.column, sums[2]);
    if (below && beside) put_sum(in, near, far, p, p.row + below, p.column + beside, sums[3]);
  }
}

// What is left of an entry of the matrix once the factor's earlier columns are taken off.
DEVICE double eliminated(OPERANDS, Place p, int row, int column) {
  const int x = ENTRY(0, p, row, 0), y = ENTRY(0, p, column, 0), step = STRIDE(0, 3);
  double rest = GET(x + column * step);
  for (int k = 0; k < column; ++k) rest -= GET(x + k * step) * GET(y + k * step);
  return rest;
}

// Each lane finds the pivot for itself and the diagonal is written last, so a column takes one barrier.
DEVICE void cholesky(CONTEXT) {
  const int order = in->shape[2];
  for (int column = 0; column + 1 < order; ++column) {
    EACH(lane, MATRICES * (order - 1 - column)) {
      const Place p = place(in, lane, order - 1 - column, 1);
      const int row = column + 1 + p.row;
      SET(ENTRY(0, p, row, column),
          eliminated(in, near, far, p, row, column) / sqrt(eliminated(in, near, far, p, column, column)));
      SET(ENTRY(0, p, column, row), 0.0);
    }
    SYNC();
  }
  EACH(lane, MATRICES * order) {
    const Place p = place(in, lane, order, 1);
    SET(ENTRY(0, p, p.row, p.row), sqrt(eliminated(in, near, far, p, p.row, p.row)));
  }
  SYNC();
  EACH(lane, MATRICES) {
    const Place p = place(in, lane, 1, 1);
    int failed = 0;
    for (int row = order - 1; row >= 0; --row) failed = GET(ENTRY(0, p, row, row)) > 0 ? failed : row + 1;
    SET(AT(1, p), failed);
  }
}

// Rows in the order in which they are solved, which for an upper triangle is backwards.
#define NTH(count) (in->extra ? order - 1 - (count) : (count))
#define RHS(count) ENTRY(0, p, NTH(count), p.column)
#define TRIANGLE(row, column) GET(ENTRY(1, p, NTH(row), NTH(column)))

// With many right-hand sides, a lane solves one alone. With few, the rows go in panels of four: each lane below a
// panel solves it for itself and takes it off its own row, and the panels themselves are solved last.
DEVICE void substitute(CONTEXT) {
  const int order = in->shape[2], columns = in->shape[3], panel = MATRICES * columns >= 8 ? order : 4;
  for (int top = 0; top + panel < order; top += panel) {
    EACH(lane, MATRICES * (order - top - 4) * columns) {
      const Place p = place(in, lane, order - top - 4, columns);
      const int row = top + 4 + p.row;
      double known[4], rest = GET(RHS(row));
#pragma unroll
      for (int k = 0; k < 4; ++k) {
        known[k] = GET(RHS(top + k));
#pragma unroll
        for (int j = 0; j < 4; ++j) known[k] -= j < k ? TRIANGLE(top + k, top + j) * known[j] : 0.0;
        known[k] /= TRIANGLE(top + k, top + k);
        rest -= TRIANGLE(row, top + k) * known[k];
      }
      SET(RHS(row), rest);
    }
    SYNC();
  }
  const int panels = (order + panel - 1) / panel;
  EACH(lane, MATRICES * panels * columns) {
    const Place p = place(in, lane, panels, columns);
    for (int top = p.row * panel, row = top; row < order && row < top + panel; ++row) {
      double rest = GET(RHS(row));
      for (int k = top; k < row; ++k) rest -= TRIANGLE(row, k) * GET(RHS(k));
      SET(RHS(row), rest / TRIANGLE(row, row));
    }
  }
}

// A round robin. With an odd order, whoever meets the index `order` sits the round out.
DEVICE int player(int pair, int side, int turn, int last) {
  return pair == 0 && side ? last : (turn + (side ? last - pair : pair)) % last;
}

#define A(row, column) ENTRY(1, p, row, column)
#define AXIS(row, column) ENTRY(3, p, row, column)

DEVICE void set_both(OPERANDS, Place p, int row, int column, double value) {
  if (row < in->shape[2] && column < in->shape[2]) SET(A(row, column), value), SET(A(column, row), value);
}

// Turns the 2 × 2 block where the rows of pair i meet the columns of pair j. `turns` holds their cosines and sines.
DEVICE void rotate_block(OPERANDS, Place p, LOCAL const double* turns, int i, int j, int turn, int last) {
  const int order = in->shape[2], u = player(i, 0, turn, last), v = player(i, 1, turn, last);
  const int x = player(j, 0, turn, last), y = player(j, 1, turn, last);
  const double c = turns[2 * i], s = turns[2 * i + 1], d = turns[2 * j], t = turns[2 * j + 1];
  const double ux = GET(A(u, x)), uy = y < order ? GET(A(u, y)) : 0.0, vx = v < order ? GET(A(v, x)) : 0.0;
  const double vy = v < order && y < order ? GET(A(v, y)) : 0.0;
  if (i != j) {
    const double e = c * ux - s * vx, f = c * uy - s * vy, g = s * ux + c * vx, h = s * uy + c * vy;
    set_both(in, near, far, p, u, x, d * e - t * f), set_both(in, near, far, p, u, y, t * e + d * f);
    set_both(in, near, far, p, v, x, d * g - t * h), set_both(in, near, far, p, v, y, t * g + d * h);
  } else if (s != 0) {
    SET(A(u, u), ux - s / c * uy), SET(A(v, v), vy + s / c * uy), set_both(in, near, far, p, u, v, 0.0);
  }
}

// Jacobi's method, with disjoint rotations at once. The CPU's QL sweeps would leave all threads but one idle.
DEVICE void eigen(CONTEXT, Place p, LOCAL double* turns) {
  const int order = in->shape[2], pairs = (order + 1) / 2, last = 2 * pairs - 1, axes = in->extra ? order : 0;
  const int work = in->operands[2].offset;
  EACH(lane, order * order) {
    const int row = lane / order, column = lane % order;
    if (row < column) SET(A(row, column), GET(A(column, row)));
    if (axes) SET(AXIS(row, column), row == column ? 1.0 : 0.0);
  }
  SYNC();
  for (int step = 0, quiet = 0; quiet < last && step < 40 * last; ++step) {
    const int turn = step % last;
    EACH(pair, pairs) {
      const int u = player(pair, 0, turn, last), v = player(pair, 1, turn, last);
      const double uu = GET(A(u, u)), vv = v < order ? GET(A(v, v)) : 0.0, uv = v < order ? GET(A(u, v)) : 0.0;
      const double theta = (vv - uu) / (2 * uv);
      const int couples = fabs(uv) > 1.2e-16 * sqrt(fabs(uu)) * sqrt(fabs(vv)) + 1e-300;
      const double tangent = couples ? copysign(1.0, theta) / (fabs(theta) + sqrt(theta * theta + 1)) : 0.0;
      turns[2 * pair] = 1 / sqrt(1 + tangent * tangent), turns[2 * pair + 1] = tangent * turns[2 * pair];
    }
    SYNC();
    ++quiet;
    for (int pair = 0; pair < pairs; ++pair) quiet = turns[2 * pair + 1] != 0 ? 0 : quiet;
    EACH(lane, quiet ? 0 : pairs * (pairs + axes)) {
      const int pair = lane % pairs, k = lane / pairs - pairs;
      const int u = player(pair, 0, turn, last), v = player(pair, 1, turn, last);
      if (k < 0 && k + pairs <= pair) rotate_block(in, near, far, p, turns, pair, k + pairs, turn, last);
      if (k >= 0 && v < order) {
        const double x = GET(AXIS(u, k)), y = GET(AXIS(v, k)), c = turns[2 * pair], s = turns[2 * pair + 1];
        SET(AXIS(u, k), c * x - s * y), SET(AXIS(v, k), s * x + c * y);
      }
    }
    SYNC();
  }
  EACH(row, order) SET(work + row, GET(A(row, row)) == GET(A(row, row)) ? GET(A(row, row)) : 0.0);
  SYNC();
  EACH(row, order) {  // sorting, with the spent matrix as room for the axes
    const double value = GET(work + row);
    int rank = 0;
    for (int k = 0; k < order; ++k) rank += GET(work + k) < value || (GET(work + k) == value && k < row);
    SET(ENTRY(0, p, rank, 0), value);
    for (int k = 0; k < axes; ++k) SET(A(rank, k), GET(AXIS(row, k)));
  }
  SYNC();
  EACH(lane, axes * order) SET(AXIS(lane / order, lane % order), GET(A(lane / order, lane % order)));
}

// `timing` has two numbers for each instruction: whether a barrier comes first, and the thread that takes lane zero.
// `transfers` has an offset and a size for each constant, input and output. `constants`, `given` and `found` hold those
// one after another, and the last two hold each for every problem in turn.
KERNEL replay(GLOBAL const Instruction* code, GLOBAL const int* timing, GLOBAL const int* transfers,
              GLOBAL const double* constants, GLOBAL const double* given, GLOBAL double* found, GLOBAL double* arenas,
              int length, int fixed, int inputs, int outputs, int arena_size, int batch) {
  SHARED double near[SHARED_SIZE], turns[LARGEST_EIGEN];
  GLOBAL double* far = arenas + (size_t)BLOCK * arena_size;
#define TRANSFER(from, to, problem, problems, copy)                         \
  for (size_t each = from, start = 0; each < (size_t)(to); ++each) {        \
    const int offset = transfers[2 * each], size = transfers[2 * each + 1]; \
    const size_t own = start * (problems) + (size_t)(problem) * size;       \
    for (int lane = THREAD; lane < size; lane += THREADS) copy;             \
    start += size;                                                          \
  }
  TRANSFER(0, fixed, 0, 1, SET(offset + lane, constants[own + lane]))
  for (int problem = BLOCK; problem < batch; problem += BLOCKS) {
    TRANSFER(fixed, fixed + inputs, problem, batch, SET(offset + lane, given[own + lane]))
    for (int next = 0; next < length;) {
      GLOBAL const Instruction* in = code + next;
      const int operation = in->operation, first = (THREAD - timing[2 * next + 1]) & (THREADS - 1);
      if (timing[2 * next]) SYNC();
      ++next;
      if (operation < SCATTER) {
        elementwise(PASSED);
      } else if (operation == SCATTER) {
        scatter(PASSED);
      } else if (operation < MATRIX_PRODUCT) {
        reduce(PASSED);
      } else if (operation == MATRIX_PRODUCT) {
        matrix_product(PASSED);
      } else if (operation == CHOLESKY) {
        cholesky(PASSED);
      } else if (operation == SUBSTITUTE) {
        substitute(PASSED);
      } else if (operation == EIGEN) {
        for (int matrix = 0; matrix < MATRICES; ++matrix) eigen(PASSED, place(in, matrix, 1, 1), turns);
      } else if (GET(in->operands[1].offset) == 0) {
        next = in->extra;
      }
    }
    SYNC();
    TRANSFER(fixed + inputs, fixed + inputs + outputs, problem, batch, found[own + lane] = GET(offset + lane))
    SYNC();
  }
}
