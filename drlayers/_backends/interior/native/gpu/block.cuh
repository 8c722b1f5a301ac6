// A thread block, its memory and its share of an instruction, in words that mean the same in CUDA C++ and OpenCL C 1.2.
//
// An instruction's work is a grid of *lanes*, which the threads take in turn. schedule.py says where barriers go, and
// knows that a lane needs none to read what the same lane wrote. No sum's order depends on the number of threads.
#include "../instructions.h"

// The host defines MOST_THREADS, and SHARED_SIZE: how much of the arena's start is in shared memory, or `near`.
#ifdef __OPENCL_VERSION__
#pragma OPENCL EXTENSION cl_khr_fp64 : enable
#define KERNEL __kernel void
#define DEVICE static inline __attribute__((always_inline))
#define GLOBAL __global
#define MEMORY __local double *near, __global double *far
#define THREAD ((int)get_local_id(0))
#define THREADS ((int)get_local_size(0))
#define BLOCK ((int)get_group_id(0))
#define BLOCKS ((int)get_num_groups(0))
#define SYNC() barrier(CLK_LOCAL_MEM_FENCE | CLK_GLOBAL_MEM_FENCE)
#define DECLARE_NEAR __local double near[SHARED_SIZE + MOST_THREADS]
#define SYNC_ANY(vote) count_votes(near + SHARED_SIZE, vote)
#define CLOCK() 0  // it has none
typedef ulong Wide;

DEVICE int count_votes(__local double* votes, int vote) {
  votes[THREAD] = vote;
  SYNC();
  for (int other = 0; other < THREADS; ++other) vote |= votes[other] != 0;
  SYNC();
  return vote;
}

// It has no pointer to both kinds of memory either, so each access must ask.
typedef int Pointer;
#define ORIGIN(offset) 0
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
#else
#define KERNEL extern "C" __global__ void __launch_bounds__(MOST_THREADS, 1)
#define DEVICE static __device__ __forceinline__
#define GLOBAL
#define MEMORY [[maybe_unused]] double *near, [[maybe_unused]] double *far
#define THREAD ((int)threadIdx.x)
#define THREADS ((int)blockDim.x)
#define BLOCK ((int)blockIdx.x)
#define BLOCKS ((int)gridDim.x)
#define SYNC() __syncthreads()
#define DECLARE_NEAR __shared__ double near[SHARED_SIZE]
#define SYNC_ANY(vote) __syncthreads_or(vote)
#define CLOCK() clock64()
typedef unsigned long long Wide;

typedef double* Pointer;
#define ORIGIN(offset) ((offset) < SHARED_SIZE ? near : far)
#define GET(at) (*(at))
#define SET(at, value) (*(at) = (value))
#endif

// An instruction and its grid, as lanes.py writes them.
typedef struct
#ifdef __CUDACC_RTC__
    __align__(16)  // for wide loads
#endif
{
  Instruction in;
  int waits, thread, lanes;  // whether a barrier comes first, the thread that takes lane zero, and how many there are
  int inner, rows, columns;
  unsigned factors[3], shifts[3];  // that divide a lane by the sizes of a row, a matrix and a row of matrices
  int unused[2];
} Step;

typedef struct {
  int outer, inner, row, column;
} Place;

// A GPU has no integer division, and takes some 26 instructions to make up for it.
DEVICE int divide(const Step* step, int lane, int k) {
  return (int)((Wide)(unsigned)lane * step->factors[k] >> step->shifts[k]);
}

DEVICE Place place(const Step* step, int lane) {
  const int rows = divide(step, lane, 0), matrices = divide(step, lane, 1), outer = divide(step, lane, 2);
  const Place p = {outer, matrices - outer * step->inner, rows - matrices * step->rows, lane - rows * step->columns};
  return p;
}

// `step` is the thread's own copy, so it stays in registers. `first` is the thread's first lane.
#define CONTEXT const Step *step, MEMORY, int first
#define PASSED step, near, far, first
#define IN (step->in)

// To unroll such a loop, the compiler would divide by the number of threads.
#define SHARE(lane, from, count) _Pragma("unroll 1") for (int lane = from; lane < (count); lane += THREADS)
#define EACH_LANE SHARE(lane, first, step->lanes)

// An entry of operand k, in the matrix that holds the place p.
#define STRIDE(k, dim) IN.operands[k].strides[dim]
#define POINTER(offset, further) (ORIGIN(offset) + ((offset) + (further)))
#define ENTRY(k, row, column)    \
  POINTER(IN.operands[k].offset, \
          p.outer* STRIDE(k, 0) + p.inner * STRIDE(k, 1) + (row) * STRIDE(k, 2) + (column) * STRIDE(k, 3))
#define AT(k) ENTRY(k, p.row, p.column)
