// A set of nodes in the order in which they were met. Clearing it costs only what it holds.
#pragma once

#include <algorithm>
#include <cstring>
#include <utility>
#include <vector>

#include "walk.h"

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

  // Adds each of these, and puts its place instead of it. Nothing branches on whether it is new.
  GSBOG_INLINE void add_all(int32_t* given, int64_t count) {
    int32_t listed = int32_t(nodes_.size());
    nodes_.resize(listed + count);
    int32_t *const nodes = nodes_.data(), *const places = places_.data();
    for (int64_t i = 0; i < count; ++i) {
      const int32_t node = given[i], known = places[node], is_new = known >> 31;
      nodes[listed] = node;
      given[i] = places[node] = known + (is_new & (listed + 1));
      listed -= is_new;
    }
    nodes_.resize(listed);
  }

  // Gives the node one more place, by which it cannot be looked up.
  int32_t append(int32_t node) {
    nodes_.push_back(node);
    return int32_t(nodes_.size() - 1);
  }

  // Becomes the set of the nodes that these can move to. With `marks`, it takes only those that are
  // marked, and unmarks them. Whether a node is new cannot be predicted, so nothing branches on it.
  GSBOG_INLINE void assign_heads(const Walk& walk, const std::vector<int32_t>& tails,
                                 bool* marks = nullptr) {
    constexpr int64_t kChunk = 8;
    clear();
    int64_t moves = 0;
    for (int32_t tail : tails) moves += walk.degree(tail);
    nodes_.resize(moves + kChunk);
    int32_t* const nodes = nodes_.data();
    int32_t* out = nodes;
    for (int32_t tail : tails) {
      const int64_t first = walk.ptr[tail], degree = walk.degree(tail);
      if (degree <= kChunk && first + kChunk <= walk.slots) {
        std::memcpy(out, walk.head + first, kChunk * sizeof(int32_t));
      } else {
        std::copy_n(walk.head + first, degree, out);
      }
      out += degree;
    }
    int32_t* const places = places_.data();
    int32_t count = 0;
    for (int64_t i = 0; i < moves; ++i) {
      const int32_t node = nodes[i];
      nodes[count] = node;
      count += marks ? std::exchange(marks[node], false) : std::exchange(places[node], 0) < 0;
    }
    nodes_.resize(count);
    for (int32_t place = 0; place < count; ++place) places[nodes[place]] = place;
  }

  void clear() {
    for (int32_t node : nodes_) places_[node] = -1;
    nodes_.clear();
  }

  // By node; negative for one that is not there.
  const int32_t* places() const { return places_.data(); }
  const std::vector<int32_t>& nodes() const { return nodes_; }
  int64_t size() const { return nodes_.size(); }

 private:
  std::vector<int32_t> places_, nodes_;
};

}  // namespace gsbog
