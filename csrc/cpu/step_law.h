// A thread's view of one step of a policy. Neighbouring nodes share most of their neighbours,
// so each potential is evaluated once a step.
#pragma once

#include <vector>

#include "policy.h"

namespace gsbog {

// A value for each node that is forgotten, in constant time, when the step changes.
template <typename Value>
class NodeMemo {
 public:
  explicit NodeMemo(int64_t nodes) : entries_(nodes) {}

  void forget() { ++stamp_; }

  template <typename Make>
  GSBOG_INLINE Value& get(int64_t node, Make make) {
    Entry& entry = entries_[node];
    if (entry.stamp != stamp_) entry = {stamp_, make()};
    return entry.value;
  }

 private:
  struct Entry {
    uint32_t stamp;
    Value value;
  };
  std::vector<Entry> entries_;
  uint32_t stamp_ = 1;
};

class StepLaw {
 public:
  StepLaw(const Walk& walk, const Potential& potential)
      : walk_(walk), potential_(potential), values_(walk.nodes) {}

  void begin(int64_t step) {
    step_ = step;
    values_.forget();
  }

  // Fills `probability` for the moves of `node`, and returns Σ π log π.
  GSBOG_INLINE double weigh(int64_t node) {
    probability.resize(walk_.degree(node));
    auto value = [this](int64_t next) {
      return values_.get(next, [&] { return arrival_value(walk_, potential_, step_ + 1, next); });
    };
    const Moves moves(walk_, step_, node, value, [&](int64_t i, double x) { probability[i] = x; });
    double total = 0, weighted = 0;
    for (double& entry : probability) {
      const double gap = entry - moves.top;
      entry = gap > -745 ? std::exp(gap) : 0.0;
      total += entry;
      weighted += entry > 0 ? entry * gap : 0.0;
    }
    for (double& entry : probability) entry /= total;
    return weighted / total - std::log(total);
  }

  std::vector<double> probability;

 private:
  const Walk& walk_;
  const Potential& potential_;
  NodeMemo<double> values_;
  int64_t step_ = 0;
};

}  // namespace gsbog
