// The law of one node's moves at one step, as torch_gsbog/ops/policy.py describes it.
#pragma once

#include "potential.h"
#include "walk.h"

namespace gsbog {

// The worth of arriving at a node: its potential less its cost.
GSBOG_INLINE double arrival_value(const Walk& walk, const Potential& potential, int64_t level,
                                  int64_t node) {
  return potential.at(level, node) - walk.node_cost_at(level)[node];
}

// The logits of a node's moves, with the fallback already chosen for a node that has no way on.
// `values(node)` is the arrival value at the next level, and `values(level, node)` at a later one.
template <typename Values>
class Moves {
 public:
  // `keep(i, logit)` receives every logit, for callers that have room to store them.
  template <typename Keep>
  GSBOG_INLINE Moves(const Walk& walk, int64_t step, int64_t node, Values& values, Keep keep)
      : count(walk.degree(node)),
        head_(walk.head + walk.ptr[node]),
        duration_(walk.duration ? walk.duration + walk.ptr[node] : nullptr),
        step_(step),
        steps_(walk.steps),
        log_weight_(walk.log_weight_at(step) + walk.ptr[node]),
        values_(values) {
    if (find_top(keep)) return;
    rule_ = kWalkAlone;
    if (find_top(keep)) return;
    rule_ = kStay;
    find_top(keep);
  }

  GSBOG_INLINE double logit(int64_t i) const {
    if (duration_ && duration_[i] > 1) {
      const int64_t level = step_ + duration_[i];
      if (level > steps_) return kMinusInfinity;
      if (rule_ == kTilted) return log_weight_[i] + values_(level, head_[i]);
    }
    if (rule_ == kTilted) return log_weight_[i] + values_(head_[i]);
    if (rule_ == kWalkAlone) return log_weight_[i];
    return i == count - 1 ? 0.0 : kMinusInfinity;
  }

  GSBOG_INLINE bool trapped() const { return rule_ != kTilted; }

  const int64_t count;
  double top = kMinusInfinity;

 private:
  enum Rule { kTilted, kWalkAlone, kStay };

  template <typename Keep>
  GSBOG_INLINE bool find_top(Keep keep) {
    for (int64_t i = 0; i < count; ++i) {
      const double value = logit(i);
      keep(i, value);
      top = value > top ? value : top;
    }
    return top > kMinusInfinity;
  }

  const int32_t *head_, *duration_;
  int64_t step_, steps_;
  const double* log_weight_;
  Values& values_;
  Rule rule_ = kTilted;
};

}  // namespace gsbog
