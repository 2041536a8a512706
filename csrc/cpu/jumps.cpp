// Event-driven sampling: each thread takes a share of the particles.
#include "jumps.h"

#include "cpu/parallel.h"

using namespace gsbog;

GSBOG_EXPORT int gsbog_jumps(const Stretch* stretch, const Particles* particles, int64_t threads) {
  const int64_t parts = particles->size < 64 ? 1 : threads;
  return in_parallel(particles->size, parts, [&](int64_t, int64_t begin, int64_t end) {
    for (int64_t particle = begin; particle < end; ++particle) jump_through(*stretch, *particles, particle);
  });
}
