// One step of the backward recursion, as torch_gsbog/ops/sweep.py describes it.
#pragma once

#include "exp_log.h"
#include "walk.h"

#define GSBOG_EACH_COLUMN GSBOG_SIMD()

namespace gsbog {

struct Sweep {
  int64_t columns, stride, depth;
  const int32_t* earliest;
  const int32_t* latest;
  double* arrival;  // a ring of `depth` levels
  double* table;
};

struct SweepStep {
  GSBOG_INLINE SweepStep(const Walk& walk, const Sweep& sweep, int64_t step)
      : step(step),
        nodes(walk.nodes),
        slots(walk.slots),
        columns(sweep.columns),
        depth(sweep.depth),
        row(step % depth),
        earliest(sweep.earliest),
        latest(sweep.latest),
        ptr(walk.ptr),
        head(walk.head),
        duration(walk.duration),
        log_weight(walk.log_weight_at(step)),
        cost(walk.node_cost_at(step)),
        next(sweep.arrival + (step + 1) % depth * walk.nodes * columns),
        arrival(sweep.arrival + row * walk.nodes * columns),
        table_row(sweep.table && step % sweep.stride == 0
                      ? sweep.table + step / sweep.stride * walk.nodes
                      : nullptr) {}

  GSBOG_INLINE bool needs(int64_t node) const {
    return (earliest[node] <= step) & (step <= latest[node]);
  }

  // The columns of the cell at which a move ends. `Slow` is whether moves have durations.
  template <bool Slow>
  GSBOG_INLINE const double* end_of(int64_t slot, int64_t width) const {
    if (!Slow) return next + head[slot] * width;
    const int64_t ahead = duration[slot] - (row + duration[slot] < depth ? 0 : depth);
    return arrival + (ahead * nodes + head[slot]) * width;
  }

  // For `Width` columns from `column` on, the node's potential as top + log total.
  template <int Width, bool Slow>
  GSBOG_INLINE void weigh(int64_t node, int64_t column, double* top, double* total) const {
    const int64_t begin = ptr[node], end = ptr[node + 1];
    double most[Width], sum[Width];
    GSBOG_EACH_COLUMN
    for (int j = 0; j < Width; ++j) most[j] = kMinusInfinity, sum[j] = 0;
    for (int64_t slot = begin; slot < end; ++slot) {
      const double *values = end_of<Slow>(slot, columns) + column, weight = log_weight[slot];
      GSBOG_EACH_COLUMN
      for (int j = 0; j < Width; ++j) {
        const double logit = weight + values[j];
        most[j] = logit > most[j] ? logit : most[j];
      }
    }
    for (int64_t slot = begin; slot < end; ++slot) {
      const double *values = end_of<Slow>(slot, columns) + column, weight = log_weight[slot];
      GSBOG_EACH_COLUMN
      for (int j = 0; j < Width; ++j) sum[j] += exp_of_gap(weight + values[j] - most[j]);
    }
    GSBOG_EACH_COLUMN
    for (int j = 0; j < Width; ++j) top[j] = most[j], total[j] = sum[j];
  }

  template <int Width>
  GSBOG_INLINE void store(int64_t node, int64_t column, const double* potential) const {
    double* out = arrival + node * columns + column;
    const double own_cost = cost[node];
    GSBOG_EACH_COLUMN
    for (int j = 0; j < Width; ++j) out[j] = potential[j] - own_cost;
    if (Width == 1 && table_row) table_row[node] = potential[0];
  }

  const int64_t step, nodes, slots, columns, depth, row;
  const int32_t *const earliest, *const latest;
  const int64_t* const ptr;
  const int32_t *const head, *const duration;
  const double *const log_weight, *const cost, *const next;
  double *const arrival, *const table_row;
};

}  // namespace gsbog
