// The cells and arcs that carry mass, as torch_gsbog/ops/chain.py describes them.
#include <algorithm>
#include <vector>

#include "cpu/buffer.h"
#include "cpu/parallel.h"
#include "exp_log.h"
#include "walk.h"

using namespace gsbog;

// A cell's values in some columns.
template <int Columns>
struct Row {
  double at[Columns];

  GSBOG_INLINE void add(double factor, const Row other) {
    for (int j = 0; j < Columns; ++j) at[j] += factor * other.at[j];
  }
};

namespace {

// Each array has `room` entries, except `arcs_before`, which has one for each level.
struct Chain {
  int64_t room;
  int64_t* cell;
  double* mass;
  int32_t* origin;
  int32_t* end;
  int32_t* slot;
  double* probability;
  int64_t* arcs_before;
};

// Returns the number of cells, or −1 if there is no room for them.
GSBOG_VECTORISED int64_t trace(const Walk& walk, const double* table, const int32_t* latest,
                               const double* source, double floor, const Chain chain) {
  const int64_t nodes = walk.nodes;
  int64_t cells = 0, arcs = 0, level_begin = 0;
  for (int64_t node = 0; node < nodes; ++node) {
    if (source[node] > 0) chain.cell[cells] = node, chain.mass[cells++] = source[node];
  }
  const auto shares = make_buffer<double>(walk.slots), arriving_at = make_buffer<double>(nodes);
  std::vector<int32_t> latest_cell(nodes, -1);
  // Where moves take several steps, the arcs that end at each level.
  std::vector<std::vector<int32_t>> due(walk.duration ? walk.steps + 1 : 0);
  for (int64_t step = 0; step < walk.steps; ++step) {
    const double *here = table + step * nodes, *next = here + nodes;
    const double *log_weight = walk.log_weight_at(step), *cost = walk.node_cost_at(step + 1);
    const int64_t level_end = cells;
    chain.arcs_before[step] = arcs;

    int64_t moves = 0;
    const auto list_moves = [&](auto worth) __attribute__((always_inline)) {
      for (int64_t from = level_begin; from < level_end; ++from) {
        const int64_t node = chain.cell[from] - step * nodes;
        if (arcs + moves + walk.degree(node) > chain.room) return false;
        const double own = here[node];
        for (int64_t slot = walk.ptr[node], end = walk.ptr[node + 1]; slot < end; ++slot) {
          shares[moves] = log_weight[slot] + worth(slot) - own;
          chain.origin[arcs + moves] = int32_t(from);
          chain.slot[arcs + moves++] = int32_t(slot);
        }
      }
      return true;
    };
    // Where many nodes hold mass, reading a whole level in order is faster than picking from it.
    const bool is_wide = !walk.duration && 16 * (level_end - level_begin) > nodes;
    for (int64_t node = 0; node < (is_wide ? nodes : 0); ++node) {
      const double value = next[node] - cost[node];
      arriving_at[node] = step < latest[node] ? value : kMinusInfinity;
    }
    const auto looked_up = [&](int64_t slot) { return arriving_at[walk.head[slot]]; };
    const auto picked = [&](int64_t slot) {
      const int64_t level = walk.arrival(step, slot), head = walk.head[slot];
      if (level > std::min<int64_t>(latest[head], walk.steps)) return kMinusInfinity;
      return table[level * nodes + head] - walk.node_cost_at(level)[head];
    };
    if (!(is_wide ? list_moves(looked_up) : list_moves(picked))) return -1;
    if (cells + (walk.duration ? nodes : std::min(moves, nodes)) >= chain.room) return -1;
    for (int64_t i = 0; i < moves; ++i) shares[i] = exp_of_gap(shares[i] > 0 ? 0.0 : shares[i]);

    // Branches here would be mispredicted half the time, so all is written and some is kept.
    const int64_t first_arc = arcs;
    for (int64_t i = 0; i < moves; ++i) {
      const int32_t from = chain.origin[first_arc + i];
      chain.origin[arcs] = from;
      chain.slot[arcs] = chain.slot[first_arc + i];
      chain.probability[arcs] = shares[i];
      arcs += chain.mass[from] * shares[i] > floor;
    }
    for (int64_t arc = first_arc; walk.duration && arc < arcs; ++arc) {
      due[walk.arrival(step, chain.slot[arc])].push_back(int32_t(arc));
    }
    std::vector<int32_t> listed;
    if (walk.duration) listed.swap(due[step + 1]);
    const int64_t arriving = walk.duration ? int64_t(listed.size()) : arcs - first_arc;
    const auto arrival = [&](int64_t i) { return walk.duration ? listed[i] : first_arc + i; };
    for (int64_t i = 0; i < arriving; ++i) {
      const int64_t arc = arrival(i);
      const int32_t head = walk.head[chain.slot[arc]], known = latest_cell[head];
      const bool fresh = known < level_end;
      chain.cell[cells] = (step + 1) * nodes + head;
      chain.end[arc] = latest_cell[head] = known + (int32_t(cells) - known) * fresh;
      cells += fresh;
    }
    std::fill(chain.mass + level_end, chain.mass + cells, 0.0);
    for (int64_t i = 0; i < arriving; ++i) {
      const int64_t arc = arrival(i);
      chain.mass[chain.end[arc]] += chain.mass[chain.origin[arc]] * chain.probability[arc];
    }
    level_begin = level_end;
  }
  chain.arcs_before[walk.steps] = arcs;
  return cells;
}

template <typename Values>
void push(int64_t arcs, const int32_t* origin, const int32_t* end, const double* probability,
          Values* values) {
  for (int64_t i = 0; i < arcs; ++i) values[end[i]].add(probability[i], values[origin[i]]);
}

template <typename Values>
void pull(int64_t arcs, const int32_t* origin, const int32_t* end, const double* probability,
          Values* values) {
  for (int64_t i = arcs - 1; i >= 0; --i) values[origin[i]].add(probability[i], values[end[i]]);
}

}  // namespace

