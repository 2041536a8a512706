// The nodes that matter at one level, and the law of the moves that lead to them. The training
// kernels work a level at a time, so that their exponentials run in long vectorised loops.
#pragma once

#include <algorithm>
#include <vector>

#include "cpu/fast_math.h"
#include "cpu/node_list.h"
#include "policy.h"

namespace gsbog {

// Cells by level: those of level k are [begin[k], end[k]).
struct Cells {
  const int64_t* begin;
  const int64_t* end;
  const int32_t* node;
};

// On a large graph each node's rows are a trip to main memory, so they are asked for this many
// nodes ahead.
constexpr int64_t kAhead = 8;

template <typename Entry>
GSBOG_INLINE void prefetch_span(const Entry* begin, const Entry* end) {
  __builtin_prefetch(begin);
  __builtin_prefetch(begin + (end - begin) / 2);
  __builtin_prefetch(end - (end > begin));
}

class Frontier : public NodeList {
 public:
  using NodeList::NodeList;

  // Lists the end of a move of several steps, which lies `delay` levels after the other nodes.
  int32_t add_later(int32_t node, int32_t delay) {
    delays_.resize(size());
    delays_.push_back(delay);
    return append(node);
  }

  GSBOG_INLINE int64_t delay(int64_t i) const { return i < int64_t(delays_.size()) ? delays_[i] : 0; }

  void clear() {
    NodeList::clear();
    delays_.clear();
  }

  // Sets `potential` and `value` of the listed nodes, but for the first `known`.
  template <bool kWithShares = false>
  GSBOG_INLINE void evaluate(const Walk& walk, const Potential& field, int64_t level,
                             int64_t known = 0) {
    const int64_t count = size();
    potential.resize(count);
    value.resize(count);
    if (kWithShares) shares.resize(count * field.columns);
    if (field.table || level == field.steps) {
      for (int64_t i = known; i < count; ++i) potential[i] = field.at(level, nodes()[i]);
    } else {
      for (int64_t i = known; i < count; i += kBlock) {
        evaluate_block<kWithShares>(field, level, i, std::min(kBlock, count - i));
      }
    }
    const double* cost = walk.node_cost_at(level);
    for (int64_t i = known; i < count; ++i) value[i] = potential[i] - cost[nodes()[i]];
    for (int64_t i = known; i < int64_t(delays_.size()); ++i) {
      const int64_t own = level + delays_[i], node = nodes()[i];
      if (own == level) continue;
      if (own <= field.steps && (field.table || own == field.steps)) potential[i] = field.at(own, node);
      value[i] = own > field.steps ? kMinusInfinity : potential[i] - walk.node_cost_at(own)[node];
    }
  }

  std::vector<double> potential, value;
  std::vector<float> shares;  // [nodes, columns]: each column's part in the potential

 private:
  static constexpr int64_t kBlock = 32;

  static GSBOG_INLINE void prefetch(const Potential& field, int64_t node) {
    prefetch_span(field.row(node), field.row(node + 1));
    prefetch_span(field.hops + node * field.columns, field.hops + (node + 1) * field.columns);
  }

  // `Potential::at`, vectorised across a block of nodes.
  template <bool kWithShares>
  GSBOG_INLINE void evaluate_block(const Potential& field, int64_t level, int64_t first,
                                   int64_t count) {
    const int64_t columns = field.columns;
    terms_.resize(columns * kBlock);
    parts_.resize(columns * kBlock);
    double* __restrict terms = terms_.data();
    float* __restrict parts = parts_.data();
    double top[kBlock];
    float total[kBlock] = {};
    std::fill_n(top, kBlock, kMinusInfinity);
    for (int64_t i = 0; i < count; ++i) {
      const int64_t node = nodes()[first + i];
      const int64_t own = std::min(level + delay(first + i), field.steps - 1);
      if (first + i + kAhead < size()) prefetch(field, nodes()[first + i + kAhead]);
      for (int64_t j = 0; j < columns; ++j) terms[j * kBlock + i] = field.column(own, node, j);
      potential[first + i] = field.correction(own, node);
    }
    for (int64_t j = 0; j < columns; ++j) {
      for (int64_t i = 0; i < kBlock; ++i) {
        top[i] = terms[j * kBlock + i] > top[i] ? terms[j * kBlock + i] : top[i];
      }
    }
    for (int64_t j = 0; j < columns; ++j) {
      for (int64_t i = 0; i < kBlock; ++i) {
        total[i] += parts[j * kBlock + i] = fast_exp(float(terms[j * kBlock + i] - top[i]));
      }
    }
    for (int64_t i = 0; i < kBlock; ++i) {
      total[i] = total[i] > 1 ? total[i] : 1.f;
      top[i] += fast_log(total[i]);
    }
    for (int64_t i = 0; i < count; ++i) {
      potential[first + i] += top[i];
      if (!kWithShares) continue;
      const float scale = 1 / total[i];
      float* __restrict out = shares.data() + (first + i) * columns;
      for (int64_t j = 0; j < columns; ++j) out[j] = parts[j * kBlock + i] * scale;
    }
  }

