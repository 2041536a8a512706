// One step of a tally where most nodes of a large graph hold mass. It takes an exp for each node's
// potential, which a move finds in the same cache line as the mass that it adds to.
#pragma once

#include <algorithm>
#include <vector>

#include "cpu/buffer.h"
#include "cpu/parallel.h"
#include "cpu/step_law.h"

namespace gsbog {

class DensePush {
 public:
  DensePush(const Walk& walk, const double* table, double* flow_sum, double* flow_peak)
      : walk_(walk), table_(table), flow_sum_(flow_sum), flow_peak_(flow_peak) {}

  // Takes the mass off every node whose law stays within the range of plain numbers.
  int leave(int64_t step, double* mass, int64_t threads) {
    step_ = step;
    return in_parallel(kParts, std::min(kParts, threads), [&](int64_t, int64_t part, int64_t end) {
      for (; part < end; ++part) leave(parts_[part], mass, walk_.nodes * part / kParts,
                                       walk_.nodes * (part + 1) / kParts);
    });
  }

  // Adds that mass where it arrives, and returns its Σ flow · log π.
  double arrive(double* mass) const {
    double log_prob = 0;
    for (const Part& part : parts_) log_prob += part.log_prob;
    const double *next = table_ + (step_ + 1) * walk_.nodes, *cost = walk_.node_cost_at(step_ + 1);
    for (int64_t node = 0; node < walk_.nodes; ++node) {
      double arrived = 0;
      for (const Part& part : parts_) arrived += part.cells[node].arrived;
      mass[node] += arrived;
      if (arrived > 0) log_prob += arrived * (next[node] - cost[node] - parts_[0].top);
    }
    return log_prob;
  }

 private:
  // As many at any thread count, so that sums round alike.
  static constexpr int64_t kParts = 2, kChunk = 256;
  // Weights up to e^50, and sums down to this, leave what underflows far below rounding.
  static constexpr double kHeaviest = 50, kLeastSum = 1e-150;

  struct alignas(16) Cell {
    double worth, arrived;
  };

  struct alignas(64) Part {
    Buffer<Cell> cells;
    std::vector<double> flows;
    double top, log_prob;
  };

  GSBOG_VECTORISED void leave(Part& part, double* mass, int64_t begin, int64_t end) const {
    const double *next = table_ + (step_ + 1) * walk_.nodes, *cost = walk_.node_cost_at(step_ + 1);
    const int64_t nodes = walk_.nodes;
    double top = kMinusInfinity;
    GSBOG_SIMD(reduction(max : top))
    for (int64_t i = 0; i < nodes; ++i) top = next[i] - cost[i] > top ? next[i] - cost[i] : top;
    if (!part.cells) part.cells = make_buffer<Cell>(nodes);
    part.top = top, part.log_prob = 0;
    Cell* const cells = part.cells.get();
    for (int64_t i = 0; i < nodes; ++i) cells[i] = {weight_of_gap(next[i] - cost[i] - top), 0};
    for (; begin < end; begin += kChunk) split(part, mass, begin, std::min(begin + kChunk, end));
  }

  GSBOG_INLINE void split(Part& part, double* mass, int64_t begin, int64_t end) const {
    const int64_t first = walk_.ptr[begin], count = walk_.ptr[end] - first;
    const double* log_weight = walk_.log_weight_at(step_) + first;
    const int32_t* head = walk_.head + first;
    part.flows.resize(std::max<size_t>(part.flows.size(), count));
    double *flows = part.flows.data(), *sum = flow_sum_ + first, *peak = flow_peak_ + first;
    Cell* const cells = part.cells.get();
    for (int64_t i = 0; i < count; ++i) {
      flows[i] = log_weight[i] > kHeaviest ? NAN : weight_of_gap(log_weight[i]);
    }
    for (int64_t i = 0, last = walk_.slots - first - 1; i < count; ++i) {
      __builtin_prefetch(cells + head[std::min(i + 48, last)]);
      flows[i] *= cells[head[i]].worth;
    }
    double left[kChunk], totals[kChunk], log_prob = 0;
    for (int64_t node = begin; node < end; ++node) {
      double *own = flows + (walk_.ptr[node] - first), total = 0;
      const int64_t degree = walk_.degree(node);
      for (int64_t i = 0; i < degree; ++i) total += own[i];
      const bool fits = total > kLeastSum;
      mass[node] -= left[node - begin] = fits ? mass[node] : 0;
      const double scale = left[node - begin] / (totals[node - begin] = fits ? total : 1);
      for (int64_t i = 0; i < degree; ++i) own[i] = fits ? own[i] * scale : 0;
    }
    for (int64_t i = 0; i < count; ++i) cells[head[i]].arrived += flows[i];
    GSBOG_SIMD(reduction(+ : log_prob))
    for (int64_t i = 0; i < count; ++i) {
      sum[i] += flows[i];
      peak[i] = flows[i] > peak[i] ? flows[i] : peak[i];
      log_prob += flows[i] * (log_weight[i] > -700 ? log_weight[i] : 0.0);
    }
    GSBOG_SIMD(reduction(+ : log_prob))
    for (int64_t i = 0; i < end - begin; ++i) log_prob -= left[i] * log_of_sum(totals[i]);
    part.log_prob += log_prob;
  }

  const Walk walk_;
  const double* table_;
  double *flow_sum_, *flow_peak_;
  int64_t step_ = 0;
  Part parts_[kParts];
};

}  // namespace gsbog
