// A tape is a list of instructions on one array of doubles, the arena. tape.py writes them in this layout, and both
// executors read them: cpp/ as C++, and gpu/ as CUDA C++ or OpenCL C.

// clang-format off
#define DRLAYERS_OPERATIONS(X) \
  X(COPY) X(ADD) X(MULTIPLY) X(DIVIDE) X(ADD_PRODUCT) X(ADD_QUOTIENT) X(INTERPOLATE) X(ROOT) X(LOGARITHM) X(ABSOLUTE) \
  X(FINITE) X(MAXIMUM) X(MINIMUM) X(LESS) X(LESS_OR_EQUAL) X(EQUAL) X(WHERE) X(GATHER) X(SCATTER) \
  X(SUM_OF_PRODUCTS) X(LARGEST) X(SMALLEST) X(MATRIX_PRODUCT) X(CHOLESKY) X(SUBSTITUTE) X(EIGEN) X(JUMP_UNLESS)
// clang-format on

#define DRLAYERS_ENUMERATOR(name) name,
enum Operation { DRLAYERS_OPERATIONS(DRLAYERS_ENUMERATOR) };

typedef struct {
  int offset, strides[4];
} Operand;

// The first two dimensions are plain loops, and an operation sees the last two.
typedef struct {
  int operation;
  int shape[4];
  int extra;            // a product's inner size, an index's stride, a flag or a jump's target
  Operand operands[4];  // the result comes first
  double alpha, beta;
} Instruction;
