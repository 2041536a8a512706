// The log probabilities of given paths: a thread takes one.
#include "cuda/launch.h"
#include "path_log_prob.h"

namespace gsbog {

GSBOG_EXPORT int gsbog_path_log_prob(const Walk* host_walk, const Potential* host_potential,
                                     const int64_t* paths, int64_t particles, double* out,
                                     Stream stream) {
  const Walk walk = *host_walk;
  const Potential potential = *host_potential;
  return launch(particles, stream, [=] GSBOG_BODY(int64_t i) {
    out[i] = path_log_prob(walk, potential, paths + i * (walk.steps + 1));
  });
}

}  // namespace gsbog
