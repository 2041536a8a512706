// Pushes a marginal through one step of a policy.
#include <algorithm>

#include "cpu/parallel.h"
#include "cpu/step_law.h"

using namespace gsbog;

namespace {

// Leaves Σ flow · log π of each node in `log_prob`.
GSBOG_VECTORISED void split_mass(const Walk& walk, const Potential& potential, int64_t step,
                                 const double* mass, int64_t begin, int64_t end, double* flow,
                                 double* log_prob) {
  StepLaw law(walk, potential);
  law.begin(step);
  std::fill(flow + walk.ptr[begin], flow + walk.ptr[end], 0.0);
  for (int64_t node = begin; node < end; ++node) {
    log_prob[node] = 0;
    if (mass[node] == 0) continue;
    log_prob[node] = mass[node] * law.weigh(node);
    double* out = flow + walk.ptr[node];
    for (double probability : law.probability) *out++ = mass[node] * probability;
  }
}

}  // namespace

GSBOG_EXPORT int gsbog_advance(const Walk* walk, const Potential* potential, int64_t step,
                               const double* mass, double* arrived, double* flow, double* log_prob,
                               int64_t threads) {
  const int64_t parts = std::clamp<int64_t>(walk->slots / 8192, 1, threads);
  const int status = in_parallel(walk->nodes, parts, [&](int64_t, int64_t begin, int64_t end) {
    split_mass(*walk, *potential, step, mass, begin, end, flow, arrived);
  });
  if (status != kOk) return status;
  // The sums run on one thread, so that they round alike at any thread count.
  double total = 0;
  for (int64_t node = 0; node < walk->nodes; ++node) total += arrived[node];
  *log_prob = total;
  std::fill(arrived, arrived + walk->nodes, 0.0);
  for (int64_t node = 0; node < walk->nodes; ++node) {
    if (mass[node] == 0) continue;
    for (int64_t slot = walk->ptr[node]; slot < walk->ptr[node + 1]; ++slot) {
      arrived[walk->head[slot]] += flow[slot];
    }
  }
  return kOk;
}
