// The cells and arcs that carry mass, as torch_gsbog/ops/chain.py describes them.
#include <algorithm>
#include <vector>

#include "cpu/parallel.h"
#include "exp_log.h"
#include "walk.h"

using namespace gsbog;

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
  std::vector<double> shares(walk.slots);
  std::vector<int32_t> latest_cell(nodes, -1);
  // Where moves take several steps, the arcs that end at each level.
  std::vector<std::vector<int32_t>> due(walk.duration ? walk.steps + 1 : 0);
  for (int64_t step = 0; step < walk.steps; ++step) {
    const double *here = table + step * nodes, *next = here + nodes;
    const double *log_weight = walk.log_weight_at(step), *cost = walk.node_cost_at(step + 1);
    const int64_t level_end = cells;
    chain.arcs_before[step] = arcs;

    int64_t moves = 0;
    for (int64_t from = level_begin; from < level_end; ++from) {
      const int64_t node = chain.cell[from] - step * nodes;
      for (int64_t slot = walk.ptr[node]; slot < walk.ptr[node + 1]; ++slot) {
        const int64_t level = walk.arrival(step, slot);
        const int32_t head = walk.head[slot];
        if (level > std::min<int64_t>(latest[head], walk.steps)) continue;
        if (arcs + moves >= chain.room) return -1;
        const double value = level == step + 1
                                 ? next[head] - cost[head]
                                 : table[level * nodes + head] - walk.node_cost_at(level)[head];
        shares[moves] = log_weight[slot] + value - here[node];
        chain.origin[arcs + moves] = int32_t(from);
        chain.slot[arcs + moves++] = int32_t(slot);
      }
    }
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

}  // namespace

GSBOG_EXPORT int gsbog_trace(const Walk* walk, const double* table, const int32_t* latest,
                             const double* source, double floor, const Chain* chain, int64_t* cells,
                             int64_t) {
  return in_parallel(1, 1, [&](int64_t, int64_t, int64_t) {
    *cells = trace(*walk, table, latest, source, floor, *chain);
  });
}

GSBOG_EXPORT int gsbog_propagate(int64_t arcs, const int32_t* origin, const int32_t* end,
                                 const double* probability, int64_t forward, double* values,
                                 int64_t) {
  if (forward) {
    for (int64_t i = 0; i < arcs; ++i) values[end[i]] += probability[i] * values[origin[i]];
  } else {
    for (int64_t i = arcs - 1; i >= 0; --i) values[origin[i]] += probability[i] * values[end[i]];
  }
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

// The two passes of `propagate` with a charge on every arc, which is paid on the way.
GSBOG_EXPORT int gsbog_carry(int64_t arcs, const int32_t* origin, const int32_t* end,
                             const double* probability, const double* mass, const double* charge,
                             double* ahead, double* behind, double* by_arc, int64_t) {
  if (!behind) {
    for (int64_t i = arcs - 1; i >= 0; --i) {
      ahead[origin[i]] += probability[i] * (ahead[end[i]] + charge[i]);
    }
    return kOk;
  }
  for (int64_t i = 0; i < arcs; ++i) {
    const double flow = probability[i] * mass[origin[i]];
    const double paid = probability[i] * behind[origin[i]] + flow * charge[i];
    behind[end[i]] += paid;
    by_arc[i] = paid + flow * ahead[end[i]];
  }
  return kOk;
}
