// One particle's jumps through a stretch of time, as torch_gsbog/ops/continuous/jumps.py describes it.
#pragma once

#include "random.h"

namespace gsbog {

struct Stretch {
  int64_t terms;
  const int64_t* ptr;
  const int32_t* head;
  const double* log_jump;
  const double* decay;
  const double* log_scale;
  const double* coefficients;

  // A node's polynomial with this share of the stretch still to go, and its slope.
  GSBOG_INLINE double at(int64_t node, double to_go, double& slope) const {
    double value = slope = 0;
    for (int64_t n = terms; n--;) {
      slope = slope * to_go + value;
      value = value * to_go + coefficients[node * terms + n];
    }
    return value > 0 ? value : 0;
  }

  // The time until the hazard of leaving has summed to `goal`; negative if it never does.
  GSBOG_INLINE double holding_time(int64_t node, double to_go, double goal) const {
    double slope, value = at(node, to_go, slope);
    const double first = value, last = coefficients[node * terms], rate = decay[node];
    if (!(first > 0 && rate * to_go + log(first / last) > goal)) return -1;
    double low = 0, high = to_go, time = 0, missing = goal;
    for (int round = 0; round < kRounds && !(fabs(missing) < kTolerance); ++round) {
      (missing > 0 ? low : high) = time;
      const double newton = time + missing / (rate + slope / value);
      time = newton > low && newton < high ? newton : (low + high) / 2;
      value = at(node, to_go - time, slope);
      missing = goal - rate * time - log(first / value);
    }
    return time;
  }

  // The slot that a uniform draw picks, or −1 if none is open.
  GSBOG_INLINE int64_t pick(int64_t node, double to_go, double draw) const {
    double total = 0;
    for (int64_t slot = ptr[node]; slot < ptr[node + 1]; ++slot) total += weight(node, slot, to_go);
    double sum = 0;
    for (int64_t slot = ptr[node]; slot < ptr[node + 1]; ++slot) {
      if ((sum += weight(node, slot, to_go)) > draw * total) return slot;
    }
    return -1;
  }

  GSBOG_INLINE double weight(int64_t node, int64_t slot, double to_go) const {
    double slope;
    const double logit = log_jump[slot] + log_scale[head[slot]] - log_scale[node];
    return logit > kMinusInfinity ? exp(logit) * at(head[slot], to_go, slope) : 0;
  }

  static constexpr int kRounds = 100;
  static constexpr double kTolerance = 1e-8;
};

struct Particles {
  int64_t size, seed, stream;
  const int64_t* start;
  int64_t* end;
  int64_t* count;
  // Where each particle's jumps are written. Null to count them only.
  const int64_t* first;
  double* time;
  int64_t* slot;
};

GSBOG_INLINE void jump_through(const Stretch& stretch, const Particles& particles, int64_t particle) {
  const RandomStream random(particles.seed, particles.stream);
  int64_t node = particles.start[particle], count = 0;
  for (double elapsed = 0;; ++count) {
    const int64_t draw = (particle << 32) + 2 * count;
    const double held = stretch.holding_time(node, 1 - elapsed, -log(random.uniform(draw)));
    if (held < 0) break;
    elapsed = fmin(elapsed + held, 1.0);
    const int64_t slot = stretch.pick(node, 1 - elapsed, random.uniform(draw + 1));
    if (slot < 0) break;
    node = stretch.head[slot];
    if (particles.first && count < particles.count[particle]) {
      particles.time[particles.first[particle] + count] = elapsed;
      particles.slot[particles.first[particle] + count] = slot;
    }
  }
  particles.end[particle] = node;
  if (!particles.first) particles.count[particle] = count;
}

}  // namespace gsbog
