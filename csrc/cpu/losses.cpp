// The losses of torch_gsbog/learn/losses.py with their gradients, in one pass back through time.
#include <utility>

#include "cpu/frontier.h"
#include "cpu/parallel.h"

using namespace gsbog;

namespace {

enum Term { kIpf, kTd, kPath };

struct Batch {
  Cells cells;
  const float *other_mass, *weight, *price;
  const double* factors;  // by term
  float huber;
};

struct Outputs {
  double* losses;  // by term
  float* coefficients;
  float* basis;
  const int32_t* row;  // of each node in `coefficients`, or −1
};

// One level: its cells, then the other nodes that the level before can reach.
struct Level : Frontier {
  using Frontier::Frontier;
  int64_t first = 0, cells = 0;
  std::vector<float> slope;   // of the loss, in each node's potential
  std::vector<float> excess;  // of each cell: the residuals still to come on a path from it

  GSBOG_INLINE void start(const Walk& walk, const Potential& field, const Cells& all, int64_t level) {
    clear();
    first = all.begin[level];
    for (int64_t i = first; i < all.end[level]; ++i) add(all.node[i]);
    cells = size();
    evaluate<true>(walk, field, level);
    slope.assign(cells, 0.f);
    excess.assign(cells, 0.f);
  }

  static GSBOG_INLINE void prefetch_slopes(const Potential& field, int64_t node, const Outputs& out) {
    const int64_t width = field.rank + field.columns;
    const float* slopes = out.coefficients + std::max(out.row[node], 0) * width;
    prefetch_span(slopes, slopes + width);
    prefetch_span(field.row(node), field.row(node) + field.rank);
  }

  static GSBOG_INLINE void add_multiple(float* to, float factor, const float* from, int64_t count) {
    const int64_t whole = count & ~3;
    for (int64_t i = 0; i < whole; i += 4) four(to + i) += factor * four(from + i);
    for (int64_t i = 0; i < (count & 3); ++i) to[whole + i] += factor * from[whole + i];
  }

  // The chain rule, from the potentials to their factors.
  GSBOG_INLINE void flush(const Potential field, int64_t level, const Outputs out) const {
    const int64_t rank = field.rank, columns = field.columns;
    for (int64_t i = 0; i < size(); ++i) {
      if (i + kAhead < size()) prefetch_slopes(field, nodes()[i + kAhead], out);
      const int64_t row = out.row[nodes()[i]];
      const float amount = slope[i];
      const int64_t own = level + delay(i);
      if (amount == 0 || row < 0 || own >= field.steps) continue;
      const float* __restrict basis = field.basis + own * rank;
      float* __restrict basis_slope = out.basis + own * rank;
      const float* __restrict coefficients = field.row(nodes()[i]);
      const float* __restrict share = shares.data() + i * stride(field);
      float* __restrict target = out.coefficients + row * (rank + columns);
      add_multiple(target, amount, basis, rank);
      add_multiple(basis_slope, amount, coefficients, rank);
      add_multiple(target + rank, amount, share, columns);
    }
  }
};

// The excess of the cells of later levels, where moves of several steps end.
class LaterCells {
 public:
  explicit LaterCells(const Walk& walk) : first_(walk.duration ? walk.nodes : 0, -1) {}

  // Levels must come in falling order.
  void add(const Level& cells, int64_t level) {
    for (int64_t i = 0; i < cells.cells && !first_.empty(); ++i) {
      const int64_t later = std::exchange(first_[cells.nodes()[i]], int64_t(cells_.size()));
      cells_.push_back({later, int32_t(level), cells.excess[i]});
    }
  }

  // Null if that is no cell.
  const float* excess(int64_t level, int32_t node) const {
    int64_t i = first_[node];
    while (i >= 0 && cells_[i].level < level) i = cells_[i].later;
    return i >= 0 && cells_[i].level == level ? &cells_[i].excess : nullptr;
  }

 private:
  struct Cell {
    int64_t later;  // the next at the same node
    int32_t level;
    float excess;
  };

  std::vector<int64_t> first_;  // by node
  std::vector<Cell> cells_;
};

// The terms of one step. Each adds its slope in the backups to `backup_slope`.
struct Step {
  const Batch& batch;
  const Fan& fan;
  Level &here, &next;
  float* backup_slope;
  std::vector<float>& scratch;

  template <typename Real>
  GSBOG_INLINE Real pull(Real error) const {
    const Real limit = Real{} + batch.huber, above = error > -limit ? error : -limit;
    return above < limit ? above : limit;
  }
  GSBOG_INLINE float huber(float error) const { return pull(error) * (error - pull(error) / 2); }

  GSBOG_INLINE double ipf() const {
    const float factor = float(batch.factors[kIpf]);
    double loss = 0;
    for (int64_t i = 0; i < here.cells; ++i) {
      if (!std::isfinite(fan.backup[i])) continue;
      loss += batch.other_mass[here.first + i] * fan.backup[i];
      backup_slope[i] += factor * batch.other_mass[here.first + i];
    }
    for (int64_t i = 0; i < next.cells; ++i) {
      if (!std::isfinite(next.value[i])) continue;
      loss -= batch.other_mass[next.first + i] * next.value[i];
      next.slope[i] -= factor * batch.other_mass[next.first + i];
    }
    return loss;
  }

