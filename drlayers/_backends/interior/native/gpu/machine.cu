// Replays a tape with one thread block for each problem. This file is both CUDA C++ and OpenCL C 1.2.
#include "factorisations.cuh"

// As torch's, these pass a NaN on.
DEVICE double larger(double a, double b) { return a > b || a != a ? a : b; }
DEVICE double smaller(double a, double b) { return a < b || a != a ? a : b; }

#define X GET(AT(1))
#define Y GET(AT(2))
#define Z GET(AT(3))
#define MAP(operation, result)           \
  case operation:                        \
    EACH_LANE {                          \
      const Place p = place(step, lane); \
      SET(AT(0), result);                \
    }                                    \
    break;

// Each operation has its own loop, which then decides nothing.
DEVICE void elementwise(CONTEXT) {
  switch (IN.operation) {
    MAP(COPY, X)
    MAP(ADD, X + IN.alpha * Y)
    MAP(MULTIPLY, X * Y)
    MAP(DIVIDE, X / Y)
    MAP(ADD_PRODUCT, X + IN.alpha * Y * Z)
    MAP(ADD_QUOTIENT, X + IN.alpha * Y / Z)
    MAP(INTERPOLATE, X + Z * (Y - X))
    MAP(ROOT, sqrt(X))
    MAP(LOGARITHM, log(X))
    MAP(ABSOLUTE, fabs(X))
    MAP(FINITE, X - X == 0 ? X : 0.0)
    MAP(MAXIMUM, larger(X, Y))
    MAP(MINIMUM, smaller(X, Y))
    MAP(LESS, X < Y ? 1.0 : 0.0)
    MAP(LESS_OR_EQUAL, X <= Y ? 1.0 : 0.0)
    MAP(EQUAL, X == Y ? 1.0 : 0.0)
    MAP(WHERE, X != 0 ? Y : Z)
    MAP(GATHER, GET(AT(1) + (int)Y * IN.extra))
  }
}

// Entries that meet at one target are in different rounds. The last operand has each one's, and alpha is the present.
DEVICE void scatter(CONTEXT) {
  EACH_LANE {
    const Place p = place(step, lane);
    if (Z != IN.alpha) continue;
    const Pointer target = AT(0) + (int)Y * IN.extra;
    SET(target, GET(target) + X);
  }
}

// With a beta of zero, the base is not read.
DEVICE void put_sum(const Step* step, MEMORY, Place p, int row, int column, double sum) {
  const double base = IN.beta == 0 ? 0.0 : IN.beta * GET(ENTRY(3, row, column));
  SET(ENTRY(0, row, column), IN.alpha * sum + base);
}

DEVICE void reduce(CONTEXT) {
  const int count = IN.shape[3], dx = STRIDE(1, 3), dy = STRIDE(2, 3);
  EACH_LANE {
    const Place p = place(step, lane);
    const Pointer x = AT(1), y = AT(2);
    if (IN.operation == SUM_OF_PRODUCTS) {
      double sum = 0;
      for (int k = 0; k < count; ++k) sum += GET(x + k * dx) * GET(y + k * dy);
      put_sum(step, near, far, p, p.row, 0, sum);
    } else {
      double best = GET(x);
      for (int k = 1; k < count; ++k) {
        best = IN.operation == LARGEST ? larger(best, GET(x + k * dx)) : smaller(best, GET(x + k * dx));
      }
      SET(AT(0), best);
    }
  }
}

// A lane holds a tile of two rows and two columns. They lie half the matrix apart, so that neighbours read neighbours.
DEVICE void matrix_product(CONTEXT) {
  const int down = step->rows, across = step->columns, dx = STRIDE(1, 3), dy = STRIDE(2, 2);
  EACH_LANE {
    const Place p = place(step, lane);
    const int below = p.row + down < IN.shape[2] ? down : 0, beside = p.column + across < IN.shape[3] ? across : 0;
    const Pointer x = ENTRY(1, p.row, 0), other_x = ENTRY(1, p.row + below, 0);
    const Pointer y = ENTRY(2, 0, p.column), other_y = ENTRY(2, 0, p.column + beside);
    double sums[4] = {0, 0, 0, 0};
    for (int k = 0; k < IN.extra; ++k) {
      const double a = GET(x + k * dx), b = GET(other_x + k * dx), c = GET(y + k * dy), d = GET(other_y + k * dy);
      sums[0] += a * c, sums[1] += a * d, sums[2] += b * c, sums[3] += b * d;
    }
    put_sum(step, near, far, p, p.row, p.column, sums[0]);
    if (beside) put_sum(step, near, far, p, p.row, p.column + beside, sums[1]);
    if (below) put_sum(step, near, far, p, p.row + below, p.column, sums[2]);
    if (below && beside) put_sum(step, near, far, p, p.row + below, p.column + beside, sums[3]);
  }
}

