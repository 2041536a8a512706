// A set of nodes in the order in which they were met. Clearing it costs only what it holds.
#pragma once

#include <vector>

#include "common.h"

namespace gsbog {

class NodeList {
 public:
  explicit NodeList(int64_t nodes) : places_(nodes, -1) {}

  // Adds the node unless it is there, and returns its place.
  GSBOG_INLINE int32_t add(int32_t node) {
    int32_t& place = places_[node];
    if (place < 0) {
      place = int32_t(nodes_.size());
      nodes_.push_back(node);
    }
    return place;
  }

  template <typename Place>
  GSBOG_INLINE void add_all(const int32_t* nodes, int64_t count, Place* places) {
    const int32_t* const known = places_.data();
#pragma GCC unroll 4
    for (int64_t i = 0; i < count; ++i) {
      const int32_t place = known[nodes[i]];
      places[i] = Place(__builtin_expect(place >= 0, 1) ? place : add(nodes[i]));
    }
  }

  void clear() {
    for (int32_t node : nodes_) places_[node] = -1;
    nodes_.clear();
  }

  int32_t place(int32_t node) const { return places_[node]; }
  const std::vector<int32_t>& nodes() const { return nodes_; }

 private:
  std::vector<int32_t> places_, nodes_;
};

}  // namespace gsbog
