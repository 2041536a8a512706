// Threads and run-time choice of vector instructions.
#pragma once

#include <atomic>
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

// Beyond this, memory sets the pace of a pass over the moves.
GSBOG_INLINE bool outgrows_cache(int64_t slots) { return slots > 1 << 18; }

struct Task {
  void (*run)(const void* context, int64_t part);
  const void* context;
};

// Runs the task for each part, on up to as many threads. No part may wait for another.
void run_parts(int64_t parts, Task task);

// Runs `body(part, begin, end)` on `parts` even shares of [0, count).
// No exception may leave a thread or cross into Python, so they become a status.
template <typename Body>
int in_parallel(int64_t count, int64_t parts, Body body) {
  std::atomic<int> status{kOk};
  const auto guarded = [&](int64_t part) {
    try {
      body(part, count * part / parts, count * (part + 1) / parts);
    } catch (const std::bad_alloc&) {
      status = kOutOfMemory;
    } catch (...) {
      status = kFailed;
    }
  };
  const auto run = [](const void* context, int64_t part) {
    (*static_cast<decltype(&guarded)>(context))(part);
  };
  run_parts(parts, {run, &guarded});
  return status;
}

}  // namespace gsbog
