// The fused rollout: a thread takes one particle through every step.
#include "cuda/launch.h"
#include "node_law.h"
#include "random.h"

namespace gsbog {

// The position, among a node's moves, of the one that the random bits pick.
GSBOG_INLINE int64_t pick_move(const NodeLaw& law, uint32_t bits) {
  const int32_t ticket = draw_ticket(bits);
  double cumulative = 0;
  int64_t i = 0;
  while (i < law.count() - 1 && ticket_bound(cumulative += law.probability(i)) <= ticket) ++i;
  return i;
}

GSBOG_EXPORT int gsbog_rollout(const Walk* host_walk, const Potential* host_potential,
                               const int64_t* start, int64_t particles, int64_t seed,
                               int64_t first_step, int64_t* paths, int64_t* slots, Stream stream) {
  const Walk walk = *host_walk;
  const Potential potential = *host_potential;
  return launch(particles, stream, [=] GSBOG_BODY(int64_t particle) {
    int64_t* path = paths + particle * (walk.steps + 1);
    int64_t node = path[0] = start[particle];
    for (int64_t step = 0; step < walk.steps;) {
      const uint32_t bits = RandomStream(seed, first_step + step + 1).bits(particle);
      const int64_t slot = walk.ptr[node] + pick_move(NodeLaw(walk, potential, step, node), bits);
      for (const int64_t left = step, end = walk.arrival(step, slot);
           step < end && step < walk.steps; ++step) {
        path[step + 1] = -1;
        if (slots) slots[particle * walk.steps + step] = step == left ? slot : -1;
      }
      node = path[step] = walk.head[slot];
    }
  });
}

}  // namespace gsbog