  std::vector<int32_t> delays_;  // up to the last node that has one
  std::vector<double> terms_;
  std::vector<float> parts_;
};

// The moves out of some nodes at one step, laid end to end.
class Fan {
 public:
  // Lists in `next` every node that the moves lead to.
  GSBOG_INLINE void open(const Walk& walk, const int32_t* nodes, int64_t count, Frontier& next) {
    nodes_ = nodes;
    ptr.resize(count + 1);
    for (int64_t i = 0; i < count; ++i) ptr[i + 1] = ptr[i] + walk.degree(nodes[i]);
    end.resize(ptr[count]);
    for (int64_t i = 0; i < count; ++i) {
      if (i + kAhead < count) __builtin_prefetch(walk.head + walk.ptr[nodes[i + kAhead]]);
      const int32_t* head = walk.head + walk.ptr[nodes[i]] - ptr[i];
      const int32_t* duration = walk.duration ? walk.duration + (head - walk.head) : nullptr;
      for (int64_t m = ptr[i]; m < ptr[i + 1]; ++m) {
        const bool is_slow = duration && duration[m] > 1;
        end[m] = is_slow ? next.add_later(head[m], duration[m] - 1) : next.add(head[m]);
      }
    }
  }

  // Sets `weight`, `total` and `backup`, once `next` is evaluated: π is weight / total.
  GSBOG_INLINE void weigh(const Walk& walk, int64_t step, const Frontier& next) {
    const int64_t count = ptr.size() - 1, moves = end.size();
    weight.resize(moves);
    total.resize(count);
    backup.resize(count);
    for (int64_t i = 0; i < count; ++i) {
      if (i + kAhead < count) {
        __builtin_prefetch(walk.log_weight_at(step) + walk.ptr[nodes_[i + kAhead]]);
      }
      const double* log_weight = walk.log_weight_at(step) + walk.ptr[nodes_[i]] - ptr[i];
      const auto logit = [&](int64_t m) { return log_weight[m] + next.value[end[m]]; };
      const double top = max_over(ptr[i], ptr[i + 1], logit);
      for (int64_t m = ptr[i]; m < ptr[i + 1]; ++m) weight[m] = float(logit(m) - top);
      backup[i] = top;
      if (top == kMinusInfinity) fall_back(walk, step, i);
    }
    for (int64_t m = 0; m < moves; ++m) weight[m] = fast_exp(weight[m]);
    for (int64_t i = 0; i < count; ++i) {
      const float sum = sum_over(ptr[i], ptr[i + 1], [&](int64_t m) { return weight[m]; });
      total[i] = sum > 1 ? sum : 1.f;
    }
    for (int64_t i = 0; i < count; ++i) backup[i] += fast_log(total[i]);
  }

  // Adds `amount` · π over the moves of node i to `out`, which is indexed like the frontier.
  GSBOG_INLINE void spread(int64_t i, float amount, float* out) const {
    const float share = amount / total[i];
    for (int64_t m = ptr[i]; m < ptr[i + 1]; ++m) out[end[m]] += share * weight[m];
  }

  std::vector<int64_t> ptr{0};
  std::vector<int32_t> end;
  std::vector<float> weight, total;
  std::vector<double> backup;

 private:
  void fall_back(const Walk& walk, int64_t step, int64_t i) {
    auto closed = [](auto...) { return kMinusInfinity; };
    const Moves moves(walk, step, nodes_[i], closed, [](int64_t, double) {});
    for (int64_t m = 0; m < moves.count; ++m) weight[ptr[i] + m] = float(moves.logit(m) - moves.top);
  }

  const int32_t* nodes_ = nullptr;
};

}  // namespace gsbog
