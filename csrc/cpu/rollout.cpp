// The fused rollout. Each thread takes a batch of particles through every step, and builds the law
// of an occupied node once a step for all of its particles there.
//
// Writing the paths is the slowest part unless it runs straight through memory. So the steps are
// first held level by level, in as few bytes as number the nodes.
#include <algorithm>
#include <limits>

#include "cpu/buffer.h"
#include "cpu/lottery.h"
#include "cpu/parallel.h"

using namespace gsbog;

namespace {

constexpr int64_t kBatch = 1 << 15;
constexpr int64_t kTile = 128;  // particles that make their moves together
constexpr int64_t kHeldSteps = 128;

// Where and when a particle's last move ends.
struct Arrival {
  int64_t level;
  int32_t node;
};

struct Rollout {
  const int64_t* start;
  int64_t seed, first_step;
  int64_t *paths, *slots;
};

template <typename Node>
class Batch {
 public:
  static constexpr Node kOnTheWay = std::numeric_limits<Node>::max();

  Batch(const Walk& walk, const Potential& potential, const Rollout& job, int64_t most_particles)
      : walk_(walk),
        job_(job),
        levels_(std::min(walk.steps, kHeldSteps) + 1),
        lottery_(walk, potential),
        occupied_(walk.nodes),
        next_(walk.nodes),
        reached_(std::make_unique<bool[]>(walk.nodes)),
        arrivals_(walk.duration ? most_particles : 0),
        held_(make_buffer<Node>((most_particles / kTile + 2) * levels_ * kTile)) {}

  GSBOG_INLINE void roll(int64_t begin, int64_t end) {
    begin_ = begin, count_ = end - begin;
    for (int64_t done = 0; done == 0 || done < walk_.steps; done += kHeldSteps) {
      const int64_t length = std::min(kHeldSteps, walk_.steps - done);
      occupied_.clear();
      for (int64_t i = 0; i < count_; ++i) {
        const int64_t node = done ? path(i)[done] : job_.start[begin + i];
        held(i / kTile, 0)[i % kTile] = node < 0 ? kOnTheWay : Node(node);
        if (node >= 0) occupied_.add(int32_t(node));
      }
      for (int64_t k = 0; k < length; ++k) move(done + k, k);
      walk_.duration ? write_paths<true>(done, length + 1) : write_paths<false>(done, length + 1);
    }
  }

 private:
  Node* held(int64_t tile, int64_t level) { return &held_[(tile * levels_ + level) * kTile]; }
  int64_t* path(int64_t i) { return job_.paths + (begin_ + i) * (walk_.steps + 1); }

  GSBOG_INLINE int64_t slot(Node node, int32_t ticket) const {
    return walk_.ptr[node] + lottery_.position(occupied_.places()[node], ticket);
  }

  GSBOG_INLINE void move(int64_t step, int64_t level) {
    const RandomStream random(job_.seed, job_.first_step + step + 1);
    lottery_.build(step, occupied_.nodes());
    next_.clear();
    for (int64_t tile = 0; tile * kTile < count_; ++tile) {
      const int64_t first = begin_ + tile * kTile, size = std::min(kTile, count_ - tile * kTile);
      const Node* here = held(tile, level);
      for (int64_t i = 0; i < 2 * kTile; i += kPerLine) __builtin_prefetch(held(tile + 1, level) + i);
      int32_t tickets[kTile];
      for (int64_t i = 0; i < kTile; ++i) tickets[i] = draw_ticket(random.bits(first + i));
      if (walk_.duration) {
        travel(step, level, tile, tickets, size);
        continue;
      }
      lottery_.draw(here, occupied_.places(), tickets, size, held(tile, level + 1), reached_.get());
      for (int64_t i = 0; job_.slots && i < size; ++i) {
        job_.slots[(first + i) * walk_.steps + step] = slot(here[i], tickets[i]);
      }
    }
    if (!walk_.duration) next_.assign_heads(walk_, occupied_.nodes(), reached_.get());
    std::swap(occupied_, next_);
  }

