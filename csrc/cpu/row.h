// One node's numbers in eight columns, plain or wide.
#pragma once

#include "cpu/wide.h"

namespace gsbog {

constexpr int kColumns = 8;

template <typename Number>
struct alignas(64) Row {
  std::conditional_t<kIsPlain<Number>, Four, WideOf<Four>> low{}, high{};

  GSBOG_INLINE Number operator[](int j) const {
    const auto& half = j < 4 ? low : high;
    if constexpr (kIsPlain<Number>) {
      return half[j % 4];
    } else {
      return {half.mantissa[j % 4], half.exponent[j % 4]};
    }
  }

  GSBOG_INLINE void set(int j, Number x) {
    auto& half = j < 4 ? low : high;
    if constexpr (kIsPlain<Number>) {
      half[j % 4] = x;
    } else {
      half.mantissa[j % 4] = x.mantissa, half.exponent[j % 4] = x.exponent;
    }
  }

  GSBOG_INLINE void add(Number factor, const Row& row) {
    low = low + factor * row.low, high = high + factor * row.high;
  }

  GSBOG_INLINE void assign(const Row& row) { low = normalised(row.low), high = normalised(row.high); }

  GSBOG_INLINE void assign(Number factor, const Row& row) {
    low = normalised(factor * row.low), high = normalised(factor * row.high);
  }

  GSBOG_INLINE bool is_zero() const {
    FourWords bits;
    if constexpr (kIsPlain<Number>) {
      bits = bits_of(low) | bits_of(high);
    } else {
      bits = bits_of(low.mantissa) | bits_of(high.mantissa);
    }
    return !(bits[0] | bits[1] | bits[2] | bits[3]);
  }
};

// An edge's flow in all columns, as four numbers that add up to it.
struct alignas(32) Flow {
  Four parts{};

  template <typename Number>
  GSBOG_INLINE void add(const Row<Number>& before, Number weight, const Row<Number>& after) {
    parts += plain(weight * before.low * after.low) + plain(weight * before.high * after.high);
  }

  double total() const { return parts[0] + parts[1] + parts[2] + parts[3]; }
};

}  // namespace gsbog
