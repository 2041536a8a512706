// Single-precision exp, log and sums that the compiler can vectorise. Training needs no more digits.
#pragma once

#include <algorithm>
#include <cstring>
#include <initializer_list>

#include "common.h"

namespace gsbog {

template <typename To, typename From>
GSBOG_INLINE To same_bits(From from) {
  To to;
  std::memcpy(&to, &from, sizeof to);
  return to;
}

// e^x for x ≤ 0, to 2e-7; exactly 0 below -80, and for NaN.
GSBOG_INLINE float fast_exp(float x) {
  const bool tiny = !(x > -80.f);
  const float y = tiny ? 0.f : x;
  const int32_t power = int32_t(y * 1.44269504f - 0.5f);
  const float r = y - float(power) * 0.693359375f + float(power) * 2.12194440e-4f;
  const float tail = 1 / 6.f + r * (1 / 24.f + r * (1 / 120.f + r * (1 / 720.f)));
  const float value = (1 + r * (1 + r * (0.5f + r * tail))) * same_bits<float>((power + 127) << 23);
  return tiny ? 0.f : value;
}

// log x for a normal x > 0, by the series of artanh.
GSBOG_INLINE float fast_log(float x) {
  const int32_t bits = same_bits<int32_t>(x);
  const int32_t power = (bits - 0x3F3504F3) >> 23;  // leaves a mantissa in [√½, √2)
  const float mantissa = same_bits<float>(bits - power * (1 << 23));
  const float z = (mantissa - 1) / (mantissa + 1), w = z * z;
  return float(power) * 0.693147181f + 2 * z * (1 + w * (1 / 3.f + w * (1 / 5.f + w * (1 / 7.f))));
}

// Short vectors, at any address. A loop over a few moves or columns that the compiler vectorises
// spends longer on getting ready than on its work.
typedef float Four __attribute__((vector_size(16), aligned(4), may_alias));
typedef int32_t FourInts __attribute__((vector_size(16), aligned(4), may_alias));
typedef double Two __attribute__((vector_size(16), aligned(8), may_alias));

GSBOG_INLINE Four& four(float* at) { return *reinterpret_cast<Four*>(at); }
GSBOG_INLINE Four four(const float* at) { return *reinterpret_cast<const Four*>(at); }
GSBOG_INLINE Two& two(double* at) { return *reinterpret_cast<Two*>(at); }
GSBOG_INLINE Two two(const double* at) { return *reinterpret_cast<const Two*>(at); }
GSBOG_INLINE float sum_of(Four x) { return (x[0] + x[2]) + (x[1] + x[3]); }
GSBOG_INLINE Two larger(Two a, Two b) { return a > b ? a : b; }

// Rows are read this many entries at a time, so that most take one pass whatever their length.
// Their arrays need that much room after the last.
constexpr int64_t kChunk = 8;

// Calls `visit(first, keep)` on a row four entries at a time. `keep` zeroes those past its end.
template <typename Visit>
GSBOG_INLINE void each_four(int64_t begin, int64_t end, Visit visit) {
  for (int64_t first = begin; first < end; first += kChunk) {
    for (int64_t at : {first, first + 4}) {
      const FourInts mask = FourInts{0, 1, 2, 3} < int32_t(end - at);
      visit(at, [mask](Four x) { return Four(FourInts(x) & mask); });
    }
  }
}

GSBOG_INLINE double max_over(const double* values, int64_t begin, int64_t end) {
  constexpr double kOut = kMinusInfinity;
  static constexpr double kPast[] = {0, 0, 0, 0, 0, 0, 0, 0, kOut, kOut, kOut, kOut, kOut, kOut, kOut};
  Two top{kOut, kOut};
  for (int64_t first = begin; first < end; first += kChunk) {
    const double* past = kPast + kChunk - std::min(end - first, kChunk);
    const auto at = [&](int64_t i) { return two(values + first + i) + two(past + i); };
    top = larger(top, larger(larger(at(0), at(2)), larger(at(4), at(6))));
  }
  return std::max(top[0], top[1]);
}

}  // namespace gsbog
