// Numbers that cannot underflow or overflow. Unlike logarithms they add without an exp, and may be
// negative, so one template serves them and plain doubles.
#pragma once

#include <type_traits>

#include "exp_log.h"

// No vector crosses a call, as everything here is inlined.
#pragma GCC diagnostic ignored "-Wpsabi"

namespace gsbog {

// `Real` below is a double or four of them. Left to itself, GCC keeps loops over columns scalar.
typedef double Four __attribute__((vector_size(32)));
typedef uint64_t FourWords __attribute__((vector_size(32)));

GSBOG_INLINE uint64_t bits_of(const double& x) { return same_bits<uint64_t>(x); }
GSBOG_INLINE FourWords bits_of(const Four& x) { return (FourWords)x; }
GSBOG_INLINE double from_bits(const uint64_t& bits) { return same_bits<double>(bits); }
GSBOG_INLINE Four from_bits(const FourWords& bits) { return (Four)bits; }

template <typename Real>
GSBOG_INLINE Real larger(const Real& a, const Real& b) {
  return a > b ? a : b;
}

// 2^k for a whole k up to 1023. From −1023 down it is 0.
template <typename Real>
GSBOG_INLINE Real power_of_two(const Real& k) {
  constexpr double kZero = 0x1p52;
  return from_bits(bits_of(larger<Real>(k + (kZero + 1023), Real{} + kZero)) << 52);
}

// mantissa · 2^exponent. Arithmetic lets the mantissa drift, and `normalised` brings it back.
template <typename Real>
struct WideOf {
  Real mantissa{}, exponent = Real{} - 1e300;
};
using Wide = WideOf<double>;

template <typename Scalar, typename Real>
GSBOG_INLINE WideOf<Real> operator*(const WideOf<Scalar>& a, const WideOf<Real>& b) {
  return {a.mantissa * b.mantissa, a.exponent + b.exponent};
}

GSBOG_INLINE Wide operator/(const Wide& a, const Wide& b) {
  return {a.mantissa / b.mantissa, a.exponent - b.exponent};
}

template <typename Real>
GSBOG_INLINE WideOf<Real> operator+(const WideOf<Real>& a, const WideOf<Real>& b) {
  const Real top = larger(a.exponent, b.exponent);
  return {a.mantissa * power_of_two<Real>(a.exponent - top) +
              b.mantissa * power_of_two<Real>(b.exponent - top),
          top};
}

template <typename Real>
GSBOG_INLINE Real normalised(const Real& x) {
  return x;
}

template <typename Real>
GSBOG_INLINE WideOf<Real> normalised(const WideOf<Real>& x) {
  const Real k = from_bits((bits_of(x.mantissa) >> 52 & 0x7FF) | bits_of(0x1p52)) - (0x1p52 + 1023);
  return {x.mantissa * power_of_two<Real>(-k), x.exponent + k};
}

template <typename Real>
GSBOG_INLINE Real plain(const Real& x) {
  return x;
}

template <typename Real>
GSBOG_INLINE Real plain(const WideOf<Real>& x) {
  return x.mantissa * power_of_two<Real>(x.exponent < 1023 ? x.exponent : Real{} + 1023);
}

GSBOG_INLINE double log_of(double x) { return std::log(x); }
GSBOG_INLINE double log_of(Wide x) { return std::log(x.mantissa) + x.exponent * kLog2; }

template <typename Number>
constexpr bool kIsPlain = std::is_same_v<Number, double>;

template <typename Number>
GSBOG_INLINE Number number(double x) {
  if constexpr (kIsPlain<Number>) {
    return x;
  } else {
    return x == 0 ? Wide{} : normalised(Wide{x, 0});
  }
}

template <typename Number>
GSBOG_INLINE Number exp_of(double x) {
  if constexpr (kIsPlain<Number>) {
    return std::exp(x);
  } else {
    const double twos = x / kLog2, whole = std::floor(twos);
    return twos > Wide{}.exponent ? Wide{std::exp2(twos - whole), whole} : Wide{};
  }
}

}  // namespace gsbog
