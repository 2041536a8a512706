// The unit in which threads share out a sweep.
#pragma once

#include <algorithm>
#include <array>
#include <numeric>
#include <vector>

#include "cpu/parallel.h"
#include "sweep.h"

namespace gsbog {

// Consecutive nodes. They are visited by degree, so that the loops over their moves are predictable.
struct Tile {
  static constexpr int64_t kSize = 256;

  Tile(const Walk& walk, const Sweep& sweep, int64_t first)
      : first(first), last(std::min(first + kSize, walk.nodes)) {
    constexpr int64_t kHub = 30;
    std::array<int, kHub + 2> place{};
    const auto rank = [&](int64_t node) { return std::min(walk.degree(node), kHub); };
    for (int64_t node = first; node < last; ++node) ++place[rank(node) + 1];
    std::partial_sum(place.begin(), place.end(), place.begin());
    for (int64_t node = first; node < last; ++node) {
      order[place[rank(node)]++] = uint8_t(node - first);
      earliest = std::min(earliest, sweep.earliest[node]);
      latest = std::max(latest, sweep.latest[node]);
    }
    std::sort(order.begin() + place[kHub - 1], order.begin() + size(),
              [&](int a, int b) { return walk.degree(first + a) < walk.degree(first + b); });
  }

  int64_t size() const { return last - first; }
  int32_t node(int64_t place) const { return int32_t(first + order[place]); }

  // Lists the nodes that the step needs, and returns how many they are. Beyond the cache they
  // stay in order, so that their moves stream in.
  GSBOG_INLINE int64_t list(const SweepStep& step, int32_t* nodes) const {
    int64_t count = 0;
    for (int64_t i = 0; i < last - first; ++i) {
      nodes[count] = outgrows_cache(step.slots) ? int32_t(first + i) : node(i);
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
    tiles_per_part_ = 1 + 8192 * size() / (walk.slots * sweep.columns);
    parts_ = std::clamp(size() / tiles_per_part_, int64_t(1), threads);
  }

  int64_t size() const { return tiles_.size(); }
  const Tile& operator[](int64_t index) const { return tiles_[index]; }
  int64_t parts() const { return parts_; }

  // Runs `body(part, index, tile)` on the tiles that some level from `first` to `last` needs.
  // Each part takes a run of them, since a value that another core has written is slow to read.
  template <typename Body>
  void each(int64_t first, int64_t last, Body body) const {
    std::vector<int64_t> needed;
    needed.reserve(size());
    for (int64_t index = 0; index < size(); ++index) {
      if (tiles_[index].earliest <= last && first <= tiles_[index].latest) needed.push_back(index);
    }
    const int64_t count = needed.size(), parts = std::clamp(count / tiles_per_part_, int64_t(1), parts_);
    in_parallel(count, parts, [&](int64_t part, int64_t begin, int64_t end) {
      for (int64_t i = begin; i < end; ++i) body(part, needed[i], tiles_[needed[i]]);
    });
  }

 private:
  std::vector<Tile> tiles_;
  int64_t tiles_per_part_, parts_;
};

// Asks for the values that a move some way on will read, since they may lie anywhere in memory.
template <int Columns, bool Slow>
GSBOG_INLINE void prefetch_ahead(const SweepStep& step, int64_t slot) {
  constexpr int64_t kAhead = 32;
  const double* values = step.end_of<Slow>(std::min(slot + kAhead, step.slots - 1), Columns);
  __builtin_prefetch(values, 0, 2);
  if (Columns > 8) __builtin_prefetch(values + Columns - 1, 0, 2);
}

// Calls `function<Columns>(step, ...)`, with the number of columns as a constant.
#define GSBOG_WITH_COLUMNS(function, step, ...)            \
  (step.columns == 1    ? function<1>(step, __VA_ARGS__)  \
   : step.columns == 4  ? function<4>(step, __VA_ARGS__)  \
   : step.columns == 8  ? function<8>(step, __VA_ARGS__)  \
   : step.columns == 12 ? function<12>(step, __VA_ARGS__) \
                        : function<16>(step, __VA_ARGS__))

// Sweeps on plain numbers for as long as none can underflow, and returns the level reached.
int64_t sweep_while_in_range(const Walk& walk, const Sweep& sweep, const Tiling& tiling,
                             int64_t first, int64_t last);

}  // namespace gsbog
