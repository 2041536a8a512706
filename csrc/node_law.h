// The law of one node's moves, for a thread that has no room to store it.
#pragma once

#include "policy.h"

namespace gsbog {

class NodeLaw {
 public:
  GSBOG_INLINE NodeLaw(const Walk& walk, const Potential& potential, int64_t step, int64_t node)
      : values_{walk, potential, step + 1}, moves_(walk, step, node, values_, Discard{}) {
    for (int64_t i = 0; i < count(); ++i) total_ += weight(i);
  }

  GSBOG_INLINE int64_t count() const { return moves_.count; }
  GSBOG_INLINE double probability(int64_t i) const { return weight(i) / total_; }
  // Exact also for a move whose probability would underflow.
  GSBOG_INLINE double log_probability(int64_t i) const {
    return moves_.logit(i) - moves_.top - log(total_);
  }

 private:
  struct Values {
    const Walk& walk;
    const Potential& potential;
    int64_t next_level;

    GSBOG_INLINE double operator()(int64_t node) const { return (*this)(next_level, node); }
    GSBOG_INLINE double operator()(int64_t level, int64_t node) const {
      return arrival_value(walk, potential, level, node);
    }
  };

  struct Discard {
    GSBOG_INLINE void operator()(int64_t, double) const {}
  };

  GSBOG_INLINE double weight(int64_t i) const {
    const double gap = moves_.logit(i) - moves_.top;
    return gap > -745 ? exp(gap) : 0.0;
  }

  Values values_;
  const Moves<Values> moves_;
  double total_ = 0;
};

}  // namespace gsbog
