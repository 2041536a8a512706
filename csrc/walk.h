// The weighted walk, as torch_gsbog/ops/walk.py describes it.
#pragma once

#include "common.h"

namespace gsbog {

struct Walk {
  int64_t nodes, slots, steps;
  const int64_t* ptr;
  const int32_t* head;
  const double* log_weight;
  const int64_t* weight_row;
  const double* node_cost;
  const int64_t* cost_row;
  const int32_t* duration;  // null if every move takes one step

  GSBOG_INLINE int64_t degree(int64_t node) const { return ptr[node + 1] - ptr[node]; }
  // The level at which a move ends. It may lie beyond the last.
  GSBOG_INLINE int64_t arrival(int64_t step, int64_t slot) const {
    return step + (duration ? duration[slot] : 1);
  }
  GSBOG_INLINE const double* log_weight_at(int64_t step) const {
    return log_weight + weight_row[step] * slots;
  }
  GSBOG_INLINE const double* node_cost_at(int64_t level) const {
    return node_cost + cost_row[level] * nodes;
  }
};

}  // namespace gsbog