GSBOG_EXPORT int gsbog_trace(const Walk* walk, const double* table, const int32_t* latest,
                             const double* source, double floor, const Chain* chain, int64_t* cells,
                             int64_t) {
  return in_parallel(1, 1, [&](int64_t, int64_t, int64_t) {
    *cells = trace(*walk, table, latest, source, floor, *chain);
  });
}

GSBOG_EXPORT int gsbog_propagate(int64_t arcs, const int32_t* origin, const int32_t* end,
                                 const double* probability, int64_t forward, Row<1>* values,
                                 int64_t) {
  forward ? push(arcs, origin, end, probability, values) : pull(arcs, origin, end, probability, values);
  return kOk;
}

// Doob's transform by `h`, and the mass pushed through the result.
GSBOG_EXPORT int gsbog_tilt(int64_t arcs, const int32_t* origin, const int32_t* end,
                            double* probability, const double* h, const double* inverse,
                            double* mass, int64_t) {
  for (int64_t i = 0; i < arcs; ++i) {
    probability[i] = probability[i] * h[end[i]] * inverse[origin[i]];
    mass[end[i]] += probability[i] * mass[origin[i]];
  }
  return kOk;
}

// The two passes of `propagate` with a charge on every arc, or none, which is paid on the way.
GSBOG_EXPORT int gsbog_carry(int64_t arcs, const int32_t* origin, const int32_t* end,
                             const double* probability, const double* mass, const double* charge,
                             double* ahead, double* behind, double* by_arc, int64_t) {
  if (!behind) {
    for (int64_t i = arcs - 1; i >= 0; --i) {
      ahead[origin[i]] += probability[i] * (ahead[end[i]] + (charge ? charge[i] : 0));
    }
    return kOk;
  }
  for (int64_t i = 0; i < arcs; ++i) {
    const double flow = probability[i] * mass[origin[i]];
    const double paid = probability[i] * behind[origin[i]] + flow * (charge ? charge[i] : 0);
    behind[end[i]] += paid;
    by_arc[i] = paid + flow * ahead[end[i]];
  }
  return kOk;
}

// Pulls four columns and pushes four, in place. Their products are added to `by_cell`, and those
// from an arc's origin to its end to `by_arc`.
GSBOG_EXPORT int gsbog_meet(int64_t arcs, const int32_t* origin, const int32_t* end,
                            const double* probability, int64_t cells, Row<4>* pulled,
                            Row<4>* pushed, double* by_cell, double* by_arc, int64_t threads) {
  const int64_t parts = arcs > 1 << 14 ? std::min<int64_t>(threads, 2) : 1;
  in_parallel(2, parts, [&](int64_t, int64_t first, int64_t last) {
    if (first == 0) pull(arcs, origin, end, probability, pulled);
    if (last == 2) push(arcs, origin, end, probability, pushed);
  });
  const auto dot = [=](int64_t from, int64_t to) {
    const double *left = pushed[from].at, *right = pulled[to].at;
    return (left[0] * right[0] + left[2] * right[2]) + (left[1] * right[1] + left[3] * right[3]);
  };
  return in_parallel(arcs, parts, [&](int64_t part, int64_t first, int64_t last) {
    for (int64_t i = first; i < last; ++i) by_arc[i] += dot(origin[i], end[i]);
    for (int64_t i = cells * part / parts; i < cells * (part + 1) / parts; ++i) by_cell[i] += dot(i, i);
  });
}
