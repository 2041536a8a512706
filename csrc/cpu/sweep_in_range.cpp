// The backward sweep on plain numbers: a multiplication for each move, where logarithms take an
// exp. It keeps track of the smallest and the largest number, and hands over to the logarithms at
// the first step in which a product could have left the range of a double.
#include <utility>

#include "cpu/slices.h"

namespace gsbog {
namespace {

// The largest |log| that a product may have, with room left for a sum over 2³¹ moves.
constexpr double kRange = 680;
// Numbers that have used half of that range are rescaled, if it gains this much.
constexpr double kDrift = 16;

// The smallest and the largest of some numbers, zeros aside.
struct Range {
  double low = HUGE_VAL, high = -HUGE_VAL;

  void add(Range other) { low = std::min(low, other.low), high = std::max(high, other.high); }
  bool empty() const { return low > high; }
  Range logs() const { return empty() ? *this : Range{std::log(low), std::log(high)}; }
  double middle() const { return empty() ? 0 : (low + high) / 2; }
  double reach() const { return empty() ? 0 : std::max(high, -low); }
  Range less(double shift) const { return {low - shift, high - shift}; }
};

GSBOG_INLINE Range range_above(double zero, double sign, const double* values, int64_t count) {
  double low = HUGE_VAL, high = -HUGE_VAL;
  GSBOG_SIMD(reduction(min : low) reduction(max : high))
  for (int64_t i = 0; i < count; ++i) {
    const double value = sign * values[i], kept = value > zero ? value : HUGE_VAL;
    low = kept < low ? kept : low;
    high = value > high ? value : high;
  }
  return {low, high};
}

GSBOG_INLINE double exp_in_range(double x) {
  return x > kMinusInfinity ? exp_of_gap(x < 700 ? x : 700) : 0.0;
}

GSBOG_INLINE double log_in_range(double x) { return x > 0 ? log_of_sum(x) : kMinusInfinity; }

// In two loops, each short enough for the processor to overlap several turns of it.
GSBOG_INLINE void take_logs(double* values, int64_t count, double shift) {
  alignas(64) double whole[Tile::kSize];
  for (int64_t i = 0; i < count; ++i) {
    const LogParts parts(values[i]);
    whole[i] = values[i] > 0 ? parts.whole + shift : kMinusInfinity, values[i] = parts.tanh;
  }
  for (int64_t i = 0; i < count; ++i) values[i] = whole[i] + twice_artanh(values[i]);
}

// Turns logs into factors, and returns the largest |log|.
GSBOG_INLINE double exponentiate(const double* logs, double sign, int64_t count, double* out) {
  const double reach = range_above(kMinusInfinity, sign, logs, count).reach();
  GSBOG_SIMD()
  for (int64_t i = 0; i < count; ++i) out[i] = exp_in_range(sign * logs[i]);
  return reach;
}

// A tile's factors are kept while their rows of log weights and costs hold.
struct alignas(64) TileState {
  const double *log_weight = nullptr, *cost = nullptr;
  double weight_reach = 0, discount_reach = 0;
  Range values;
};

GSBOG_VECTORISED void update_factors(const SweepStep& step, const Tile& tile,
                                     const SlicedWalk& walk, double* discount, TileState& state) {
  if (!state.log_weight) walk.link(tile);
  if (std::exchange(state.log_weight, step.log_weight) != step.log_weight) {
    double* weight = walk.weight.get();
    const double* logs = step.log_weight;
    walk.each_entry(tile, [&](int64_t entry, int64_t slot, bool is_padding) {
      weight[entry] = *(is_padding ? &kMinusInfinity : logs + slot);
    });
    weight += walk.begin(tile);
    state.weight_reach = exponentiate(weight, 1, walk.end(tile) - walk.begin(tile), weight);
  }
  if (std::exchange(state.cost, step.cost) != step.cost) {
    state.discount_reach = exponentiate(step.cost + tile.first, -1, tile.size(), discount + tile.first);
  }
}

typedef double Four __attribute__((vector_size(32), aligned(8), may_alias));
typedef int64_t FourLongs __attribute__((vector_size(32)));
typedef int32_t FourInts __attribute__((vector_size(16), may_alias));

// As `Range`, four at a time. One less than the bits of zero is a NaN, which no comparison picks.
struct FourRanges {
  Four low = Four{} + HUGE_VAL, high = Four{};

  GSBOG_INLINE void add(const Four& x) {
    const Four below = (Four)((FourLongs)x - 1);
    low = below < low ? below : low, high = x > high ? x : high;
  }

