// Threads and run-time choice of vector instructions.
#pragma once

#include <new>

#include "common.h"

// Compiles a function once per instruction set; the loader picks the best for the processor.
#if defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__) && __GNUC__ >= 12 && \
    !defined(__SANITIZE_ADDRESS__)
#define GSBOG_VECTORISED \
  __attribute__((target_clones("arch=x86-64-v4", "arch=x86-64-v3", "default")))
#else
#define GSBOG_VECTORISED
#endif

namespace gsbog {

// Runs `body(part, begin, end)` on `parts` even shares of [0, count), a thread each.
// No exception may leave a thread or cross into Python, so they become a status.
template <typename Body>
int in_parallel(int64_t count, int64_t parts, Body body) {
  int status = kOk;
#if defined(_OPENMP)
#pragma omp parallel for num_threads(parts) schedule(static, 1) reduction(max : status) \
    if (parts > 1)
#endif
  for (int64_t part = 0; part < parts; ++part) {
    try {
      body(part, count * part / parts, count * (part + 1) / parts);
    } catch (const std::bad_alloc&) {
      status = kOutOfMemory;
    } catch (...) {
      status = kFailed;
    }
  }
  return status;
}

}  // namespace gsbog