// Runs the tape from `next` to its end or to the first jump back, which ends an iteration. Returns where it goes on.
DEVICE int run_stretch(GLOBAL const Step* steps, int next, int length, MEMORY) {
  for (int previous = -1; previous < next && next < length;) {
    const Step own = steps[previous = next++], *step = &own;
    const int operation = IN.operation, first = (THREAD - step->thread) & (THREADS - 1);
    if (step->waits) SYNC();
    if (operation < CHOLESKY) {
      if (first >= step->lanes) continue;
      if (operation < SCATTER) {
        elementwise(PASSED);
      } else if (operation == SCATTER) {
        scatter(PASSED);
      } else if (operation < MATRIX_PRODUCT) {
        reduce(PASSED);
      } else {
        matrix_product(PASSED);
      }
    } else if (operation == CHOLESKY) {
      cholesky(PASSED);
    } else if (operation == SUBSTITUTE) {
      substitute(PASSED);
    } else if (operation == EIGEN) {
      eigen(PASSED);
    } else if (GET(POINTER(IN.operands[1].offset, 0)) == 0) {
      next = IN.extra;
    }
  }
  return next;
}

// `transfers` has an offset and a size for each constant, input and output. `constants`, `given` and `found` hold those
// one after another, and the last two hold each for every problem in turn.
#define TRANSFER(from, to, problem, problems, copy)                   \
  for (size_t each = from, start = 0; each < (size_t)(to); ++each) {  \
    const Pointer buffer = POINTER(transfers[2 * each], 0);           \
    const int size = transfers[2 * each + 1];                         \
    const size_t own = start * (problems) + (size_t)(problem) * size; \
    SHARE(lane, THREAD, size) copy;                                   \
    start += size;                                                    \
  }

// After `patience` clock cycles a block pauses, at the end of an iteration, and the next launch takes it up again.
// `progress` has two numbers for each block: the problems that it has solved, and its next instruction plus one, or
// zero.
KERNEL replay(GLOBAL const Step* steps, GLOBAL const int* transfers, GLOBAL const double* constants,
              GLOBAL const double* given, GLOBAL double* found, GLOBAL double* arenas, GLOBAL int* progress, int length,
              int fixed, int inputs, int outputs, int arena_size, int batch, int patience) {
  DECLARE_NEAR;
  GLOBAL double* far = arenas + (size_t)BLOCK * arena_size;
  const Wide began = CLOCK();
  int solved = progress[2 * BLOCK], next = progress[2 * BLOCK + 1] - 1, problem = BLOCK + solved * BLOCKS;
  if (solved || next >= 0) {
    SHARE(at, THREAD, SHARED_SIZE) near[at] = far[at];
  } else {
    TRANSFER(0, fixed, 0, 1, SET(buffer + lane, constants[own + lane]))
  }
  SYNC();
  for (int paused = 0; problem < batch && !paused;) {
    if (next < 0) {
      TRANSFER(fixed, fixed + inputs, problem, batch, SET(buffer + lane, given[own + lane]))
      next = 0;
    }
    next = run_stretch(steps, next, length, near, far);
    paused = SYNC_ANY(CLOCK() - began >= (Wide)patience);
    if (next == length) {
      TRANSFER(fixed + inputs, fixed + inputs + outputs, problem, batch, found[own + lane] = GET(buffer + lane))
      ++solved, next = -1, problem += BLOCKS;
      SYNC();
    }
  }
  SHARE(at, THREAD, problem < batch ? SHARED_SIZE : 0) far[at] = near[at];
  if (THREAD == 0) progress[2 * BLOCK] = solved, progress[2 * BLOCK + 1] = next + 1;
}
