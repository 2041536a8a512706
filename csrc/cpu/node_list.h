// A set of nodes in the order in which they were met. Clearing it costs only what it holds.
#pragma once

#include <vector>

#include "common.h"

namespace gsbog {

class NodeList {
 public:
  // Can be looked up, and is never there.
  static constexpr int32_t kNoNode = -1;

  explicit NodeList(int64_t nodes) : places_(nodes + 1, -1) {}

  // Adds the node unless it is there, and returns its place.
  GSBOG_INLINE int32_t add(int32_t node) {
    int32_t& place = places_[node - kNoNode];
    if (place < 0) {
      place = int32_t(nodes_.size());
      nodes_.push_back(node);
    }
    return place;
  }

  void clear() {
    for (int32_t node : nodes_) places_[node - kNoNode] = -1;
    nodes_.clear();
  }

  // By node; negative for one that is not there.
  const int32_t* places() const { return places_.data() - kNoNode; }
  const std::vector<int32_t>& nodes() const { return nodes_; }

 private:
  std::vector<int32_t> places_, nodes_;
};

}  // namespace gsbog
