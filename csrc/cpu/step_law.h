// A thread's view of one step of a policy. Most nodes have too few moves to fill a vector, so the
// arithmetic runs across a block of nodes instead.
#pragma once

#include <algorithm>
#include <array>
#include <vector>

#include "cpu/buffer.h"
#include "cpu/node_list.h"
#include "exp_log.h"
#include "policy.h"

#define GSBOG_ACROSS_BLOCK(j) GSBOG_SIMD() for (int j = 0; j < kBlock; ++j)

namespace gsbog {

constexpr int kBlock = 8;

struct alignas(64) Block {
  double at[kBlock];
};

// The nodes from `first` on. The last is repeated to fill the block.
GSBOG_INLINE std::array<int32_t, kBlock> block_of(const std::vector<int32_t>& nodes, size_t first) {
  std::array<int32_t, kBlock> block;
  for (int j = 0; j < kBlock; ++j) block[j] = nodes[std::min(first + j, nodes.size() - 1)];
  return block;
}

// Exactly 0 for what is forbidden, where exp_of_gap is merely tiny.
GSBOG_INLINE double weight_of_gap(double gap) { return gap > -700 ? exp_of_gap(gap) : 0.0; }

// What it is worth to arrive at the neighbours of some nodes. They share most of their neighbours,
// so a factored potential is evaluated once for each.
class ArrivalValues {
 public:
  ArrivalValues(const Walk& walk, const Potential& potential)
      : walk_(walk),
        potential_(potential),
        heads_(potential.table ? 0 : walk.nodes),
        values_(make_buffer<double>(potential.table ? 0 : walk.nodes)),
        terms_(potential.columns) {}

  GSBOG_INLINE void prepare(int64_t level, const std::vector<int32_t>& nodes) {
    cost_ = walk_.node_cost_at(level);
    written_ = potential_.table            ? potential_.table + level * walk_.nodes
               : level == potential_.steps ? potential_.terminal
                                           : nullptr;
    if (written_) {
      // Neighbours tend to have nearby numbers, and the misses then overlap.
      for (int32_t node : nodes) __builtin_prefetch(written_ + node);
      return;
    }
    heads_.assign_heads(walk_, nodes);
    written_ = values_.get();
    for (size_t first = 0; first < heads_.nodes().size(); first += kBlock) {
      for (int32_t node : block_of(heads_.nodes(), first + 2 * kBlock)) {
        __builtin_prefetch(potential_.row(node));
        __builtin_prefetch(potential_.row(node + 1) - 1);
        __builtin_prefetch(potential_.hops + node * potential_.columns);
      }
      evaluate(level, first);
    }
  }

  GSBOG_INLINE double operator()(int32_t node) const { return written_[node] - cost_[node]; }

  GSBOG_INLINE double operator()(int64_t level, int32_t node) const {
    return arrival_value(walk_, potential_, level, node);
  }

 private:
  // Potential::at for a block of nodes.
  GSBOG_INLINE void evaluate(int64_t level, size_t first) {
    const auto nodes = block_of(heads_.nodes(), first);
    Block top, total, correction;
    GSBOG_ACROSS_BLOCK(j) top.at[j] = kMinusInfinity, total.at[j] = 0;
    for (int64_t column = 0; column < potential_.columns; ++column) {
      for (int j = 0; j < kBlock; ++j) terms_[column].at[j] = potential_.column(level, nodes[j], column);
    }
    for (int j = 0; j < kBlock; ++j) correction.at[j] = correct(level, nodes[j]);
    for (const Block& term : terms_) {
      GSBOG_ACROSS_BLOCK(j) top.at[j] = term.at[j] > top.at[j] ? term.at[j] : top.at[j];
    }
    for (const Block& term : terms_) {
      GSBOG_ACROSS_BLOCK(j) total.at[j] += exp_of_gap(term.at[j] - top.at[j]);
    }
    GSBOG_ACROSS_BLOCK(j) top.at[j] = top.at[j] + log_of_sum(total.at[j]) + correction.at[j];
    for (int j = 0; j < kBlock; ++j) values_[nodes[j]] = top.at[j];
  }

