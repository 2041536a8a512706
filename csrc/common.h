// What every header needs in order to compile for both the host and a CUDA device.
#pragma once

#include <cmath>
#include <cstdint>

#if defined(__CUDACC__)
#define GSBOG_INLINE __host__ __device__ __forceinline__
#define GSBOG_SIMD(...)
#else
#define GSBOG_INLINE inline __attribute__((always_inline))
#define GSBOG_PRAGMA(...) _Pragma(#__VA_ARGS__)
#define GSBOG_SIMD(...) GSBOG_PRAGMA(omp simd __VA_ARGS__)
#endif

#define GSBOG_EXPORT extern "C" __attribute__((visibility("default")))

namespace gsbog {

// What a kernel returns, unless it is minus a cudaError_t; torch_gsbog/ops/native.py turns it into
// an exception.
enum Status : int { kOk = 0, kOutOfMemory = 1, kFailed = 2 };

constexpr double kMinusInfinity = -HUGE_VAL;

}  // namespace gsbog
