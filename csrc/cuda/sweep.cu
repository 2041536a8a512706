// The backward sweep: a launch for each step, and a thread for each column of each node.
// A node's columns are adjacent threads, so their reads of a neighbour's values coalesce.
#include "cuda/launch.h"
#include "sweep.h"

namespace gsbog {

GSBOG_EXPORT int gsbog_sweep(const Walk* host_walk, const Sweep* host_sweep, int64_t first,
                             int64_t last, Stream stream) {
  const Walk walk = *host_walk;
  const Sweep sweep = *host_sweep;
  for (int64_t index = last - 1; index >= first; --index) {
    const int status = launch(walk.nodes * sweep.columns, stream, [=] GSBOG_BODY(int64_t i) {
      const SweepStep step(walk, sweep, index);
      const int64_t node = i / sweep.columns, column = i % sweep.columns;
      if (!step.needs(node)) return;
      double top, total;
      walk.duration ? step.weigh<1, true>(node, column, &top, &total)
                    : step.weigh<1, false>(node, column, &top, &total);
      const double potential = top + log_of_sum(total);
      step.store<1>(node, column, &potential);
    });
    if (status != kOk) return status;
  }
  return kOk;
}

}  // namespace gsbog
