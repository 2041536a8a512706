// The unit in which threads share out a sweep.
#pragma once

#include <algorithm>
#include <array>
#include <numeric>
#include <vector>

#include "cpu/parallel.h"
#include "sweep.h"

namespace gsbog {

// Beyond this, memory sets the pace of a sweep.
GSBOG_INLINE bool outgrows_cache(int64_t slots) { return slots > 1 << 18; }

// Consecutive nodes. While the graph fits the cache they are visited by degree, so that the loops
// over their moves are predictable; otherwise in order, so that their moves stream in.
struct Tile {
  static constexpr int64_t kSize = 256;

  Tile(const Walk& walk, const Sweep& sweep, int64_t first)
      : first(first), last(std::min(first + kSize, walk.nodes)) {
    std::array<int, 32> place{};
    const int64_t top_rank = outgrows_cache(walk.slots) ? 0 : 30;
    const auto rank = [&](int64_t node) { return std::min(walk.degree(node), top_rank); };
    for (int64_t node = first; node < last; ++node) ++place[rank(node) + 1];
    std::partial_sum(place.begin(), place.end(), place.begin());
    for (int64_t node = first; node < last; ++node) {
      order[place[rank(node)]++] = uint8_t(node - first);
      earliest = std::min(earliest, sweep.earliest[node]);
      latest = std::max(latest, sweep.latest[node]);
    }
  }

  // Lists the nodes that the step needs, and returns how many they are.
  GSBOG_INLINE int64_t list(const SweepStep& step, int32_t* nodes) const {
    int64_t count = 0;
    for (int64_t i = 0; i < last - first; ++i) {
      nodes[count] = int32_t(first + order[i]);
      count += step.needs(nodes[count]);
    }
    return count;
  }

  int64_t first, last;
  int32_t earliest = INT32_MAX, latest = -1;
  std::array<uint8_t, kSize> order;
};

class Tiling {
 public:
  Tiling(const Walk& walk, const Sweep& sweep, int64_t threads) {
    for (int64_t node = 0; node < walk.nodes; node += Tile::kSize) {
      tiles_.emplace_back(walk, sweep, node);
    }
    parts_ = std::clamp(std::min(size(), walk.slots * sweep.columns / 8192), int64_t(1), threads);
  }

  int64_t size() const { return tiles_.size(); }
  int64_t parts() const { return parts_; }

  // Runs `body(part, index, tile)` on the tiles that some level from `first` to `last` needs.
  // Parts take turns at them, since the needed nodes tend to lie together.
  template <typename Body>
  void each(int64_t first, int64_t last, Body body) const {
    in_parallel(parts_, parts_, [&](int64_t part, int64_t, int64_t) {
      for (int64_t index = part; index < size(); index += parts_) {
        const Tile& tile = tiles_[index];
        if (tile.earliest <= last && first <= tile.latest) body(part, index, tile);
      }
    });
  }

 private:
  std::vector<Tile> tiles_;
  int64_t parts_;
};

// Asks for the values that a move some way on will read, since they may lie anywhere in memory.
template <int Columns, bool Slow>
GSBOG_INLINE void prefetch_ahead(const SweepStep& step, int64_t slot) {
  constexpr int64_t kAhead = 32;
  const double* values = step.end_of<Slow>(std::min(slot + kAhead, step.slots - 1), Columns);
  __builtin_prefetch(values, 0, 2);
  if (Columns > 8) __builtin_prefetch(values + Columns - 1, 0, 2);
}

// Calls `function<Columns, Slow>(step, ...)`, with the number of columns and whether moves have
// durations as constants.
#define GSBOG_WITH_CONSTANTS(function, step, ...)                         \
  (step.duration ? GSBOG_WITH_COLUMNS(function, true, step, __VA_ARGS__) \
                 : GSBOG_WITH_COLUMNS(function, false, step, __VA_ARGS__))
#define GSBOG_WITH_COLUMNS(function, slow, step, ...)            \
  (step.columns == 1    ? function<1, slow>(step, __VA_ARGS__)  \
   : step.columns == 4  ? function<4, slow>(step, __VA_ARGS__)  \
   : step.columns == 8  ? function<8, slow>(step, __VA_ARGS__)  \
   : step.columns == 12 ? function<12, slow>(step, __VA_ARGS__) \
                        : function<16, slow>(step, __VA_ARGS__))

// Sweeps on plain numbers for as long as none can underflow, and returns the level reached.
int64_t sweep_while_in_range(const Walk& walk, const Sweep& sweep, const Tiling& tiling,
                             int64_t first, int64_t last);

}  // namespace gsbog
