// The fewest steps from the sources to each node, and from each node to the targets.
#include <algorithm>
#include <numeric>
#include <vector>

#include "cpu/buffer.h"
#include "cpu/parallel.h"
#include "walk.h"

using namespace gsbog;

namespace {

// Dial's search, with a list of the nodes that are reached at each level. Those out of reach are
// left at steps + 1.
void search(const Walk& walk, const int64_t* origins, int64_t count, int32_t* distance) {
  std::fill_n(distance, walk.nodes, int32_t(walk.steps + 1));
  std::vector<std::vector<int32_t>> reached(1, {origins, origins + count});
  for (int32_t node : reached[0]) distance[node] = 0;
  const bool far = outgrows_cache(walk.slots);
  for (size_t level = 0; level < reached.size(); ++level) {
    const std::vector<int32_t> nodes = std::move(reached[level]);
    for (size_t i = 0; i < nodes.size(); ++i) {
      if (i + 16 < nodes.size()) __builtin_prefetch(walk.ptr + nodes[i + 16]);
      if (i + 8 < nodes.size()) __builtin_prefetch(walk.head + walk.ptr[nodes[i + 8]]);
      if (far && i + 4 < nodes.size()) {
        for (int64_t slot = walk.ptr[nodes[i + 4]]; slot < walk.ptr[nodes[i + 4] + 1]; ++slot) {
          __builtin_prefetch(distance + walk.head[slot]);
        }
      }
      if (size_t(distance[nodes[i]]) < level) continue;
      for (int64_t slot = walk.ptr[nodes[i]]; slot < walk.ptr[nodes[i] + 1]; ++slot) {
        const int64_t arrival = walk.arrival(level, slot);
        if (arrival >= distance[walk.head[slot]]) continue;
        distance[walk.head[slot]] = int32_t(arrival);
        if (size_t(arrival) >= reached.size()) reached.resize(arrival + 1);
        reached[arrival].push_back(walk.head[slot]);
      }
    }
  }
}

void search_backwards(const Walk& walk, const int64_t* origins, int64_t count, int32_t* distance) {
  std::vector<int64_t> ptr(walk.nodes + 2);
  for (int64_t slot = 0; slot < walk.slots; ++slot) ++ptr[walk.head[slot] + 2];
  std::partial_sum(ptr.begin(), ptr.end(), ptr.begin());
  const auto tail = make_buffer<int32_t>(walk.slots * (walk.duration ? 2 : 1));
  int32_t* const duration = walk.duration ? tail.get() + walk.slots : nullptr;
  for (int64_t node = 0; node < walk.nodes; ++node) {
    for (int64_t slot = walk.ptr[node]; slot < walk.ptr[node + 1]; ++slot) {
      if (outgrows_cache(walk.slots) && slot + 32 < walk.slots) {
        __builtin_prefetch(&ptr[walk.head[slot + 32] + 1]);
        __builtin_prefetch(&tail[ptr[walk.head[slot + 16] + 1]]);
      }
      const int64_t place = ptr[walk.head[slot] + 1]++;
      tail[place] = int32_t(node);
      if (duration) duration[place] = walk.duration[slot];
    }
  }
  Walk turned = walk;
  turned.ptr = ptr.data(), turned.head = tail.get(), turned.duration = duration;
  search(turned, origins, count, distance);
}

}  // namespace

GSBOG_EXPORT int gsbog_span(const Walk* walk, const int64_t* sources, int64_t source_count,
                            const int64_t* targets, int64_t target_count, int32_t* from_sources,
                            int32_t* to_targets, int64_t threads) {
  const int64_t parts = walk->slots > 8192 && threads > 1 ? 2 : 1;
  return in_parallel(2, parts, [&](int64_t, int64_t begin, int64_t end) {
    if (begin == 0) search_backwards(*walk, targets, target_count, to_targets);
    if (end == 2) search(*walk, sources, source_count, from_sources);
  });
}
