// Counter-based random numbers on the SplitMix64 mixing function. A draw depends only on
// (seed, level, index), so not on the thread or device that makes it.
#pragma once

#include "common.h"

namespace gsbog {

class RandomStream {
 public:
  GSBOG_INLINE RandomStream(int64_t seed, int64_t level)
      : key_(mix(mix(uint64_t(seed)) + uint64_t(level + 1) * kGolden)) {}

  GSBOG_INLINE uint32_t bits(int64_t index) const {
    return uint32_t(mix(key_ + uint64_t(index + 1) * kGolden) >> 32);
  }

  GSBOG_INLINE double uniform(int64_t index) const { return (bits(index) + 0.5) * 0x1p-32; }

 private:
  static constexpr uint64_t kGolden = 0x9E3779B97F4A7C15ull;

  static GSBOG_INLINE uint64_t mix(uint64_t z) {
    z = (z ^ (z >> 30)) * 0xBF58476D1CE4E5B9ull;
    z = (z ^ (z >> 27)) * 0x94D049BB133111EBull;
    return z ^ (z >> 31);
  }

  uint64_t key_;
};

// A move is picked by a whole ticket, below 2^30: the first move whose bound is above it.
constexpr int32_t kTickets = 1 << 30;

GSBOG_INLINE int32_t draw_ticket(uint32_t bits) { return int32_t(bits >> 2); }

// The bound of a move, from its probability and those before it. NaN is above every ticket.
GSBOG_INLINE int32_t ticket_bound(double cumulative) {
  return int32_t((cumulative < 1 ? cumulative : 1.0) * kTickets + 0.5);
}

}  // namespace gsbog
