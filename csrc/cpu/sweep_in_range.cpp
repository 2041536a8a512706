// The backward sweep on plain numbers: a multiplication for each move, where logarithms take an
// exp. It keeps track of the smallest and the largest number, and hands over to the logarithms at
// the first step in which a product could have left the range of a double.
#include <memory>
#include <utility>

#include "cpu/tile.h"

namespace gsbog {
namespace {

// The largest |log| that a product may have, with room left for a sum over 2³¹ moves.
constexpr double kRange = 680;

// The smallest and the largest of some numbers, zeros aside.
struct Range {
  double low = HUGE_VAL, high = -HUGE_VAL;

  void add(Range other) { low = std::min(low, other.low), high = std::max(high, other.high); }
  bool empty() const { return low > high; }
  Range logs() const { return empty() ? *this : Range{std::log(low), std::log(high)}; }
  double middle() const { return empty() ? 0 : (low + high) / 2; }
  double reach(double from = 0) const { return empty() ? 0 : std::max(high - from, from - low); }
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

// The exponentials of a tile's part of one row of log weights or costs, kept while the row holds.
struct Factors {
  const double* row = nullptr;
  double reach = 0;

  GSBOG_INLINE void update(const double* logs, double sign, int64_t begin, int64_t end, double* out) {
    if (row == logs) return;
    row = logs;
    reach = range_above(kMinusInfinity, sign, logs + begin, end - begin).reach();
    for (int64_t i = begin; i < end; ++i) out[i] = exp_in_range(sign * logs[i]);
  }
};

struct alignas(64) TileState {
  Factors weights, discounts;
  Range values;
};

// A number v at a level stands for v · e^shift, and its |log v| is at most `reach`.
struct Level {
  double shift, reach;
};

// A number v at the level above the step stands for v · e^shift.
struct Scale {
  double shift, factor;
  double *weight, *discount;
  const double* ratio;  // by duration: brings the level at which a move ends to that scale
};

template <int Columns, bool Slow>
GSBOG_INLINE void multiply(const SweepStep& step, const Tile& tile, const Scale scale,
                           TileState& state) {
  int32_t nodes[Tile::kSize];
  const int64_t count = tile.list(step, nodes);
  state.weights.update(step.log_weight, 1, step.ptr[tile.first], step.ptr[tile.last], scale.weight);
  state.discounts.update(step.cost, -1, tile.first, tile.last, scale.discount);
  alignas(64) double sums[Tile::kSize * Columns];
  for (int64_t i = 0; i < count; ++i) {
    const int64_t node = nodes[i];
    double sum[Columns] = {};
    for (int64_t slot = step.ptr[node]; slot < step.ptr[node + 1]; ++slot) {
      if (outgrows_cache(step.slots)) prefetch_ahead<Columns, Slow>(step, slot);
      const double* values = step.end_of<Slow>(slot, Columns);
      const double weight = scale.weight[slot] * (Slow ? scale.ratio[step.duration[slot]] : 1);
      GSBOG_EACH_COLUMN
      for (int j = 0; j < Columns; ++j) sum[j] += weight * values[j];
    }
    double *arrival = step.arrival + node * Columns, factor = scale.factor * scale.discount[node];
    GSBOG_EACH_COLUMN
    for (int j = 0; j < Columns; ++j) sums[i * Columns + j] = sum[j], arrival[j] = factor * sum[j];
  }
  state.values = range_above(0, 1, sums, count * Columns);
  if (Columns == 1 && step.table_row) {
    for (int64_t i = 0; i < count; ++i) sums[i] = log_in_range(sums[i]) + scale.shift;
    for (int64_t i = 0; i < count; ++i) step.table_row[nodes[i]] = sums[i];
  }
}

GSBOG_VECTORISED void multiply_tile(const SweepStep step, const Tile& tile, const Scale scale,
                                    TileState& state) {
  GSBOG_WITH_CONSTANTS(multiply, step, tile, scale, state);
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
  std::vector<Level> ring(sweep.depth, {logs.middle(), logs.reach(logs.middle())});
  const auto held = [&](int64_t level) -> Level& { return ring[level % sweep.depth]; };
  if (!(held(last).reach < kRange)) return last;

  const std::unique_ptr<double[]> weight(new double[walk.slots]), discount(new double[walk.nodes]);
  tiling.each(INT64_MIN, INT64_MAX, [&](int64_t, int64_t, const Tile& tile) {
    for (int64_t level = last; level < last + sweep.depth; ++level) {
      const Rows rows(walk, sweep, tile, level);
      level <= top() ? to_numbers(rows, held(level).shift) : rows.fill(0);
    }
  });
  std::vector<double> ratio(sweep.depth);
  for (double drift = 0; last > first; --last) {
    const SweepStep step(walk, sweep, last - 1);
    const Scale scale{held(last).shift, std::exp(-drift), weight.get(), discount.get(), ratio.data()};
    double reach = 0;
    for (int64_t level = last; level <= top(); ++level) {
      const double gap = held(level).shift - scale.shift;
      ratio[level - step.step] = std::exp(gap);
      reach = std::max(reach, held(level).reach + std::abs(gap));
    }
    tiling.each(step.step, step.step, [&](int64_t, int64_t index, const Tile& tile) {
      multiply_tile(step, tile, scale, states[index]);
    });
    Range sums;
    double weights = 0, discounts = 0;
    for (TileState& state : states) {
      sums.add(std::exchange(state.values, {}));
      weights = std::max(weights, state.weights.reach);
      discounts = std::max(discounts, state.discounts.reach);
    }
    if (!(reach + weights + discounts + std::abs(drift) < kRange)) break;
    // The next factor brings the middle of these numbers back to 1.
    logs = sums.logs();
    held(step.step) = {scale.shift + drift, logs.reach(drift) + discounts};
    drift = logs.empty() ? 0 : logs.middle() - drift;
  }
  tiling.each(INT64_MIN, INT64_MAX, [&](int64_t, int64_t, const Tile& tile) {
    for (int64_t level = last; level < last + (last ? sweep.depth : 1); ++level) {
      const Rows rows(walk, sweep, tile, level);
      level <= top() ? to_logs(rows, held(level).shift) : rows.fill(kMinusInfinity);
      clear_unneeded(sweep, tile, level, rows.values);
    }
  });
  return last;
}

}  // namespace gsbog
