// Event-driven sampling: a thread takes one particle through all its jumps.
#include "cuda/launch.h"
#include "jumps.h"

namespace gsbog {

GSBOG_EXPORT int gsbog_jumps(const Stretch* host_stretch, const Particles* host_particles,
                             Stream stream) {
  const Stretch stretch = *host_stretch;
  const Particles particles = *host_particles;
  return launch(particles.size, stream,
                [=] GSBOG_BODY(int64_t particle) { jump_through(stretch, particles, particle); });
}

}  // namespace gsbog
