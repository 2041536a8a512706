// An array that is left unset. A large one asks for huge pages, which spare most page faults, and
// most TLB misses when it is read in no order.
#pragma once

#include <sys/mman.h>

#include <cstdlib>
#include <memory>
#include <new>

namespace gsbog {

struct Free {
  void operator()(void* memory) const { std::free(memory); }
};

template <typename T>
using Buffer = std::unique_ptr<T[], Free>;

template <typename T>
Buffer<T> make_buffer(size_t count) {
  constexpr size_t kHugePage = 1 << 21, kCacheLine = 64;
  const size_t bytes = count * sizeof(T), alignment = bytes < kHugePage ? kCacheLine : kHugePage;
  void* memory = nullptr;
  if (posix_memalign(&memory, alignment, bytes ? bytes : 1)) throw std::bad_alloc();
#ifdef MADV_HUGEPAGE
  if (alignment == kHugePage) madvise(memory, bytes, MADV_HUGEPAGE);
#endif
  return Buffer<T>(static_cast<T*>(memory));
}

}  // namespace gsbog
