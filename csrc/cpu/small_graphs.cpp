// The whole solve of each small graph of a batch, within the cache, as ops/small_graphs.py describes.
#include <numeric>

#include "cpu/parallel.h"
#include "cpu/scaling.h"
#include "cpu/wide.h"
#include "walk.h"

using namespace gsbog;

namespace {

// Weights and potentials stay above these, so that no product of two underflows.
constexpr double kLeastLogWeight = -100, kLeastPotential = 1e-200;

struct Batch {
  const int64_t* first_node;
  const double *source, *target;
  double *table, *flow, *mass, *error;
};

// One graph, with its own numbers for its nodes and slots.
struct Graph {
  int64_t nodes, slots;
  std::vector<int32_t> ptr, head, tail, sources, targets;
  // A step's weights include the cost of arriving, and no node's sum to more than 1.
  std::vector<double> weights, shift, ahead, behind, columns, log_kernel, supply, demand, scaling;
  std::vector<int64_t> row;

  const double* weight_at(int64_t step) const { return weights.data() + row[step]; }
};

GSBOG_INLINE bool read_weights(const Walk& walk, int64_t first, Graph& own) {
  own.weights.clear(), own.row.resize(walk.steps), own.shift.resize(walk.steps);
  for (int64_t k = 0; k < walk.steps; ++k) {
    const double *log_weight = walk.log_weight_at(k), *cost = walk.node_cost_at(k + 1);
    if (k && log_weight == walk.log_weight_at(k - 1) && cost == walk.node_cost_at(k)) {
      own.row[k] = own.row[k - 1], own.shift[k] = own.shift[k - 1];
      continue;
    }
    own.row[k] = int64_t(own.weights.size()), own.weights.resize(own.row[k] + own.slots);
    double *weight = own.weights.data() + own.row[k], top = kMinusInfinity, low = HUGE_VAL, most = 0;
    for (int64_t i = 0; i < own.slots; ++i) {
      weight[i] = log_weight[walk.ptr[first] + i] - cost[first + own.head[i]];
      top = std::max(top, weight[i]), low = std::min(low, weight[i] > kMinusInfinity ? weight[i] : low);
    }
    if (!(low - top > kLeastLogWeight)) return false;
    for (int64_t i = 0; i < own.slots; ++i) {
      weight[i] = exp_of_gap(weight[i] - top) * (weight[i] > kMinusInfinity ? 1.0 : 0.0);
    }
    for (int64_t node = 0; node < own.nodes; ++node) {
      most = std::max(most, std::accumulate(weight + own.ptr[node], weight + own.ptr[node + 1], 0.0));
    }
    for (int64_t i = 0; i < own.slots; ++i) weight[i] *= 1 / most;
    own.shift[k] = top + std::log(most);
  }
  return true;
}

// One step back, for `Width` columns.
template <int Width>
GSBOG_INLINE void step_back(const Graph& own, int64_t step, const double* after, double* before) {
  using Real = std::conditional_t<Width == 1, double, Four>;
  typedef Real Unaligned __attribute__((aligned(8), may_alias));
  constexpr int kEach = sizeof(Real) / sizeof(double);
  const double* weight = own.weight_at(step);
  const int32_t *ptr = own.ptr.data(), *head = own.head.data();
  for (int64_t node = 0, nodes = own.nodes; node < nodes; ++node) {
    Real sum[Width / kEach] = {};
    for (int64_t slot = ptr[node]; slot < ptr[node + 1]; ++slot) {
#pragma GCC unroll 8
      for (int j = 0; j < Width / kEach; ++j) {
        sum[j] += weight[slot] * reinterpret_cast<const Unaligned*>(after + head[slot] * Width)[j];
      }
    }
#pragma GCC unroll 8
    for (int j = 0; j < Width / kEach; ++j) {
      reinterpret_cast<Unaligned*>(before + node * Width)[j] = sum[j];
    }
  }
}

// A select around the logarithm would keep a loop scalar.
GSBOG_INLINE double log_or_less(double x) {
  return log_of_sum(x > 1e-300 ? x : 1e-300) + (x > 1e-300 ? 0 : kMinusInfinity);
}

template <int Width>
GSBOG_INLINE void find_kernel(Graph& own, int64_t steps) {
  const int64_t count = int64_t(own.targets.size()), size = own.nodes * Width;
  for (int64_t first = 0; first < count; first += Width) {
    own.columns.assign(2 * size + 8, 0.0);
    double* after = own.columns.data();
    after += -reinterpret_cast<uintptr_t>(after) % 64 / sizeof(double);
    double* before = after + size;
    const int64_t used = std::min<int64_t>(Width, count - first);
    for (int64_t j = 0; j < used; ++j) after[own.targets[first + j] * Width + j] = 1;
    for (int64_t k = steps - 1; k >= 0; --k) {
      step_back<Width>(own, k, after, before);
      std::swap(after, before);
    }
    for (size_t i = 0; i < own.sources.size(); ++i) {
      std::copy_n(after + own.sources[i] * Width, used, &own.log_kernel[i * count + first]);
    }
  }
  for (double& entry : own.log_kernel) entry = log_or_less(entry);
}

// Returns the total variation, or infinity where plain numbers do not reach.
GSBOG_VECTORISED double solve(const Walk& walk, const Batch& batch, int64_t first, int64_t last,
                              double tol, int64_t iterations, Graph& own) {
  const int64_t nodes = own.nodes = last - first, steps = walk.steps, base = walk.ptr[first];
  const int64_t slots = own.slots = walk.ptr[last] - base;
  own.ptr.resize(nodes + 1), own.head.resize(slots), own.tail.resize(slots);
  for (int64_t i = 0; i <= nodes; ++i) own.ptr[i] = int32_t(walk.ptr[first + i] - base);
  for (int64_t i = 0; i < slots; ++i) {
    if (walk.head[base + i] < first || walk.head[base + i] >= last) return HUGE_VAL;
    own.head[i] = int32_t(walk.head[base + i] - first);
  }
  own.sources.clear(), own.targets.clear(), own.supply.clear(), own.demand.clear();
  for (int32_t node = 0; node < nodes; ++node) {
    std::fill(own.tail.begin() + own.ptr[node], own.tail.begin() + own.ptr[node + 1], node);
    const double supply = batch.source[first + node], demand = batch.target[first + node];
    if (supply > 0) own.sources.push_back(node), own.supply.push_back(supply);
    if (demand > 0) own.targets.push_back(node), own.demand.push_back(demand);
  }
  const int64_t rows = int64_t(own.sources.size()), count = int64_t(own.targets.size());
  if (!rows || !count || !read_weights(walk, first, own)) return HUGE_VAL;

  own.log_kernel.resize(rows * count), own.scaling.assign(count, 0.0);
  if (count <= 4) find_kernel<4>(own, steps);
  else if (count <= 16) find_kernel<16>(own, steps);
  else find_kernel<32>(own, steps);
  Scaling small{rows, count, own.log_kernel.data(), own.supply.data(), own.demand.data(),
                own.scaling.data()};
  if (!(fit(small, tol, tol, iterations) <= tol)) return HUGE_VAL;

  own.ahead.assign((steps + 1) * nodes, 0.0);
  const auto [low, top] = std::minmax_element(own.scaling.begin(), own.scaling.end());
  if (!(*low - *top > std::log(kLeastPotential))) return HUGE_VAL;
  for (int64_t j = 0; j < count; ++j) {
    own.ahead[steps * nodes + own.targets[j]] = exp_of_gap(own.scaling[j] - *top);
  }
  double shift = 0;
  for (int64_t k = steps; k >= 0; --k) {
    double *ahead = &own.ahead[k * nodes], *row = batch.table + k * walk.nodes + first, least = 1;
    if (k < steps) step_back<1>(own, k, ahead + nodes, ahead), shift += own.shift[k];
    GSBOG_SIMD(reduction(min : least))
    for (int64_t i = 0; i < nodes; ++i) {
      row[i] = log_or_less(ahead[i]) + shift;
      least = std::min(least, ahead[i] > 0 ? ahead[i] : 1.0);
    }
    if (!(least > kLeastPotential)) return HUGE_VAL;
  }

  own.behind.assign(2 * nodes, 0.0);
  double *before = own.behind.data(), *after = before + nodes, error = 0;
  double *flow = batch.flow + base, *held = batch.mass + first, *arrived = held + walk.nodes;
  for (int64_t i = 0; i < rows; ++i) before[own.sources[i]] = own.supply[i] / own.ahead[own.sources[i]];
  for (int64_t k = 0; k < steps; ++k, std::swap(before, after)) {
    const double *weight = own.weight_at(k), *ahead = &own.ahead[k * nodes];
    for (int64_t i = 0; i < nodes; ++i) held[i] += before[i] * ahead[i], after[i] = 0;
    for (int64_t i = 0; i < slots; ++i) {
      const double moved = before[own.tail[i]] * weight[i];
      after[own.head[i]] += moved, flow[i] += moved * ahead[nodes + own.head[i]];
    }
  }
  for (int64_t i = 0; i < nodes; ++i) {
    arrived[i] = before[i] * own.ahead[steps * nodes + i];
    error += std::abs(arrived[i] - batch.target[first + i]) / 2;
  }
  return error;
}

}  // namespace

GSBOG_EXPORT int gsbog_small_graphs(const Walk* walk, const Batch* batch, int64_t graphs, double tol,
                                    int64_t iterations, int64_t threads) {
  const int64_t parts = std::clamp<int64_t>(graphs / 4, 1, threads);
  return in_parallel(graphs, parts, [&](int64_t, int64_t begin, int64_t end) {
    Graph own;
    for (int64_t k = begin; k < end; ++k) {
      const int64_t *bounds = batch->first_node + k;
      batch->error[k] = solve(*walk, *batch, bounds[0], bounds[1], tol, iterations, own);
    }
  });
}