  // Leaves each cell's residual in `here.excess`.
  GSBOG_INLINE double td(bool centred) const {
    const float* weight = batch.weight + here.first;
    const auto residual = [&](int64_t i) {
      return here.potential[i] + batch.price[here.first + i] - fan.backup[i];
    };
    double mass = 0, mean = 0, loss = 0, net = 0;
    for (int64_t i = 0; i < here.cells; ++i) {
      if (!std::isfinite(residual(i))) continue;
      mass += weight[i];
      mean += weight[i] * residual(i);
    }
    if (!(mass > 0)) return 0;
    mean = centred ? mean / mass : 0;
    for (int64_t i = 0; i < here.cells; ++i) {
      const float error = here.excess[i] = std::isfinite(residual(i)) ? float(residual(i) - mean) : 0;
      loss += weight[i] * huber(error);
      net += weight[i] * pull(error);
    }
    const float factor = float(batch.factors[kTd]), mean_pull = centred ? float(net / mass) : 0;
    for (int64_t i = 0; i < here.cells; ++i) {
      if (!std::isfinite(residual(i))) continue;
      const float slope = factor * weight[i] * (pull(here.excess[i]) - mean_pull);
      here.slope[i] += slope;
      backup_slope[i] -= slope;
    }
    return loss;
  }

  // Adds to `here.excess` its mean over the moves that lead to a cell. Leaves its slope in the
  // potential at the end of each move in `scratch`.
  GSBOG_INLINE double path(const Walk& walk, const LaterCells& later, int64_t step) const {
    const int64_t moves = fan.ptr.back(), room = moves + kChunk;
    const int32_t* __restrict end = fan.end.data();
    next.excess.resize(next.size());
    scratch.resize(std::max(scratch.size(), size_t(3 * room)));
    float *const slope = scratch.data(), *const known = slope + room, *const excess = known + room;
    const int32_t cells = int32_t(next.cells);
    const float* const prob = fan.prob.data();
    for (int64_t m = 0; m < moves; ++m) known[m] = prob[m] * float(end[m] < cells);
    for (int64_t m = 0; m < moves; ++m) excess[m] = next.excess[end[m]];
    for (int64_t m = 0; walk.duration && m < moves; ++m) {
      if (!next.delay(end[m])) continue;
      const float* found = later.excess(step + 1 + next.delay(end[m]), next.nodes()[end[m]]);
      if (found) known[m] = prob[m], excess[m] = *found;
    }
    double loss = 0;
    for (int64_t i = 0; i < here.cells; ++i) {
      const bool counts = std::isfinite(fan.backup[i]);
      const float weight = counts ? batch.weight[here.first + i] : 0.f;
      const float factor = float(batch.factors[kPath]) * weight;
      Four total{}, weighted{}, net{}, own_loss{};
      each_four(fan.ptr[i], fan.ptr[i + 1], [&](int64_t m, auto keep) {
        total += keep(four(known + m));
        weighted += keep(four(known + m) * four(excess + m));
      });
      const float mean = sum_of(weighted) / (sum_of(total) + 1e-20f);
      each_four(fan.ptr[i], fan.ptr[i + 1], [&](int64_t m, auto keep) {
        const Four error = keep(four(excess + m) - mean), pulled = pull(error);
        const Four force = keep(four(known + m) * pulled);
        own_loss += force * (error - pulled / 2);
        net += force;
        four(slope + m) = factor * force;
      });
      loss += weight * sum_of(own_loss);
      backup_slope[i] -= factor * sum_of(net);
      here.excess[i] += counts ? mean : 0.f;
    }
    return loss;
  }
};

GSBOG_VECTORISED void run(const Walk& walk, const Potential& field, const Batch& batch,
                          const Outputs& out) {
  Level one(walk.nodes), other(walk.nodes), *here = &one, *next = &other;
  Fan fan;
  LaterCells later(walk);
  std::vector<float> backup_slope, scratch;
  next->start(walk, field, batch.cells, walk.steps);
  for (int64_t k = walk.steps - 1; k >= 0; --k) {
    here->start(walk, field, batch.cells, k);
    fan.open(walk, here->nodes().data(), here->cells, *next);
    next->evaluate<true>(walk, field, k + 1, next->cells);
    next->slope.resize(next->size());
    fan.weigh(walk, k, *next);

    backup_slope.assign(here->cells, 0.f);
    const Step step{batch, fan, *here, *next, backup_slope.data(), scratch};
    out.losses[kIpf] += step.ipf();
    if (k > 0) out.losses[kTd] += step.td(!walk.duration);
    out.losses[kPath] += step.path(walk, later, k);
    later.add(*next, k + 1);
    fan.spread(backup_slope.data(), next->slope.data(), scratch.data());
    if (k + 1 < walk.steps) next->flush(field, k + 1, out);
    std::swap(here, next);
  }
}

}  // namespace

GSBOG_EXPORT int gsbog_losses(const Walk* walk, const Potential* field, const Cells* cells,
                              const float* other_mass, const float* weight, const float* price,
                              const double* factors, double huber, const int32_t* row,
                              double* losses, float* coefficients, float* basis, int64_t) {
  const Batch batch{*cells, other_mass, weight, price, factors, float(huber)};
  // Each step needs the one after, so callers run the two directions side by side instead.
  return in_parallel(1, 1, [&](int64_t, int64_t, int64_t) {
    run(*walk, *field, batch, {losses, coefficients, basis, row});
  });
}
