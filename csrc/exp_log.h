// exp and log in double precision without calls or branches, so that loops over them vectorise.
#pragma once

#include <cstring>

#include "common.h"

namespace gsbog {

constexpr double kLog2 = 0.6931471805599453;

template <typename To, typename From>
GSBOG_INLINE To same_bits(From value) {
  To result;
  memcpy(&result, &value, sizeof(result));
  return result;
}

// e^x for x ≤ 0. Anything below −700, and the NaN of ∞ − ∞, gives e^−700: nothing beside 1.
GSBOG_INLINE double exp_of_gap(double x) {
  x = x > -700.0 ? x : -700.0;
  // Adding this rounds to a whole number, which is then in the lowest bits.
  constexpr double kRounder = 0x1.8p52;
  const double rounded = x * (1 / kLog2) + kRounder;
  const double r = x - (rounded - kRounder) * kLog2, r2 = r * r, r4 = r2 * r2;
  const double low = (1 + r) + r2 * (1. / 2 + r * (1. / 6));
  const double middle = (1. / 24 + r * (1. / 120)) + r2 * (1. / 720 + r * (1. / 5040));
  const double high = (1. / 40320 + r * (1. / 362880)) + r2 * (1. / 3628800 + r * (1. / 39916800));
  const double series = low + r4 * (middle + r4 * (high + r4 * (1. / 479001600)));
  return same_bits<double>(same_bits<uint64_t>(series) + (same_bits<uint64_t>(rounded) << 52));
}

// log x = whole + 2 artanh(tanh), for a positive, finite and normal x.
struct LogParts {
  GSBOG_INLINE explicit LogParts(double x) {
    // x = m · 2^e, with m between √½ and √2.
    constexpr uint64_t kOne = 0x3FF0000000000000, kRootOfHalf = 0x3FE6A09E667F3BCD;
    const uint64_t bits = same_bits<uint64_t>(x), biased = (bits + kOne - kRootOfHalf) >> 52;
    const double m = same_bits<double>(bits + kOne - (biased << 52));
    whole = kLog2 * (same_bits<double>(same_bits<uint64_t>(0x1p52) + biased) - (0x1p52 + 1023));
    tanh = (m - 1) / (m + 1);
  }

  double whole, tanh;
};

// For |s| < 0.172.
GSBOG_INLINE double twice_artanh(double s) {
  const double z = s * s, z2 = z * z, z4 = z2 * z2;
  const double low = (2 + z * (2. / 3)) + z2 * (2. / 5 + z * (2. / 7));
  const double middle = (2. / 9 + z * (2. / 11)) + z2 * (2. / 13 + z * (2. / 15));
  return s * (low + z4 * (middle + z4 * (2. / 17 + z * (2. / 19))));
}

GSBOG_INLINE double log_of_sum(double x) {
  const LogParts parts(x);
  return parts.whole + twice_artanh(parts.tanh);
}

}  // namespace gsbog
