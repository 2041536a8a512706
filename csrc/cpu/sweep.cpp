// The backward sweep. Threads share out tiles of nodes, and meet after every step.
#include "sweep.h"

#include <algorithm>
#include <array>
#include <numeric>
#include <vector>

#include "cpu/parallel.h"

using namespace gsbog;

namespace {

constexpr int64_t kTile = 256;
// How many nodes ahead the neighbours' values are asked for, once they outgrow the cache.
constexpr int64_t kLookAhead = 6;
constexpr int64_t kCachedBytes = 1 << 21;

// A tile's nodes by degree, so that the loops over their moves are predictable.
struct Tile {
  int64_t first, count, slots;
  int32_t earliest = INT32_MAX, latest = -1;
  std::array<uint8_t, kTile> order;

  Tile(const Walk& walk, const Sweep& sweep, int64_t first)
      : first(first),
        count(std::min(kTile, walk.nodes - first)),
        slots(walk.ptr[first + count] - walk.ptr[first]) {
    std::array<int, 32> place{};
    const auto rank = [&](int64_t i) { return std::min<int64_t>(walk.degree(first + i), 30); };
    for (int64_t i = 0; i < count; ++i) ++place[rank(i) + 1];
    std::partial_sum(place.begin(), place.end(), place.begin());
    for (int64_t i = 0; i < count; ++i) {
      order[place[rank(i)]++] = uint8_t(i);
      earliest = std::min(earliest, sweep.earliest[first + i]);
      latest = std::max(latest, sweep.latest[first + i]);
    }
  }
};

// One lane leaves nothing to vectorise within a node, so the tile's moves are laid end to end.
GSBOG_INLINE void weigh_together(const SweepStep& step, const int32_t* nodes, int64_t count,
                                 double* terms, double* top, double* total) {
  int64_t size = 0;
  for (int64_t i = 0; i < count; ++i) {
    const int64_t begin = step.ptr[nodes[i]], end = step.ptr[nodes[i] + 1];
    const auto logit = [&](int64_t slot) { return step.log_weight[slot] + step.next[step.head[slot]]; };
    double most = kMinusInfinity;
    for (int64_t slot = begin; slot < end; ++slot) most = std::max(most, logit(slot));
    for (int64_t slot = begin; slot < end; ++slot) terms[size++] = logit(slot) - most;
    top[i] = most;
  }
  for (int64_t j = 0; j < size; ++j) terms[j] = exp_of_gap(terms[j]);
  for (int64_t i = 0; i < count; ++i) {
    double sum = 0;
    for (int64_t slot = step.ptr[nodes[i]]; slot < step.ptr[nodes[i] + 1]; ++slot) sum += *terms++;
    total[i] = sum;
  }
}

template <int Lanes>
GSBOG_INLINE void prefetch_neighbours(const SweepStep& step, int64_t node) {
  for (int64_t slot = step.ptr[node]; slot < step.ptr[node + 1]; ++slot) {
    const double* values = step.next + step.head[slot] * int64_t(Lanes);
    __builtin_prefetch(values);
    __builtin_prefetch(values + Lanes - 1);
  }
}

template <int Lanes>
GSBOG_INLINE void sweep_tile(const SweepStep& step, const Tile& tile, bool prefetch,
                             double* terms) {
  int32_t nodes[kTile];
  int64_t count = 0;
  for (int64_t i = 0; i < tile.count; ++i) {
    nodes[count] = int32_t(tile.first + tile.order[i]);
    count += step.needs(nodes[count]);
  }
  alignas(64) double top[kTile * Lanes], total[kTile * Lanes];
  if constexpr (Lanes == 1) {
    weigh_together(step, nodes, count, terms, top, total);
  } else {
    for (int64_t i = 0; i < count; ++i) {
      if (prefetch && i + kLookAhead < count) prefetch_neighbours<Lanes>(step, nodes[i + kLookAhead]);
      step.weigh<Lanes>(nodes[i], 0, top + i * Lanes, total + i * Lanes);
    }
  }
  for (int64_t j = 0; j < count * Lanes; ++j) top[j] += log_of_sum(total[j]);
  for (int64_t i = 0; i < count; ++i) step.store<Lanes>(nodes[i], 0, top + i * Lanes);
}

GSBOG_VECTORISED void sweep_share(const SweepStep step, const std::vector<Tile>& tiles, int64_t part,
                                  int64_t parts, double* terms) {
  const bool prefetch = int64_t(tiles.size()) * kTile * step.lanes * 8 > kCachedBytes;
  for (size_t index = part; index < tiles.size(); index += parts) {
    const Tile& tile = tiles[index];
    if (step.step < tile.earliest || step.step > tile.latest) continue;
    switch (step.lanes) {
      case 1: sweep_tile<1>(step, tile, prefetch, terms); break;
      case 4: sweep_tile<4>(step, tile, prefetch, terms); break;
      case 8: sweep_tile<8>(step, tile, prefetch, terms); break;
      case 12: sweep_tile<12>(step, tile, prefetch, terms); break;
      case 16: sweep_tile<16>(step, tile, prefetch, terms); break;
    }
  }
}

}  // namespace

GSBOG_EXPORT int gsbog_sweep(const Walk* walk, const Sweep* sweep, int64_t first, int64_t last,
                             int64_t threads) try {
  std::vector<Tile> tiles;
  int64_t most_slots = 0;
  for (int64_t node = 0; node < walk->nodes; node += kTile) {
    most_slots = std::max(most_slots, tiles.emplace_back(*walk, *sweep, node).slots);
  }
  const int64_t worthwhile = std::min<int64_t>(tiles.size(), walk->slots * sweep->lanes / 4096);
  const int64_t parts = std::clamp<int64_t>(worthwhile, 1, threads);
  const int64_t room = sweep->lanes == 1 ? most_slots + 16 : 0;
  std::vector<double> terms(parts * room);
  for (int64_t step = last - 1; step >= first; --step) {
    in_parallel(parts, parts, [&](int64_t part, int64_t, int64_t) {
      sweep_share(SweepStep(*walk, *sweep, step), tiles, part, parts, terms.data() + part * room);
    });
  }
  return kOk;
} catch (const std::bad_alloc&) {
  return kOutOfMemory;
}
