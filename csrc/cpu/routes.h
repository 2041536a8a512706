// Sums over routes, as torch_gsbog/ops/routes.py describes them: what the two methods share.
#pragma once

#include <algorithm>
#include <atomic>
#include <cfenv>
#include <vector>

#include "cpu/parallel.h"
#include "cpu/row.h"

namespace gsbog {

struct Routes {
  int64_t nodes, edges, columns;
  const int64_t* ptr;
  const int32_t* head;
  const double* cost;
  const int64_t *destination, *pair_ptr, *origin;
  const double* mass;  // null if no flow is asked for
  double *log_sum, *flow;
};

// The order in which nodes are eliminated, and as CSR the later nodes that each is then joined
// to, in rising order. All but `rank` number the nodes by rank.
struct Pattern {
  int32_t* rank;
  int64_t* ptr;
  int32_t* later;
};

// Up to `kColumns` destinations that are swept together.
struct Group {
  Group(const Routes& routes, int64_t index)
      : routes(routes),
        first(index * kColumns),
        size(std::min<int64_t>(kColumns, routes.columns - first)) {}

  int64_t destination(int j) const { return routes.destination[first + j]; }
  int64_t first_pair(int j) const { return routes.pair_ptr[first + j]; }

  const Routes& routes;
  const int64_t first;
  const int size;
};

template <typename Number>
std::vector<Number> weights_of(const Routes& routes) {
  std::vector<Number> weights(routes.edges);
  for (int64_t edge = 0; edge < routes.edges; ++edge) {
    weights[edge] = exp_of<Number>(-routes.cost[edge]);
  }
  return weights;
}

// Reads off each pair's sum, which is `sums` at its origin over `sums` at its destination. If a
// flow is asked for, its mass over that number goes into `starts`. `place` gives a node's row.
template <typename Number, typename Place>
GSBOG_INLINE void read_pairs(const Group& group, const Row<Number>* sums, Row<Number>* starts,
                             Place place) {
  const Routes& routes = group.routes;
  for (int j = 0; j < group.size; ++j) {
    const int64_t end = place(group.destination(j));
    const double log_returns = log_of(sums[end][j]);
    double total = 0;
    for (int64_t pair = group.first_pair(j); pair < group.first_pair(j + 1); ++pair) {
      const int64_t start = place(routes.origin[pair]);
      routes.log_sum[pair] = log_of(sums[start][j]) - log_returns;
      if (!routes.mass || routes.log_sum[pair] == kMinusInfinity) continue;
      starts[start].set(j, starts[start][j] + number<Number>(routes.mass[pair]) / sums[start][j]);
      total += routes.mass[pair];
    }
    // What arrives is taken out, so that it does not go on.
    if (routes.mass) starts[end].set(j, starts[end][j] + number<Number>(-total) / sums[end][j]);
  }
}

template <typename Number>
bool left_the_range() {
  return kIsPlain<Number> && std::fetestexcept(FE_UNDERFLOW | FE_OVERFLOW);
}

// Shares the groups out among threads. Returns false if some number left the range of its type.
template <template <typename> class Method, typename Number, typename... Settings>
bool sum_in(const Routes& routes, int64_t threads, const Settings&... settings) {
  std::feclearexcept(FE_ALL_EXCEPT);
  const Method<Number> method(routes, settings...);
  if (left_the_range<Number>()) return false;
  if (method.diverges) {
    std::fill_n(routes.log_sum, routes.pair_ptr[routes.columns], HUGE_VAL);
    return true;
  }
  const int64_t groups = (routes.columns + kColumns - 1) / kColumns;
  const int64_t parts = std::clamp<int64_t>(groups, 1, threads);
  std::vector<std::vector<Flow>> flows(parts);
  std::atomic<bool> in_range = true;
  const int status = in_parallel(parts, parts, [&](int64_t part, int64_t, int64_t) {
    std::feclearexcept(FE_ALL_EXCEPT);
    flows[part].resize(routes.mass ? routes.edges : 0);
    std::vector<Row<Number>> rows(method.rows() * routes.nodes);
    for (int64_t index = part; index < groups && in_range; index += parts) {
      method.run(Group(routes, index), rows.data(), flows[part].data());
      if (left_the_range<Number>()) in_range = false;
    }
  });
  if (status != kOk) throw std::bad_alloc();
  for (int64_t edge = 0; routes.mass && edge < routes.edges; ++edge) {
    routes.flow[edge] = 0;
    for (const std::vector<Flow>& flow : flows) routes.flow[edge] += flow[edge].total();
  }
  return in_range;
}

// Plain numbers are several times as fast, and the processor says when they did not suffice.
template <template <typename> class Method, typename... Settings>
int sum_routes(const Routes& routes, int64_t threads, const Settings&... settings) try {
  if (!sum_in<Method, double>(routes, threads, settings...)) {
    sum_in<Method, Wide>(routes, threads, settings...);
  }
  return kOk;
} catch (const std::bad_alloc&) {
  return kOutOfMemory;
}

}  // namespace gsbog
