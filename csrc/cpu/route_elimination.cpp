// Sums over routes of any length: Gaussian elimination on I − W, where W holds the edges' weights,
// and then a column for each destination. Only a pivot takes a subtraction, so tiny sums keep
// their digits.
#include "cpu/routes.h"

using namespace gsbog;

namespace {

// Below this a pivot has lost too many digits, and the sum is as good as infinite.
constexpr double kLeastPivot = 1e-4;

template <typename Number>
struct Elimination {
  Elimination(const Routes& routes, const Pattern& pattern)
      : routes(routes),
        pattern(pattern),
        weights(weights_of<Number>(routes)),
        out(pattern.ptr[routes.nodes]),
        in(out),
        loops(routes.nodes) {
    for (int64_t node = 0; node < routes.nodes; ++node) {
      for (int64_t edge = routes.ptr[node]; edge < routes.ptr[node + 1]; ++edge) {
        const int32_t from = pattern.rank[node], to = pattern.rank[routes.head[edge]];
        Number& entry = from == to ? loops[from] : from < to ? out[slot(from, to)] : in[slot(to, from)];
        entry = entry + weights[edge];
      }
    }
    for (int64_t node = 0; node < routes.nodes && !diverges && !left_the_range<Number>(); ++node) {
      const double pivot = 1 - plain(loops[node]);
      diverges = !(pivot > kLeastPivot);
      loops[node] = number<Number>(1 / pivot);
      eliminate(node);
    }
  }

  int64_t slot(int32_t node, int32_t other) const {
    const int32_t* later = pattern.later;
    return std::lower_bound(later + pattern.ptr[node], later + pattern.ptr[node + 1], other) - later;
  }

  // Adds the ways through `node` to the weights between its later neighbours.
  GSBOG_VECTORISED void eliminate(int64_t node) {
    const int32_t* later = pattern.later;
    const int64_t begin = pattern.ptr[node], end = pattern.ptr[node + 1];
    for (int64_t i = begin; i < end; ++i) in[i] = normalised(in[i]), out[i] = normalised(out[i]);
    for (int64_t i = begin; i < end; ++i) {
      const Number enter = in[i] * loops[node], leave = loops[node] * out[i];
      loops[later[i]] = loops[later[i]] + enter * out[i];
      for (int64_t j = i + 1, joint = pattern.ptr[later[i]]; j < end; ++j) {
        while (later[joint] != later[j]) ++joint;
        out[joint] = out[joint] + enter * out[j];
        in[joint] = in[joint] + in[j] * leave;
      }
    }
  }

  // The ranks of a group's origins and destinations and of all that follow from them, in rising
  // order. No other node takes part in a forward substitution, or in a pair's sum.
  std::vector<int32_t> ancestors(const Group& group) const {
    std::vector<int32_t> found;
    std::vector<bool> seen(routes.nodes);
    const auto climb = [&](int64_t start) {
      for (int32_t node = pattern.rank[start]; !seen[node];) {
        seen[node] = true, found.push_back(node);
        if (pattern.ptr[node] < pattern.ptr[node + 1]) node = pattern.later[pattern.ptr[node]];
      }
    };
    for (int j = 0; j < group.size; ++j) climb(group.destination(j));
    for (int64_t i = group.first_pair(0); i < group.first_pair(group.size); ++i) climb(routes.origin[i]);
    std::sort(found.begin(), found.end());
    return found;
  }

  // Turns b, given at the nodes `used`, into (I − W)⁻¹ b: at all nodes if a flow is asked for, and
  // else at those. With `in` and `out` exchanged, W is transposed.
  GSBOG_INLINE void solve(Row<Number>* rows, const std::vector<int32_t>& used, const Number* in,
                          const Number* out) const {
    const int64_t* ptr = pattern.ptr;
    const int32_t* later = pattern.later;
    for (int32_t node : used) {
      if (rows[node].is_zero()) continue;
      Row<Number> own;
      own.assign(loops[node], rows[node]);
      for (int64_t i = ptr[node]; i < ptr[node + 1]; ++i) rows[later[i]].add(in[i], own);
    }
    auto next = used.rbegin();
    for (int64_t node = routes.nodes - 1; node >= 0; --node) {
      const bool is_used = next != used.rend() && *next == node;
      if (!is_used && !routes.mass) continue;
      Row<Number> sum{};
      if (is_used) sum.assign(rows[*next++]);
      for (int64_t i = ptr[node]; i < ptr[node + 1]; ++i) sum.add(out[i], rows[later[i]]);
      rows[node].assign(loops[node], sum);
    }
  }

  int64_t rows() const { return routes.mass ? 2 : 1; }

  GSBOG_VECTORISED void run(const Group& group, Row<Number>* sums, Flow* flow) const {
    const int32_t* rank = pattern.rank;
    Row<Number>* mass = sums + routes.nodes;
    const std::vector<int32_t> used = ancestors(group);
    for (int32_t node : used) sums[node] = sums[(rows() - 1) * routes.nodes + node] = {};
    for (int j = 0; j < group.size; ++j) sums[rank[group.destination(j)]].set(j, number<Number>(1));
    solve(sums, used, in.data(), out.data());
    read_pairs(group, sums, mass, [rank](int64_t node) { return rank[node]; });
    if (!routes.mass) return;
    solve(mass, used, out.data(), in.data());
    for (int64_t node = 0; node < routes.nodes; ++node) {
      for (int64_t edge = routes.ptr[node]; edge < routes.ptr[node + 1]; ++edge) {
        flow[edge].add(mass[rank[node]], weights[edge], sums[rank[routes.head[edge]]]);
      }
    }
  }

  const Routes& routes;
  const Pattern pattern;
  const std::vector<Number> weights;
  // To and from each later neighbour through earlier nodes; and any number of such returns.
  std::vector<Number> out, in, loops;
  bool diverges = false;
};

}  // namespace

GSBOG_EXPORT int gsbog_route_elimination(const Routes* routes, const Pattern* pattern,
                                         int64_t threads) {
  return sum_routes<Elimination>(*routes, threads, *pattern);
}
