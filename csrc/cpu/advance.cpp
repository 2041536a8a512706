// Pushes a marginal through a policy: one step, or all of them with a tally of where it goes.
#include <algorithm>

#include "cpu/dense_push.h"

using namespace gsbog;

namespace {

// By slot. The sums and peaks may be null.
struct Flows {
  double *now, *sum, *peak;
};

// A thread's share of the occupied nodes.
struct alignas(64) Share {
  Share(const Walk& walk, const Potential& potential) : law(walk, potential) {}

  StepLaw law;
  std::vector<int32_t> nodes;
  std::vector<double> log_prob;  // Σ flow · log π of each
};

GSBOG_VECTORISED void split_mass(const Walk& walk, int64_t step, const double* mass,
                                 const Flows flows, Share& share) {
  const std::vector<int32_t>& occupied = share.nodes;
  share.law.begin(step, occupied);
  share.log_prob.resize(occupied.size());
  for (size_t first = 0; first < occupied.size(); first += kBlock) {
    const BlockLaw& law = share.law.weigh(block_of(occupied, first));
    for (size_t j = 0; j < std::min<size_t>(kBlock, occupied.size() - first); ++j) {
      const int64_t node = occupied[first + j], begin = walk.ptr[node], end = walk.ptr[node + 1];
      const double held = mass[node];
      const Block* probability = law.probability.data();
      for (int64_t slot = begin; slot < end; ++slot) {
        const double flow = flows.now[slot] = held * probability++->at[j];
        if (!flows.sum) continue;
        flows.sum[slot] += flow;
        flows.peak[slot] = flow > flows.peak[slot] ? flow : flows.peak[slot];
      }
      share.log_prob[first + j] = held * law.log_prob.at[j];
    }
  }
}

class Pusher {
 public:
  Pusher(const Walk& walk, const Potential& potential, int64_t threads) : walk_(walk) {
    const int64_t parts = std::clamp<int64_t>(walk.slots / 8192, 1, threads);
    for (int64_t part = 0; part < parts; ++part) shares_.emplace_back(walk, potential);
  }

  // Lists the nodes that hold mass, and drops what is below `least`. Most runs of nodes hold none.
  GSBOG_VECTORISED const std::vector<int32_t>& find(double* mass, double least = 0) {
    constexpr int64_t kRun = 32;
    occupied_.clear();
    for (int64_t first = 0; first < walk_.nodes; first += kRun) {
      const int64_t last = std::min(first + kRun, walk_.nodes);
      int64_t count = 0;
      for (int64_t node = first; node < last; ++node) count += mass[node] != 0;
      for (int64_t node = first; count && node < last; ++node) {
        if (std::abs(mass[node]) < least) mass[node] = 0;
        if (mass[node] != 0) occupied_.push_back(int32_t(node));
      }
    }
    return occupied_;
  }

  // Moves the mass of the nodes found, in place, and writes their flows alone.
  int push(int64_t step, double* mass, Flows flows, double* log_prob) {
    const auto split = [&](int64_t part, int64_t begin, int64_t end) {
      shares_[part].nodes.assign(occupied_.begin() + begin, occupied_.begin() + end);
      split_mass(walk_, step, mass, flows, shares_[part]);
    };
    if (const int status = in_parallel(occupied_.size(), shares_.size(), split)) return status;
    // The sums run on one thread, so that they round alike at any thread count.
    double total = 0;
    for (const Share& share : shares_) {
      for (double term : share.log_prob) total += term;
    }
    *log_prob += total;
    for (int32_t node : occupied_) mass[node] = 0;
    // Neighbouring nodes make one run of slots, whose loop is longer and so better predicted.
    for (size_t i = 0; i < occupied_.size();) {
      const int64_t begin = walk_.ptr[occupied_[i]];
      while (++i < occupied_.size() && occupied_[i] == occupied_[i - 1] + 1) continue;
      for (int64_t slot = begin, end = walk_.ptr[occupied_[i - 1] + 1]; slot < end; ++slot) {
        if (slot + 32 < end) __builtin_prefetch(mass + walk_.head[slot + 32]);
        if (walk_.arrival(step, slot) == step + 1) mass[walk_.head[slot]] += flows.now[slot];
      }
    }
    return kOk;
  }

 private:
  const Walk walk_;
  std::vector<Share> shares_;
  std::vector<int32_t> occupied_;
};

}  // namespace

GSBOG_EXPORT int gsbog_advance(const Walk* walk, const Potential* potential, int64_t step,
                               const double* mass, double* arrived, double* flow, double* log_prob,
                               int64_t threads) try {
  std::fill_n(flow, walk->slots, 0.0);
  *log_prob = 0;
  std::copy_n(mass, walk->nodes, arrived);
  Pusher pusher(*walk, *potential, threads);
  pusher.find(arrived);
  return pusher.push(step, arrived, {flow, nullptr, nullptr}, log_prob);
} catch (const std::bad_alloc&) {
  return kOutOfMemory;
}

GSBOG_EXPORT int gsbog_tally(const Walk* walk, const Potential* potential, double* mass,
                             double* mass_sum, double* mass_peak, double* flow, double* flow_sum,
                             double* flow_peak, double* log_prob, int64_t threads) try {
  Pusher pusher(*walk, *potential, threads);
  DensePush dense(*walk, potential->table, flow_sum, flow_peak);
  *log_prob = 0;
  // On a huge graph, most cells in reach hold too little to show in any figure.
  const double least = walk->slots > 1 << 21 ? 1e-30 : 0;
  const std::vector<int32_t>& occupied = pusher.find(mass);
  for (int64_t step = 0; step < walk->steps; ++step) {
    const bool is_dense = potential->table && outgrows_cache(walk->slots) &&
                          int64_t(occupied.size()) > walk->nodes / 2;
    if (is_dense) {
      if (const int status = dense.leave(step, mass, threads)) return status;
      pusher.find(mass);
    }
    if (const int status = pusher.push(step, mass, {flow, flow_sum, flow_peak}, log_prob)) {
      return status;
    }
    if (is_dense) *log_prob += dense.arrive(mass);
    for (int32_t node : pusher.find(mass, least)) {
      mass_sum[node] += mass[node];
      mass_peak[node] = mass[node] > mass_peak[node] ? mass[node] : mass_peak[node];
    }
  }
  return kOk;
} catch (const std::bad_alloc&) {
  return kOutOfMemory;
}
