// Pushes a marginal through one step of a policy: a thread splits the mass of one node.
// The sums are atomic, so their last bits may differ from run to run.
#include "cuda/launch.h"
#include "node_law.h"

namespace gsbog {

GSBOG_EXPORT int gsbog_advance(const Walk* host_walk, const Potential* host_potential, int64_t step,
                               const double* mass, double* arrived, double* flow, double* log_prob,
                               Stream stream) {
  const Walk walk = *host_walk;
  const Potential potential = *host_potential;
  const int status = launch(walk.slots, stream, [=] GSBOG_BODY(int64_t i) {
    flow[i] = 0;
    if (i < walk.nodes) arrived[i] = 0;  // each node has a slot, its stay
    if (i == 0) *log_prob = 0;
  });
  if (status != kOk) return status;
  return launch(walk.nodes, stream, [=] GSBOG_BODY(int64_t node) {
    if (mass[node] == 0) return;
    const NodeLaw law(walk, potential, step, node);
    double own_log_prob = 0;
    for (int64_t i = 0, slot = walk.ptr[node]; i < law.count(); ++i, ++slot) {
      const double probability = law.probability(i);
      if (!(probability > 0)) continue;
      flow[slot] = mass[node] * probability;
      own_log_prob += flow[slot] * log(probability);
      if (walk.arrival(step, slot) == step + 1) add_atomically(arrived + walk.head[slot], flow[slot]);
    }
    add_atomically(log_prob, own_log_prob);
  });
}

}  // namespace gsbog