  // Potential::correction, with the sum kept in a register.
  GSBOG_INLINE float correct(int64_t level, int32_t node) const {
    typedef float Four __attribute__((vector_size(16), aligned(4), may_alias));
    const int64_t rank = potential_.rank;
    if (rank % 8) return potential_.correction(level, node);
    const Four* left = reinterpret_cast<const Four*>(potential_.row(node));
    const Four* right = reinterpret_cast<const Four*>(potential_.basis + level * rank);
    Four sum{};
    for (int64_t r = 0; r < rank / 4; r += 2) {
      sum += left[r] * right[r] + left[r + 1] * right[r + 1];
    }
    return (sum[0] + sum[2]) + (sum[1] + sum[3]);
  }

  const Walk walk_;
  const Potential potential_;
  const double *cost_ = nullptr, *written_ = nullptr;
  NodeList heads_;
  Buffer<double> values_;  // by node
  std::vector<Block> terms_;
};

// The laws of a block of nodes.
struct BlockLaw {
  std::vector<Block> probability;  // by move, as many as the largest degree; 0 beyond a node's own
  Block log_prob;                  // Σ π log π
};

class StepLaw {
 public:
  StepLaw(const Walk& walk, const Potential& potential) : walk_(walk), values_(walk, potential) {}

  GSBOG_INLINE void begin(int64_t step, const std::vector<int32_t>& nodes) {
    step_ = step;
    values_.prepare(step + 1, nodes);
  }

  // The nodes must be among those given to `begin`.
  template <bool WithLogProb = true>
  GSBOG_INLINE const BlockLaw& weigh(const std::array<int32_t, kBlock>& nodes) {
    int64_t degree = 0;
    for (int32_t node : nodes) degree = std::max(degree, walk_.degree(node));
    Block top, total, weighted;
    GSBOG_ACROSS_BLOCK(j) top.at[j] = kMinusInfinity, total.at[j] = weighted.at[j] = 0;
    law_.probability.assign(degree, top);
    Block* const entries = law_.probability.data();
    // `Moves` is needed only for durations, and for a node that has no way on.
    if (!walk_.duration) {
      const double* const log_weights = walk_.log_weight_at(step_);
      for (int j = 0; j < kBlock; ++j) {
        const int64_t first = walk_.ptr[nodes[j]], own = walk_.degree(nodes[j]);
        for (int64_t i = 0; i < own; ++i) {
          entries[i].at[j] = log_weights[first + i] + values_(walk_.head[first + i]);
        }
      }
      for (const Block& entry : law_.probability) {
        GSBOG_ACROSS_BLOCK(j) top.at[j] = entry.at[j] > top.at[j] ? entry.at[j] : top.at[j];
      }
    }
    for (int j = 0; j < kBlock; ++j) {
      if (top.at[j] > kMinusInfinity) continue;
      const auto keep = [&](int64_t i, double logit) { entries[i].at[j] = logit; };
      top.at[j] = Moves(walk_, step_, nodes[j], values_, keep).top;
    }
    for (Block& entry : law_.probability) {
      GSBOG_ACROSS_BLOCK(j) {
        const double gap = entry.at[j] - top.at[j], weight = weight_of_gap(gap);
        entry.at[j] = weight;
        total.at[j] += weight;
        if (WithLogProb) weighted.at[j] += weight > 0 ? weight * gap : 0.0;
      }
    }
    Block scale;
    GSBOG_ACROSS_BLOCK(j) {
      scale.at[j] = 1 / total.at[j];
      if (WithLogProb) law_.log_prob.at[j] = weighted.at[j] * scale.at[j] - log_of_sum(total.at[j]);
    }
    for (Block& entry : law_.probability) GSBOG_ACROSS_BLOCK(j) entry.at[j] *= scale.at[j];
    return law_;
  }

 private:
  const Walk walk_;
  ArrivalValues values_;
  BlockLaw law_;
  int64_t step_ = 0;
};

}  // namespace gsbog
