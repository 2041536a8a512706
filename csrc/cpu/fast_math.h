// Single-precision exp, log and sums that the compiler can vectorise. Training needs no more digits.
#pragma once

#include <algorithm>
#include <cstring>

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

// Most rows are a few moves long, and a vector loop would only slow them down.
constexpr int64_t kLongRow = 16;

template <typename Term>
GSBOG_INLINE float sum_over(int64_t begin, int64_t end, Term term) {
  float sum = 0;
  if (end - begin < kLongRow) {
    for (int64_t i = begin; i < end; ++i) sum += term(i);
    return sum;
  }
  GSBOG_SIMD(reduction(+ : sum))
  for (int64_t i = begin; i < end; ++i) sum += term(i);
  return sum;
}

template <typename Term>
GSBOG_INLINE double max_over(int64_t begin, int64_t end, Term term) {
  // Four chains, so that each comparison need not wait for the last.
  double top[4] = {kMinusInfinity, kMinusInfinity, kMinusInfinity, kMinusInfinity};
  int64_t i = begin;
  for (; end - begin >= kLongRow && i + 4 <= end; i += 4) {
    for (int64_t j = 0; j < 4; ++j) top[j] = std::max(top[j], term(i + j));
  }
  for (; i < end; ++i) top[0] = std::max(top[0], term(i));
  return std::max(std::max(top[0], top[1]), std::max(top[2], top[3]));
}

}  // namespace gsbog