  GSBOG_INLINE Range joined() const {
    Range range;
    for (int j = 0; j < 4; ++j) range.add({low[j], high[j]});
    return range;
  }
};

// The nodes of a slice that the step does not need get zeros.
template <int Columns>
GSBOG_INLINE void multiply(const SweepStep& step, const Tile& tile, const SlicedWalk& walk,
                           const double* discount, double shift, TileState& state) {
  const auto needs = [level = int32_t(step.step)](const Slice& slice) {
    return (*(const FourInts*)slice.earliest <= level) & (level <= *(const FourInts*)slice.latest);
  };
  const Slice* slices[SlicedWalk::kPerTile];
  int64_t count = 0;
  for (const Slice *slice = walk.of(tile), *end = slice + walk.count(tile); slice < end; ++slice) {
    const auto halves = same_bits<std::array<int64_t, 2>>(needs(*slice));
    slices[count] = slice;
    count += (halves[0] | halves[1]) != 0;
  }
  const double *const values = walk.aim(step, tile), *const weights = walk.weight.get();
  const uint32_t* const cells = walk.cell.get();
  double* const arrival = step.arrival;
  const bool far = outgrows_cache(step.slots) && !step.duration;
  alignas(64) double sums[Tile::kSize];
  FourRanges range;
  for (int64_t i = 0; i < count; ++i) {
    const int32_t* node = slices[i]->node;
    const int64_t begin = slices[i]->begin, end = slices[i]->end;
    for (int64_t entry = begin; far && entry < end; ++entry) {
      const double* ahead = values + int64_t(cells[entry + SlicedWalk::kAhead]) * Columns;
      __builtin_prefetch(ahead, 0, 2);
      if (Columns > 8) __builtin_prefetch(ahead + Columns - 1, 0, 2);
    }
    const FourLongs needed = __builtin_convertvector(needs(*slices[i]), FourLongs);
    Four factor{discount[node[0]], discount[node[1]], discount[node[2]], discount[node[3]]};
    if constexpr (Columns == 1) {
      Four sum{};
      for (int64_t entry = begin; entry < end; entry += kSlice) {
        const uint32_t* cell = cells + entry;
        const Four ends{values[cell[0]], values[cell[1]], values[cell[2]], values[cell[3]]};
        sum += *(const Four*)(weights + entry) * ends;
      }
      *(Four*)(sums + i * kSlice) = sum = (Four)((FourLongs)sum & needed);
      range.add(sum *= factor);
      for (int j = 0; j < kSlice; ++j) arrival[node[j]] = sum[j];
    } else {
      // As many nodes at once as have their sums in eight registers.
      constexpr int kVectors = Columns / 4, kTogether = kVectors > 2 ? 2 : kSlice;
      factor = (Four)((FourLongs)factor & needed);
#pragma GCC unroll 2
      for (int first = 0; first < kSlice; first += kTogether) {
        Four sum[kTogether][kVectors] = {};
        for (int64_t entry = begin + first; entry < end; entry += kSlice) {
#pragma GCC unroll 4
          for (int j = 0; j < kTogether; ++j) {
            const Four* row = (const Four*)(values + int64_t(cells[entry + j]) * Columns);
#pragma GCC unroll 4
            for (int v = 0; v < kVectors; ++v) sum[j][v] += weights[entry + j] * row[v];
          }
        }
#pragma GCC unroll 4
        for (int j = 0; j < kTogether; ++j) {
          Four* row = (Four*)(arrival + int64_t(node[first + j]) * Columns);
#pragma GCC unroll 4
          for (int v = 0; v < kVectors; ++v) range.add(row[v] = factor[first + j] * sum[j][v]);
        }
      }
    }
  }
  state.values = range.joined();
  if (double* const table_row = step.table_row; Columns == 1 && table_row) {
    take_logs(sums, count * kSlice, shift);
    for (int64_t i = 0; i < count; ++i) {
      for (int j = 0; j < kSlice; ++j) table_row[slices[i]->node[j]] = sums[i * kSlice + j];
    }
  }
}

GSBOG_VECTORISED void multiply_tile(const SweepStep& step, const Tile& tile, const SlicedWalk& walk,
                                    const double* discount, double shift, TileState& state) {
  GSBOG_WITH_COLUMNS(multiply, step, tile, walk, discount, shift, state);
}

// A tile's values at one level.
struct Rows {
  Rows(const Walk& walk, const Sweep& sweep, const Tile& tile, int64_t level)
      : size((tile.last - tile.first) * sweep.columns),
        values(sweep.arrival + (level % sweep.depth * walk.nodes + tile.first) * sweep.columns) {}

