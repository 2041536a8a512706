// The fused rollout. Each thread takes a batch of particles through every step, and builds the law
// of an occupied node once a step for all of its particles there.
//
// Writing the paths is the slowest part unless it runs straight through memory. So the steps are
// first held in two bytes each, as the place of a particle's node among those occupied.
#include <algorithm>

#include "cpu/buffer.h"
#include "cpu/lottery.h"
#include "cpu/parallel.h"

using namespace gsbog;

namespace {

using Place = uint16_t;

constexpr int64_t kBatch = 1 << 15;  // few enough particles for a `Place`
constexpr int64_t kTile = 128;       // particles that make their moves together
constexpr int64_t kHeldSteps = 128;
constexpr Place kOnTheWay = UINT16_MAX;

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

class Batch {
 public:
  Batch(const Walk& walk, const Potential& potential, const Rollout& job, int64_t most_particles)
      : walk_(walk),
        job_(job),
        levels_(std::min(walk.steps, kHeldSteps) + 1),
        lottery_(walk, potential),
        occupied_(walk.nodes),
        nodes_(levels_),
        arrivals_(walk.duration ? most_particles : 0),
        places_(make_buffer<Place>((most_particles / kTile + 2) * levels_ * kTile)) {}

  GSBOG_INLINE void roll(int64_t begin, int64_t end) {
    begin_ = begin, count_ = end - begin;
    for (int64_t done = 0; done == 0 || done < walk_.steps; done += kHeldSteps) {
      const int64_t length = std::min(kHeldSteps, walk_.steps - done);
      occupied_.clear();
      for (int64_t i = 0; i < count_; ++i) {
        const int64_t node = done ? path(i)[done] : job_.start[begin + i];
        places(i / kTile, 0)[i % kTile] = node < 0 ? kOnTheWay : Place(occupied_.add(int32_t(node)));
      }
      nodes_[0] = occupied_.nodes();
      for (int64_t k = 0; k < length; ++k) move(done + k, k);
      walk_.duration ? write_paths<true>(done, length + 1) : write_paths<false>(done, length + 1);
    }
  }

 private:
  Place* places(int64_t tile, int64_t level) { return &places_[(tile * levels_ + level) * kTile]; }
  int64_t* path(int64_t i) { return job_.paths + (begin_ + i) * (walk_.steps + 1); }

  GSBOG_INLINE void move(int64_t step, int64_t level) {
    const RandomStream random(job_.seed, job_.first_step + step + 1);
    lottery_.build(step, nodes_[level]);
    occupied_.clear();
    for (int64_t tile = 0; tile * kTile < count_; ++tile) {
      const int64_t first = begin_ + tile * kTile, size = std::min(kTile, count_ - tile * kTile);
      const Place* here = places(tile, level);
      for (int64_t i = 0; i < 2 * kTile; i += 32) __builtin_prefetch(places(tile + 1, level) + i);
      int32_t tickets[kTile];
      for (int64_t i = 0; i < kTile; ++i) tickets[i] = draw_ticket(random.bits(first + i));
      if (walk_.duration) {
        travel(step, level, tile, tickets, size);
        continue;
      }
      lottery_.draw(here, tickets, size, occupied_, places(tile, level + 1));
      for (int64_t i = 0; job_.slots && i < size; ++i) {
        job_.slots[(first + i) * walk_.steps + step] =
            walk_.ptr[nodes_[level][here[i]]] + lottery_.position(here[i], tickets[i]);
      }
    }
    nodes_[level + 1] = occupied_.nodes();
  }

  // A tile's step where moves may take several: only the particles that are at a node draw.
  void travel(int64_t step, int64_t level, int64_t tile, const int32_t* tickets, int64_t size) {
    const Place* here = places(tile, level);
    Place* there = places(tile, level + 1);
    for (int64_t i = 0, particle = tile * kTile; i < size; ++i, ++particle) {
      Arrival& arrival = arrivals_[particle];
      int64_t slot = -1;
      if (here[i] != kOnTheWay) {
        slot = walk_.ptr[nodes_[level][here[i]]] + lottery_.position(here[i], tickets[i]);
        arrival = {walk_.arrival(step, slot), walk_.head[slot]};
      }
      there[i] = arrival.level == step + 1 ? Place(occupied_.add(arrival.node)) : kOnTheWay;
      if (job_.slots) job_.slots[(begin_ + particle) * walk_.steps + step] = slot;
    }
  }

  template <bool Slow>
  GSBOG_INLINE void write_paths(int64_t first_level, int64_t levels) {
    const int32_t* nodes[kHeldSteps + 1];
    for (int64_t k = 0; k < levels; ++k) nodes[k] = nodes_[k].data();
    for (int64_t i = 0; i < count_; ++i) {
      const Place* held = places(i / kTile, 0) + i % kTile;
      const Place* ahead = places(i / kTile + 1, 0) + i % kTile * levels_;
      for (int64_t k = 0; k < levels_; k += 32) __builtin_prefetch(ahead + k);
      int64_t* out = path(i) + first_level;
#pragma GCC unroll 8
      for (int64_t k = 0; k < levels; ++k) {
        out[k] = Slow && held[k * kTile] == kOnTheWay ? -1 : nodes[k][held[k * kTile]];
      }
    }
  }

  const Walk walk_;
  const Rollout job_;
  const int64_t levels_;
  int64_t begin_ = 0, count_ = 0;
  Lottery lottery_;
  NodeList occupied_;
  std::vector<std::vector<int32_t>> nodes_;  // those occupied at each held level
  std::vector<Arrival> arrivals_;
  Buffer<Place> places_;  // [tiles, levels, kTile], and a tile more to prefetch
};

GSBOG_VECTORISED void roll_share(const Walk& walk, const Potential& potential, const Rollout& job,
                                 int64_t begin, int64_t end) {
  const int64_t batches = (end - begin) / kBatch + 1, size = (end - begin) / batches + 1;
  Batch batch(walk, potential, job, size);
  for (; begin < end; begin += size) batch.roll(begin, std::min(begin + size, end));
}

}  // namespace

GSBOG_EXPORT int gsbog_rollout(const Walk* walk, const Potential* potential, const int64_t* start,
                               int64_t particles, int64_t seed, int64_t first_step, int64_t* paths,
                               int64_t* slots, int64_t threads) {
  const int64_t parts = std::clamp<int64_t>(particles / 64, 1, threads);
  return in_parallel(particles, parts, [&](int64_t, int64_t begin, int64_t end) {
    roll_share(*walk, *potential, {start, seed, first_step, paths, slots}, begin, end);
  });
}
