// An order of elimination that joins few nodes that were not joined before.
#include <iterator>
#include <queue>

#include "cpu/routes.h"

using namespace gsbog;

// Always eliminates a node of least degree. If `later` would need more than `room` entries, or far
// more work than that, the last entry of `ptr` is set to −1.
GSBOG_EXPORT int gsbog_elimination_order(int64_t nodes, const int64_t* ptr, const int32_t* head,
                                         int64_t room, const Pattern* pattern, int64_t) try {
  std::vector<std::vector<int32_t>> joined(nodes);
  for (int32_t node = 0; node < nodes; ++node) {
    for (int64_t edge = ptr[node]; edge < ptr[node + 1]; ++edge) {
      if (head[edge] != node) joined[node].push_back(head[edge]), joined[head[edge]].push_back(node);
    }
  }
  std::priority_queue<int64_t, std::vector<int64_t>, std::greater<>> queue;
  const auto key = [&](int32_t node) { return int64_t(joined[node].size()) << 32 | node; };
  for (int32_t node = 0; node < nodes; ++node) {
    std::vector<int32_t>& others = joined[node];
    std::sort(others.begin(), others.end());
    others.erase(std::unique(others.begin(), others.end()), others.end());
    queue.push(key(node));
  }
  std::fill_n(pattern->rank, nodes, -1);
  pattern->ptr[0] = 0, pattern->ptr[nodes] = -1;
  std::vector<int32_t> merged;
  for (int64_t rank = 0, size = 0, work = 0; rank < nodes;) {
    const int64_t least = queue.top();
    const int32_t node = int32_t(least & INT32_MAX);
    queue.pop();
    if (pattern->rank[node] >= 0 || least != key(node)) continue;
    const std::vector<int32_t> others = std::move(joined[node]);
    const int64_t degree = others.size();
    if (size + degree * (degree + 1) / 2 > room || work > 64 * room) return kOk;
    for (const int32_t other : others) {
      std::vector<int32_t>& own = joined[other];
      const int64_t before = key(other);
      merged.clear();
      std::set_union(own.begin(), own.end(), others.begin(), others.end(), std::back_inserter(merged));
      const auto is_gone = [&](int32_t one) { return one == node || one == other; };
      own.assign(merged.begin(), std::remove_if(merged.begin(), merged.end(), is_gone));
      work += merged.size();
      if (key(other) != before) queue.push(key(other));
      pattern->later[size++] = other;
    }
    pattern->rank[node] = int32_t(rank);
    pattern->ptr[++rank] = size;
  }
  for (int64_t rank = 0; rank < nodes; ++rank) {
    int32_t *begin = pattern->later + pattern->ptr[rank], *end = pattern->later + pattern->ptr[rank + 1];
    std::transform(begin, end, begin, [&](int32_t node) { return pattern->rank[node]; });
    std::sort(begin, end);
  }
  return kOk;
} catch (const std::bad_alloc&) {
  return kOutOfMemory;
}
