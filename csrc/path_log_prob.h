// The log probability of one path, as torch_gsbog/ops/path_log_prob.py describes it.
#pragma once

#include "node_law.h"

namespace gsbog {

GSBOG_INLINE double path_log_prob(const Walk& walk, const Potential& potential,
                                  const int64_t* path) {
  double total = 0;
  for (int64_t step = 0, end = 1; step < walk.steps; step = end++) {
    while (end < walk.steps && path[end] < 0) ++end;
    const NodeLaw law(walk, potential, step, path[step]);
    // Parallel edges lead to the same node, so their chances add up.
    double found = kMinusInfinity;
    for (int64_t i = 0, slot = walk.ptr[path[step]]; i < law.count(); ++i, ++slot) {
      if (walk.head[slot] != path[end] || walk.arrival(step, slot) != end) continue;
      const double own = law.log_probability(i), top = own > found ? own : found;
      if (own > kMinusInfinity) found = top + log1p(exp(-fabs(own - found)));
    }
    total += found;
  }
  return total;
}

}  // namespace gsbog