  void fill(double value) const { std::fill_n(values, size, value); }

  int64_t size;
  double* values;
};

// What nodes that the level does not need hold is left over from later levels.
void clear_unneeded(const Sweep& sweep, const Tile& tile, int64_t level, double* values) {
  for (int64_t node = tile.first; node < tile.last; ++node, values += sweep.columns) {
    if (level < sweep.earliest[node] || level > sweep.latest[node]) {
      std::fill_n(values, sweep.columns, kMinusInfinity);
    }
  }
}

GSBOG_VECTORISED Range range_of_logs(const Rows rows) {
  return range_above(kMinusInfinity, 1, rows.values, rows.size);
}

GSBOG_VECTORISED void to_numbers(const Rows rows, double shift) {
  for (int64_t i = 0; i < rows.size; ++i) rows.values[i] = exp_in_range(rows.values[i] - shift);
}

GSBOG_VECTORISED void to_logs(const Rows rows, double shift) {
  for (int64_t i = 0; i < rows.size; ++i) rows.values[i] = log_in_range(rows.values[i]) + shift;
}

GSBOG_VECTORISED void rescale(const Rows rows, double factor) {
  for (int64_t i = 0; i < rows.size; ++i) rows.values[i] *= factor;
}

}  // namespace

int64_t sweep_while_in_range(const Walk& walk, const Sweep& sweep, const Tiling& tiling,
                             int64_t first, int64_t last) {
  // The levels from `last` to this one are still to be read. The rest of the ring is blank.
  const auto top = [&] { return last ? std::min(last + sweep.depth - 2, walk.steps) : 0; };
  std::vector<TileState> states(tiling.size());
  tiling.each(last, top(), [&](int64_t, int64_t index, const Tile& tile) {
    for (int64_t level = last; level <= top(); ++level) {
      const Rows rows(walk, sweep, tile, level);
      clear_unneeded(sweep, tile, level, rows.values);
      states[index].values.add(range_of_logs(rows));
    }
  });
  Range logs;
  for (TileState& state : states) logs.add(std::exchange(state.values, {}));
  // A number v in the ring stands for v · e^shift. Each level has the range of its log v.
  double shift = logs.middle(), factors = 0;
  std::vector<Range> ring(sweep.depth, logs.less(shift));
  if (!(ring[0].reach() < kRange) || sweep.depth * walk.nodes > INT32_MAX) return last;

  const SlicedWalk sliced(walk, sweep, tiling);
  const auto discount = make_buffer<double>(walk.nodes);
  tiling.each(INT64_MIN, INT64_MAX, [&](int64_t, int64_t, const Tile& tile) {
    for (int64_t level = last; level < last + sweep.depth; ++level) {
      const Rows rows(walk, sweep, tile, level);
      level <= top() ? to_numbers(rows, shift) : rows.fill(0);
    }
  });
  for (; last > first; --last) {
    logs = {};
    for (int64_t level = last; level <= top(); ++level) logs.add(ring[level % sweep.depth]);
    const double drift = logs.middle();
    if (logs.reach() + factors > kRange / 2 && std::abs(drift) > kDrift) {
      tiling.each(last, top(), [&, factor = std::exp(-drift)](int64_t, int64_t, const Tile& tile) {
        for (int64_t level = last; level <= top(); ++level) rescale({walk, sweep, tile, level}, factor);
      });
      for (Range& level : ring) level = level.less(drift);
      logs = logs.less(drift), shift += drift;
    }
    const SweepStep step(walk, sweep, last - 1);
    tiling.each(step.step, step.step, [&](int64_t, int64_t index, const Tile& tile) {
      update_factors(step, tile, sliced, discount.get(), states[index]);
      multiply_tile(step, tile, sliced, discount.get(), shift, states[index]);
    });
    Range values;
    double weights = 0, discounts = 0;
    for (TileState& state : states) {
      values.add(std::exchange(state.values, {}));
      weights = std::max(weights, state.weight_reach);
      discounts = std::max(discounts, state.discount_reach);
    }
    factors = weights + discounts;
    if (!(logs.reach() + factors < kRange)) break;
    ring[step.row] = values.logs();
  }
  tiling.each(INT64_MIN, INT64_MAX, [&](int64_t, int64_t, const Tile& tile) {
    for (int64_t level = last; level < last + (last ? sweep.depth : 1); ++level) {
      const Rows rows(walk, sweep, tile, level);
      level <= top() ? to_logs(rows, shift) : rows.fill(kMinusInfinity);
      clear_unneeded(sweep, tile, level, rows.values);
    }
  });
  return last;
}

}  // namespace gsbog
