// Sums over the routes of at most `steps` hops, by a sweep with a column for each destination.
#include "cpu/routes.h"

using namespace gsbog;

namespace {

// Level k holds the sums over at most k hops. The flow needs the levels in reverse, so every
// `stride`-th is kept, and those between are computed again.
template <typename Number>
struct RouteSweep {
  using Level = Row<Number>*;

  RouteSweep(const Routes& routes, int64_t steps, int64_t stride)
      : routes(routes), weights(weights_of<Number>(routes)), steps(steps), stride(stride) {}

  int64_t rows() const { return routes.mass ? 2 + stride + steps / stride : 2; }

  GSBOG_INLINE Level level(Level rows, int64_t k) const {
    const int64_t kept = k % stride ? k % stride - 1 : stride - 1 + k / stride;
    return rows + (routes.mass ? 2 + kept : k % 2) * routes.nodes;
  }

  GSBOG_INLINE void set_ends(const Group& group, Level level, double value) const {
    for (int j = 0; j < group.size; ++j) level[group.destination(j)].set(j, number<Number>(value));
  }

  GSBOG_INLINE void sweep(const Group& group, Level rows, int64_t first, int64_t last) const {
    const int64_t* ptr = routes.ptr;
    const int32_t* head = routes.head;
    const Number* weight = weights.data();
    for (int64_t k = first; k < last; ++k) {
      const Level fewer = level(rows, k), more = level(rows, k + 1);
      for (int64_t node = 0; node < routes.nodes; ++node) {
        Row<Number> sum;
        for (int64_t edge = ptr[node]; edge < ptr[node + 1]; ++edge) {
          sum.add(weight[edge], fewer[head[edge]]);
        }
        more[node].assign(sum);
      }
      set_ends(group, more, 1);
    }
  }

  // Moves `here` one hop on to `next`, which starts empty, and leaves `here` empty.
  GSBOG_INLINE void push(Level here, Level next, Level sums, Flow* flow) const {
    const int64_t* ptr = routes.ptr;
    const int32_t* head = routes.head;
    const Number* weight = weights.data();
    for (int64_t node = 0; node < routes.nodes; ++node) {
      Row<Number> mass;
      mass.assign(here[node]);
      here[node].assign({});
      for (int64_t edge = ptr[node]; edge < ptr[node + 1]; ++edge) {
        next[head[edge]].add(weight[edge], mass);
        flow[edge].add(mass, weight[edge], sums[head[edge]]);
      }
    }
  }

  GSBOG_VECTORISED void run(const Group& group, Level rows, Flow* flow) const {
    Level here = rows, next = rows + routes.nodes;
    std::fill_n(rows, 2 * routes.nodes, Row<Number>{});
    std::fill_n(level(rows, 0), routes.nodes, Row<Number>{});
    set_ends(group, level(rows, 0), 1);
    sweep(group, rows, 0, steps);
    read_pairs(group, level(rows, steps), here, [](int64_t node) { return node; });
    for (int64_t k = steps - 1; routes.mass && k >= 0; --k) {
      if ((k + 1) % stride == 0) sweep(group, rows, k + 1 - stride, k);
      set_ends(group, here, 0);
      push(here, next, level(rows, k), flow);
      std::swap(here, next);
    }
  }

  const Routes& routes;
  const std::vector<Number> weights;
  const int64_t steps, stride;
  static constexpr bool diverges = false;
};

}  // namespace

GSBOG_EXPORT int gsbog_route_sweep(const Routes* routes, int64_t steps, int64_t stride,
                                   int64_t threads) {
  return sum_routes<RouteSweep>(*routes, threads, steps, stride);
}
