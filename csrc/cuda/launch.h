// Runs a body for every index on a CUDA grid, on the caller's stream.
//
// Under a plain C++ compiler the grid is simulated instead, one thread after another, so that the
// same kernels can be tested on a machine with no GPU. Bodies must not wait for one another.
#pragma once

#include <algorithm>

#include "common.h"

namespace gsbog {

// A thread's share of [0, count).
template <typename Body>
GSBOG_INLINE void stride_over(int64_t count, int64_t block, int64_t blocks, int64_t thread,
                              int64_t threads, const Body& body) {
  for (int64_t i = block * threads + thread; i < count; i += blocks * threads) body(i);
}

#if defined(__CUDACC__)

#define GSBOG_BODY __host__ __device__

using Stream = cudaStream_t;

template <typename Body>
__global__ void on_grid(int64_t count, Body body) {
  stride_over(count, blockIdx.x, gridDim.x, threadIdx.x, blockDim.x, body);
}

template <typename Body>
int launch(int64_t count, Stream stream, Body body) {
  constexpr int64_t kThreads = 128, kMostBlocks = 1 << 16;
  const int64_t blocks = std::clamp<int64_t>((count + kThreads - 1) / kThreads, 1, kMostBlocks);
  on_grid<<<unsigned(blocks), unsigned(kThreads), 0, stream>>>(count, body);
  const cudaError_t error = cudaGetLastError();
  return error == cudaErrorMemoryAllocation ? kOutOfMemory : -static_cast<int>(error);
}

#else

#define GSBOG_BODY

using Stream = void*;

// The grid is small, so that threads stride, and runs backwards, so that nothing relies on order.
template <typename Body>
int launch(int64_t count, Stream, Body body) {
  constexpr int64_t kThreads = 4, kBlocks = 3;
  for (int64_t block = kBlocks; block--;) {
    for (int64_t thread = kThreads; thread--;) {
      stride_over(count, block, kBlocks, thread, kThreads, body);
    }
  }
  return kOk;
}

#endif

GSBOG_INLINE void add_atomically(double* sum, double term) {
#if defined(__CUDA_ARCH__)
  atomicAdd(sum, term);
#else
  *sum += term;
#endif
}

}  // namespace gsbog
