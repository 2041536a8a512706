// Pushes a population of weighted particles through a policy; see torch_gsbog/ops/push.py.
#include <utility>

#include "cpu/frontier.h"
#include "cpu/parallel.h"
#include "random.h"

using namespace gsbog;

namespace {

struct Population {
  int64_t room;
  int64_t* ptr;
  int32_t* node;
  float* mass;
};

// The mass on moves of several steps, by the level at which it arrives.
class Transit {
 public:
  explicit Transit(const Walk& walk) : due_(walk.duration ? walk.steps + 1 : 0) {}

  // Takes the mass of later levels out of a frontier, and puts in what is due at its own.
  void exchange(int64_t level, Frontier& next, std::vector<float>& mass) {
    if (due_.empty()) return;
    for (int64_t i = 0; i < next.size(); ++i) {
      if (!next.delay(i)) continue;
      const size_t arrival = level + next.delay(i);
      if (arrival < due_.size()) due_[arrival].emplace_back(next.nodes()[i], mass[i]);
      mass[i] = 0;
    }
    for (const auto& [node, amount] : std::exchange(due_[level], {})) {
      const int32_t place = next.add(node);
      mass.resize(next.size());
      mass[place] += amount;
    }
  }

 private:
  std::vector<std::vector<std::pair<int32_t, float>>> due_;
};

// Appends a level: heavy cells as they are, light ones thinned by systematic resampling.
GSBOG_INLINE void thin(const int32_t* nodes, const float* mass, int64_t count, int64_t particles,
                       double phase, int64_t level, Population& out) {
  const float unit = 1.f / float(particles);
  int64_t size = out.ptr[level];
  for (int64_t i = 0; i < count && size < out.room; ++i) {
    const bool heavy = mass[i] >= unit;
    phase += heavy ? 0.0 : double(mass[i]) * double(particles);
    const bool drawn = phase >= 1;
    phase -= drawn;
    out.node[size] = nodes[i];
    out.mass[size] = heavy ? mass[i] : unit;
    size += heavy || drawn;
  }
  out.ptr[level + 1] = size;
}

GSBOG_VECTORISED void push(const Walk& walk, const Potential& potential, const int32_t* start,
                           const float* start_mass, int64_t starts, int64_t particles, int64_t seed,
                           Population& out, float* arrived) {
  Frontier next(walk.nodes);
  Fan fan;
  Transit transit(walk);
  std::vector<float> mass;
  out.ptr[0] = 0;
  thin(start, start_mass, starts, particles, RandomStream(seed, 0).uniform(0), 0, out);
  for (int64_t step = 0; step < walk.steps; ++step) {
    const int64_t first = out.ptr[step], count = out.ptr[step + 1] - first;
    next.clear();
    fan.open(walk, out.node + first, count, next);
    next.evaluate(walk, potential, step + 1);
    fan.weigh(walk, step, next);
    mass.assign(next.size(), 0.f);
    fan.spread(out.mass + first, mass.data());
    transit.exchange(step + 1, next, mass);
    const double phase = RandomStream(seed, step + 1).uniform(0);
    thin(next.nodes().data(), mass.data(), next.size(), particles, phase, step + 1, out);
  }
  for (int64_t i = 0; i < next.size(); ++i) arrived[next.nodes()[i]] += mass[i];
}

}  // namespace

GSBOG_EXPORT int gsbog_push(const Walk* walk, const Potential* potential, const int32_t* start,
                            const float* start_mass, int64_t starts, int64_t particles, int64_t seed,
                            int64_t room, int64_t* ptr, int32_t* node, float* mass, float* arrived,
                            int64_t) {
  Population out{room, ptr, node, mass};
  // Each step needs the one before, so callers run populations side by side instead.
  return in_parallel(1, 1, [&](int64_t, int64_t, int64_t) {
    push(*walk, *potential, start, start_mass, starts, particles, seed, out, arrived);
  });
}

// The cells of two populations together, each once, with both masses.
GSBOG_EXPORT int gsbog_unite(int64_t nodes, int64_t levels, const Cells* left, const float* left_mass,
                             const Cells* right, const float* right_mass, int64_t* ptr, int32_t* node,
                             float* left_out, float* right_out, int64_t) {
  return in_parallel(1, 1, [&](int64_t, int64_t, int64_t) {
    NodeList list(nodes);
    ptr[0] = 0;
    for (int64_t level = 0; level < levels; ++level) {
      const auto add = [&](const Cells& cells, const float* mass, float* out) {
        for (int64_t i = cells.begin[level]; i < cells.end[level]; ++i) {
          out[ptr[level] + list.add(cells.node[i])] += mass[i];
        }
      };
      add(*left, left_mass, left_out);
      add(*right, right_mass, right_out);
      std::copy(list.nodes().begin(), list.nodes().end(), node + ptr[level]);
      ptr[level + 1] = ptr[level] + list.size();
      list.clear();
    }
  });
}