  // A tile's step where moves may take several: only the particles that are at a node draw.
  void travel(int64_t step, int64_t level, int64_t tile, const int32_t* tickets, int64_t size) {
    const Node* here = held(tile, level);
    Node* there = held(tile, level + 1);
    for (int64_t i = 0, particle = tile * kTile; i < size; ++i, ++particle) {
      Arrival& arrival = arrivals_[particle];
      const int64_t taken = here[i] == kOnTheWay ? -1 : slot(here[i], tickets[i]);
      if (taken >= 0) arrival = {walk_.arrival(step, taken), walk_.head[taken]};
      there[i] = arrival.level == step + 1 ? Node(arrival.node) : kOnTheWay;
      if (there[i] != kOnTheWay) next_.add(arrival.node);
      if (job_.slots) job_.slots[(begin_ + particle) * walk_.steps + step] = taken;
    }
  }

  template <bool Slow>
  GSBOG_INLINE void write_paths(int64_t first_level, int64_t levels) {
    for (int64_t i = 0; i < count_; ++i) {
      const Node* nodes = held(i / kTile, 0) + i % kTile;
      const Node* ahead = held(i / kTile + 1, 0) + i % kTile * levels_;
      for (int64_t k = 0; k < levels_; k += kPerLine) __builtin_prefetch(ahead + k);
      int64_t* out = path(i) + first_level;
#pragma GCC unroll 8
      for (int64_t k = 0; k < levels; ++k) {
        out[k] = Slow && nodes[k * kTile] == kOnTheWay ? -1 : int64_t(nodes[k * kTile]);
      }
    }
  }

  static constexpr int64_t kPerLine = 64 / sizeof(Node);

  const Walk walk_;
  const Rollout job_;
  const int64_t levels_;
  int64_t begin_ = 0, count_ = 0;
  Lottery lottery_;
  NodeList occupied_, next_;
  std::unique_ptr<bool[]> reached_;  // by node, in the step at hand
  std::vector<Arrival> arrivals_;
  Buffer<Node> held_;  // [tiles, levels, kTile], and a tile more to prefetch
};

template <typename Node>
GSBOG_VECTORISED void roll_share(const Walk& walk, const Potential& potential, const Rollout& job,
                                 int64_t begin, int64_t end) {
  const int64_t batches = (end - begin) / kBatch + 1, size = (end - begin) / batches + 1;
  Batch<Node> batch(walk, potential, job, size);
  for (; begin < end; begin += size) batch.roll(begin, std::min(begin + size, end));
}

}  // namespace

GSBOG_EXPORT int gsbog_rollout(const Walk* walk, const Potential* potential, const int64_t* start,
                               int64_t particles, int64_t seed, int64_t first_step, int64_t* paths,
                               int64_t* slots, int64_t threads) {
  const int64_t parts = std::clamp<int64_t>(particles / 64, 1, threads);
  return in_parallel(particles, parts, [&](int64_t, int64_t begin, int64_t end) {
    const Rollout job{start, seed, first_step, paths, slots};
    walk->nodes <= UINT16_MAX ? roll_share<uint16_t>(*walk, *potential, job, begin, end)
                              : roll_share<uint32_t>(*walk, *potential, job, begin, end);
  });
}

// For each particle, the first of some rising bounds that its draw does not pass.
GSBOG_EXPORT int gsbog_draw_starts(const double* bounds, int64_t size, int64_t seed, int64_t particles,
                                   int64_t* drawn, int64_t) {
  const RandomStream random(seed, 0);
  for (int64_t i = 0; i < particles; ++i) {
    const double draw = random.uniform(i) * bounds[size - 1];
    int64_t passed = 0;
    for (int64_t left = size; left > 1; left -= left / 2) {
      passed += (left / 2) & -int64_t(bounds[passed + left / 2 - 1] < draw);
    }
    drawn[i] = passed;
  }
  return kOk;
}
