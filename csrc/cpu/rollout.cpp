// The fused rollout. Each thread takes its own particles through every step, and builds the law
// of an occupied node once a step for all of its particles there.
#include <algorithm>

#include "cpu/parallel.h"
#include "cpu/step_law.h"
#include "random.h"

using namespace gsbog;

namespace {

// Rows this short are searched by one branch-free vector comparison.
constexpr int64_t kShortRow = 8;
// Steps held back and then written together, so that a path is written whole cache lines at a time.
constexpr int64_t kHeldSteps = 32;

// The running ticket counts of the nodes occupied at one step.
class Lottery {
 public:
  Lottery(const Walk& walk, const Potential& potential)
      : walk_(walk), law_(walk, potential), rows_(walk.nodes) {}

  void begin(int64_t step) {
    law_.begin(step);
    rows_.forget();
    bounds_.clear();
  }

  // The position, among the node's moves, of the one that the random bits pick.
  GSBOG_INLINE int32_t pick(int64_t node, uint32_t bits) {
    const Row row = rows_.get(node, [&] { return build(node); });
    const int32_t* bounds = bounds_.data() + row.begin;
    const int32_t ticket = draw_ticket(bits, row.total);
    if (row.count > kShortRow) {
      return int32_t(std::upper_bound(bounds, bounds + row.count - 1, ticket) - bounds);
    }
    int32_t passed = 0;
#pragma GCC unroll 1
    for (int64_t i = 0; i < kShortRow; ++i) passed += bounds[i] <= ticket;
    return passed;
  }

 private:
  struct Row {
    uint32_t begin;
    int32_t count, total;
  };

  GSBOG_INLINE Row build(int64_t node) {
    law_.weigh(node);
    const int64_t begin = bounds_.size(), count = walk_.degree(node);
    bounds_.resize(begin + std::max(count, kShortRow), INT32_MAX);
    int32_t total = 0;
    for (int64_t i = 0; i < count - 1; ++i) bounds_[begin + i] = total += tickets(law_.probability[i]);
    return {uint32_t(begin), int32_t(count), total + tickets(law_.probability[count - 1])};
  }

  const Walk& walk_;
  StepLaw law_;
  NodeMemo<Row> rows_;
  std::vector<int32_t> bounds_;
};

GSBOG_VECTORISED void roll_share(const Walk& walk, const Potential& potential, const int64_t* start,
                                 int64_t begin, int64_t end, int64_t seed, int64_t first_step,
                                 int64_t* paths, int64_t* slots) {
  const int64_t count = end - begin, steps = walk.steps;
  Lottery lottery(walk, potential);
  std::vector<uint32_t> bits(count);
  std::vector<int32_t> held((std::min(steps, kHeldSteps) + 1) * count);
  std::copy(start + begin, start + end, held.begin());

  for (int64_t done = 0; done < steps; done += kHeldSteps) {
    const int64_t length = std::min(kHeldSteps, steps - done);
    for (int64_t k = 0; k < length; ++k) {
      const RandomStream random(seed, first_step + done + k + 1);
      for (int64_t i = 0; i < count; ++i) bits[i] = random.bits(begin + i);
      lottery.begin(done + k);
      int32_t* here = held.data() + k * count;
      for (int64_t i = 0; i < count; ++i) {
        const int64_t slot = walk.ptr[here[i]] + lottery.pick(here[i], bits[i]);
        here[count + i] = walk.head[slot];
        if (slots) slots[(begin + i) * steps + done + k] = slot;
      }
    }
    for (int64_t i = 0; i < count; ++i) {
      int64_t* path = paths + (begin + i) * (steps + 1) + done;
      for (int64_t k = 0; k <= length; ++k) path[k] = held[k * count + i];
    }
    std::copy_n(held.begin() + length * count, count, held.begin());
  }
}

}  // namespace

GSBOG_EXPORT int gsbog_rollout(const Walk* walk, const Potential* potential, const int64_t* start,
                               int64_t particles, int64_t seed, int64_t first_step, int64_t* paths,
                               int64_t* slots, int64_t threads) {
  const int64_t parts = std::clamp<int64_t>(particles / 64, 1, threads);
  return in_parallel(particles, parts, [&](int64_t, int64_t begin, int64_t end) {
    roll_share(*walk, *potential, start, begin, end, seed, first_step, paths, slots);
  });
}
