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
    if (kWithShares) shares.resize(std::max(shares.size(), size_t(count * stride(field))));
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

  // The columns, rounded up to whole vectors.
  static GSBOG_INLINE int64_t stride(const Potential& field) { return (field.columns + 3) / 4 * 4; }

  std::vector<double> potential, value;
  std::vector<float> shares;  // [nodes, stride]: each column's part in the potential

 private:
  static constexpr int64_t kBlock = 64;

  static GSBOG_INLINE void prefetch(const Potential& field, int64_t node) {
    prefetch_span(field.row(node), field.row(node + 1));
    prefetch_span(field.hops + node * field.columns, field.hops + (node + 1) * field.columns);
  }

  // `Potential::at` for a block of nodes.
  template <bool kWithShares>
  GSBOG_INLINE void evaluate_block(const Potential field, int64_t level, int64_t first,
                                   int64_t count) {
    const int64_t width = stride(field);
    if (weights_.empty()) {
      weights_.assign(field.column_weight, field.column_weight + field.columns);
      weights_.resize(width, kMinusInfinity);
      terms_.resize(width);
      parts_.resize(width * kBlock);
    }
    float* const parts = kWithShares ? shares.data() + first * width : parts_.data();
    double *const terms = terms_.data(), *const out = potential.data() + first;
    const double* const weights = weights_.data();
    const int32_t* const listed = nodes().data() + first;
    const int64_t left = size() - first, delayed = int64_t(delays_.size()) - first;
    for (int64_t i = 0; i < count; ++i) {
      const int64_t own = i < delayed ? std::min(level + delay(first + i), field.steps - 1) : level;
      if (i + kAhead < left) prefetch(field, listed[i + kAhead]);
      const double top = write_terms(field, own, listed[i], weights, terms);
      for (int64_t j = 0; j < width; j += 4) {
        const Two low = two(terms + j) - top, high = two(terms + j + 2) - top;
        four(parts + i * width + j) = Four{float(low[0]), float(low[1]), float(high[0]), float(high[1])};
      }
      out[i] = top + correction(field, own, listed[i]);
    }
    for (int64_t j = 0; j < count * width; ++j) parts[j] = fast_exp(parts[j]);
    float total[kBlock];
    for (int64_t i = 0; i < count; ++i) {
      Four sum{};
      for (int64_t j = 0; j < width; j += 4) sum += four(parts + i * width + j);
      total[i] = std::max(sum_of(sum), 1.f);
      for (int64_t j = 0; kWithShares && j < width; j += 4) four(parts + i * width + j) *= 1 / total[i];
    }
    for (int64_t i = 0; i < count; ++i) out[i] += fast_log(total[i]);
  }

  // `Potential::column` of each column, and the largest. What is read past the end of a node's row
  // belongs to the next nodes, and has a weight of −∞.
  static GSBOG_INLINE double write_terms(const Potential& field, int64_t level, int64_t node,
                                         const double* weights, double* terms) {
    const int64_t columns = field.columns, width = stride(field);
    if (node + 3 >= field.nodes) {
      for (int64_t j = 0; j < width; ++j) terms[j] = j < columns ? field.column(level, node, j) : weights[j];
      return *std::max_element(terms, terms + width);
    }
    const double* const reach = field.reach + level * field.distances;
    const int32_t* const hops = field.hops + node * columns;
    const float* const learned = field.row(node) + field.rank;
    Two top{kMinusInfinity, kMinusInfinity};
    for (int64_t j = 0; j < width; j += 4) {
      const auto pair = [&](int64_t k) {
        Two term = two(weights + k) + Two{reach[hops[k]], reach[hops[k + 1]]};
        if (field.offset) term += two(field.offset + node * columns + k);
        return two(terms + k) = term + Two{learned[k], learned[k + 1]};
      };
      top = larger(top, larger(pair(j), pair(j + 2)));
    }
    return std::max(top[0], top[1]);
  }

  static GSBOG_INLINE float correction(const Potential& field, int64_t level, int64_t node) {
    if (field.rank % 8) return field.correction(level, node);
    const float *const left = field.row(node), *const right = field.basis + level * field.rank;
    Four sum{};
    for (int64_t r = 0; r < field.rank; r += 8) {
      sum += four(left + r) * four(right + r) + four(left + r + 4) * four(right + r + 4);
    }
    return sum_of(sum);
  }

  std::vector<int32_t> delays_;  // up to the last node that has one
  std::vector<double> weights_, terms_;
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
    const int64_t moves = ptr[count];
    if (int64_t(end.size()) < moves + kChunk) make_room(moves + kChunk);
    int32_t *const owners = owner_.data(), *const ends = end.data();
    for (int64_t i = 0; i < count; ++i) {
      shift_[i] = walk.ptr[nodes[i]] - ptr[i];
      __builtin_prefetch(walk.head + walk.ptr[nodes[i]]);
      each_four(ptr[i], ptr[i + 1], [&](int64_t m, auto) {
        *reinterpret_cast<FourInts*>(owners + m) = FourInts{} + int32_t(i);
      });
    }
    for (int64_t m = 0; m < moves; ++m) ends[m] = walk.head[slot(m)];
    if (!walk.duration) return next.add_all(ends, moves);
    for (int64_t m = 0; m < moves; ++m) {
      const int32_t delay = walk.duration[slot(m)] - 1;
      ends[m] = delay > 0 ? next.add_later(ends[m], delay) : next.add(ends[m]);
    }
  }

  // Sets `prob` and `backup`, once `next` is evaluated.
  GSBOG_INLINE void weigh(const Walk& walk, int64_t step, const Frontier& next) {
    const int64_t count = ptr.size() - 1, moves = ptr[count];
    backup.resize(count);
    const double* const log_weight = walk.log_weight_at(step);
    for (int64_t m = 0; m < moves; ++m) logit_[m] = log_weight[slot(m)] + next.value[end[m]];
    for (int64_t i = 0; i < count; ++i) backup[i] = max_over(logit_.data(), ptr[i], ptr[i + 1]);
    for (int64_t m = 0; m < moves; ++m) prob[m] = float(logit_[m] - backup[owner_[m]]);
    for (int64_t i = 0; i < count; ++i) {
      if (backup[i] == kMinusInfinity) fall_back(walk, step, i);
    }
    float *const weight = prob.data(), *const total = total_.data();
    for (int64_t m = 0; m < moves; ++m) weight[m] = fast_exp(weight[m]);
    for (int64_t i = 0; i < count; ++i) {
      Four sum{};
      each_four(ptr[i], ptr[i + 1], [&](int64_t m, auto keep) { sum += keep(four(weight + m)); });
      total[i] = std::max(sum_of(sum), 1.f);
    }
    for (int64_t i = 0; i < count; ++i) backup[i] += fast_log(total[i]), total[i] = 1 / total[i];
    for (int64_t m = 0; m < moves; ++m) weight[m] *= total[owner_[m]];
  }

  // Adds each node's `amount` · π over its moves to `out`, which is indexed like the frontier, and
  // with it each move's `extra`.
  GSBOG_INLINE void spread(const float* amount, float* out, const float* extra = nullptr) const {
    for (int64_t m = 0, moves = ptr.back(); m < moves; ++m) {
      out[end[m]] += amount[owner_[m]] * prob[m] + (extra ? extra[m] : 0.f);
    }
  }

  std::vector<int64_t> ptr{0};
  // By move, with room to spare.
  std::vector<int32_t> end;
  std::vector<float> prob;
  std::vector<double> backup;

 private:
  GSBOG_INLINE int64_t slot(int64_t move) const { return move + shift_[owner_[move]]; }

  void make_room(int64_t moves) {
    const auto grow = [moves](auto&... arrays) { (arrays.resize(moves), ...); };
    grow(end, prob, owner_, shift_, logit_, total_);
  }

  void fall_back(const Walk& walk, int64_t step, int64_t i) {
    auto closed = [](auto...) { return kMinusInfinity; };
    const Moves moves(walk, step, nodes_[i], closed, [](int64_t, double) {});
    for (int64_t m = 0; m < moves.count; ++m) prob[ptr[i] + m] = float(moves.logit(m) - moves.top);
  }

  const int32_t* nodes_ = nullptr;
  std::vector<int32_t> owner_;
  std::vector<int64_t> shift_;  // from each node's moves to its slots
  std::vector<double> logit_;
  std::vector<float> total_;
};

}  // namespace gsbog
