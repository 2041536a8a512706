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
  std::fill(flow + walk.ptr[begin], flow + walk.ptr[end], 0.0);
  std::fill(log_prob + begin, log_prob + end, 0.0);
  std::vector<int32_t> occupied;
  for (int64_t node = begin; node < end; ++node) {
    if (mass[node] != 0) occupied.push_back(int32_t(node));
  }
  StepLaw step_law(walk, potential);
  step_law.begin(step, occupied);
  for (size_t first = 0; first < occupied.size(); first += kBlock) {
    const auto nodes = block_of(occupied, first);
    const BlockLaw& law = step_law.weigh(nodes);
    for (int j = 0; j < kBlock; ++j) {
      const int64_t node = nodes[j], degree = walk.degree(node);
      double* out = flow + walk.ptr[node];
      for (int64_t i = 0; i < degree; ++i) out[i] = mass[node] * law.probability[i].at[j];
      log_prob[node] = mass[node] * law.log_prob.at[j];
    }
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
      if (walk->arrival(step, slot) == step + 1) arrived[walk->head[slot]] += flow[slot];
    }
  }
  return kOk;
}
