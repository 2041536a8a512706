// The backward sweep on logarithms, which holds for any weights. Threads meet after every step.
#include "cpu/tile.h"

using namespace gsbog;

namespace {

// One column leaves nothing to vectorise within a node, so the tile's moves are laid end to end.
template <bool Slow>
GSBOG_INLINE void weigh_together(const SweepStep& step, const int32_t* nodes, int64_t count,
                                 double* terms, double* top, double* total) {
  const auto logit = [&](int64_t slot) { return step.log_weight[slot] + *step.end_of<Slow>(slot, 1); };
  int64_t size = 0;
  for (int64_t i = 0; i < count; ++i) {
    const int64_t begin = step.ptr[nodes[i]], end = step.ptr[nodes[i] + 1];
    double most = kMinusInfinity;
    for (int64_t slot = begin; slot < end; ++slot) {
      if (outgrows_cache(step.slots)) prefetch_ahead<1, Slow>(step, slot);
      most = std::max(most, logit(slot));
    }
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

template <int Columns, bool Slow>
GSBOG_INLINE void sweep_columns(const SweepStep& step, const Tile& tile, double* terms) {
  int32_t nodes[Tile::kSize];
  const int64_t count = tile.list(step, nodes);
  alignas(64) double top[Tile::kSize * Columns], total[Tile::kSize * Columns];
  if constexpr (Columns == 1) {
    weigh_together<Slow>(step, nodes, count, terms, top, total);
  } else {
    const bool far = outgrows_cache(step.slots);
    for (int64_t i = 0; i < count; ++i) {
      for (int64_t slot = step.ptr[nodes[i]]; far && slot < step.ptr[nodes[i] + 1]; ++slot) {
        prefetch_ahead<Columns, Slow>(step, slot);
      }
      step.weigh<Columns, Slow>(nodes[i], 0, top + i * Columns, total + i * Columns);
    }
  }
  for (int64_t j = 0; j < count * Columns; ++j) top[j] += log_of_sum(total[j]);
  for (int64_t i = 0; i < count; ++i) step.store<Columns>(nodes[i], 0, top + i * Columns);
}

template <int Columns>
GSBOG_INLINE void sweep_any(const SweepStep& step, const Tile& tile, double* terms) {
  step.duration ? sweep_columns<Columns, true>(step, tile, terms)
                : sweep_columns<Columns, false>(step, tile, terms);
}

GSBOG_VECTORISED void sweep_tile(const SweepStep step, const Tile& tile, double* terms) {
  GSBOG_WITH_COLUMNS(sweep_any, step, tile, terms);
}

int64_t most_slots_of_a_tile(const Walk& walk) {
  int64_t most = 0;
  for (int64_t node = 0; node < walk.nodes; node += Tile::kSize) {
    most = std::max(most, walk.ptr[std::min(node + Tile::kSize, walk.nodes)] - walk.ptr[node]);
  }
  return most;
}

}  // namespace

GSBOG_EXPORT int gsbog_sweep(const Walk* walk, const Sweep* sweep, int64_t first, int64_t last,
                             int64_t threads) try {
  const Tiling tiling(*walk, *sweep, threads);
  last = sweep_while_in_range(*walk, *sweep, tiling, first, last);
  const int64_t room = sweep->columns == 1 ? most_slots_of_a_tile(*walk) : 0;
  std::vector<double> terms(tiling.parts() * room);
  for (int64_t index = last - 1; index >= first; --index) {
    const SweepStep step(*walk, *sweep, index);
    tiling.each(index, index, [&](int64_t part, int64_t, const Tile& tile) {
      sweep_tile(step, tile, terms.data() + part * room);
    });
  }
  return kOk;
} catch (const std::bad_alloc&) {
  return kOutOfMemory;
}
