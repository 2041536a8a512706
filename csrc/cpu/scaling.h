// The small problem between sources and targets, on plain numbers, as ops/scaling.py describes.
#pragma once

#include <algorithm>
#include <utility>
#include <vector>

#include "exp_log.h"

namespace gsbog {

// Factors beyond this are folded into the kernel, before its small entries could matter.
constexpr double kLargestFactor = 1e20;
constexpr int kMostNewtonSteps = 40;

GSBOG_INLINE double dot(const double* a, const double* b, int64_t count) {
  double sum = 0;
  GSBOG_SIMD(reduction(+ : sum))
  for (int64_t i = 0; i < count; ++i) sum += a[i] * b[i];
  return sum;
}

GSBOG_INLINE void add_times(double* __restrict to, double by, const double* from, int64_t count) {
  for (int64_t i = 0; i < count; ++i) to[i] += by * from[i];
}

// One problem. Rows are padded with zeros to whole vectors.
struct Scaling {
  const int64_t rows, columns;
  const double *log_kernel = nullptr, *supply = nullptr, *demand = nullptr;
  double* scaling = nullptr;
  const int64_t width = (columns + 7) / 8 * 8;
  using Vector = std::vector<double>;
  Vector kernel = Vector(rows * width), curvature = Vector(width * width), total = Vector(rows);
  Vector factor = Vector(width), arrived = factor, tried = factor, step = factor;

  GSBOG_INLINE void fold_factors() {
    for (int64_t j = 0; j < columns; ++j) scaling[j] += std::log(factor[j]), factor[j] = 1;
  }

  GSBOG_INLINE void exponentiate() {
    for (int64_t i = 0; i < rows; ++i) {
      double *row = &kernel[i * width], top = kMinusInfinity;
      GSBOG_SIMD(reduction(max : top))
      for (int64_t j = 0; j < columns; ++j) {
        row[j] = log_kernel[i * columns + j] + scaling[j] + (demand[j] > 0 ? 0 : kMinusInfinity);
        top = row[j] > top ? row[j] : top;
      }
      for (int64_t j = 0; j < columns; ++j) {
        row[j] = exp_of_gap(row[j] - top) * (row[j] - top > -600 ? 1.0 : 0.0);
      }
    }
  }

  // Sets the totals of the rows and what arrives, and returns the total variation.
  GSBOG_INLINE double weigh() {
    for (int64_t i = 0; i < rows; ++i) total[i] = dot(&kernel[i * width], factor.data(), width);
    std::fill(arrived.begin(), arrived.end(), 0.0);
    for (int64_t i = 0; i < rows; ++i) {
      if (supply[i] > 0) add_times(arrived.data(), supply[i] / total[i], &kernel[i * width], width);
    }
    double error = 0;
    GSBOG_SIMD(reduction(+ : error))
    for (int64_t j = 0; j < columns; ++j) error += std::abs((arrived[j] *= factor[j]) - demand[j]);
    return error / 2;
  }

  GSBOG_INLINE void sinkhorn() {
    for (int64_t j = 0; j < columns; ++j) factor[j] *= demand[j] > 0 ? demand[j] / arrived[j] : 1;
  }

  // Newton's step, damped as in duality/scalings.py. Returns whether it paid.
  GSBOG_INLINE bool newton(double error, double radius) {
    std::fill(curvature.begin(), curvature.end(), 0.0);
    for (int64_t i = 0; i < rows; ++i) {
      if (!(supply[i] > 0)) continue;
      for (int64_t j = 0; j < width; ++j) tried[j] = kernel[i * width + j] * factor[j] / total[i];
      for (int64_t j = 0; j < columns; ++j) {
        add_times(&curvature[j * width], -supply[i] * tried[j], tried.data(), width);
      }
    }
    for (int64_t j = 0; j < columns; ++j) {
      double *row = &curvature[j * width], others = 0;
      row[j] = 0, step[j] = demand[j] - arrived[j];
      GSBOG_SIMD(reduction(+ : others))
      for (int64_t k = 0; k < width; ++k) others -= row[k];
      const double damping = (std::abs(step[j]) + 0.01 * error * demand[j]) / radius;
      row[j] = 1e-300 + others * (1 + 1e-14) + damping;
    }
    // The matrix is diagonally dominant, so elimination needs no pivots.
    for (int64_t j = 0; j < columns; ++j) {
      const double *pivot = &curvature[j * width], inverse = 1 / pivot[j];
      for (int64_t k = j + 1; k < columns; ++k) {
        const int64_t from = k / 8 * 8;
        add_times(&curvature[k * width + from], -pivot[k] * inverse, pivot + from, width - from);
        step[k] -= pivot[k] * inverse * step[j];
      }
    }
    double gain = 0, hoped = 0;
    for (int64_t j = columns - 1; j >= 0; --j) {
      const double* row = &curvature[j * width];
      step[j] = (step[j] - dot(row + j + 1, step.data() + j + 1, columns - j - 1)) / row[j];
      tried[j] = factor[j] * std::exp(step[j]);
      gain += demand[j] * step[j], hoped += (demand[j] - arrived[j]) * step[j];
    }
    for (int64_t i = 0; i < rows; ++i) {
      if (!(supply[i] > 0)) continue;
      gain -= supply[i] * std::log(dot(&kernel[i * width], tried.data(), width) / total[i]);
    }
    const bool paid = gain > 0.1 * hoped - 1e-14;
    if (paid) factor.swap(tried);
    return paid;
  }
};

// Returns the total variation that is left.
GSBOG_INLINE double fit(Scaling& own, double tol, double goal, int64_t iterations) {
  std::fill_n(own.factor.begin(), own.columns, 1.0);
  own.exponentiate();
  double error = own.weigh(), radius = 4;
  // About what Newton's steps to the goal would cost, in Sinkhorn's.
  const double newton_cost = 20 + 1.5 * double(own.columns);
  for (int steps = 0; error > goal && iterations-- > 0 && steps < kMostNewtonSteps;) {
    own.sinkhorn();
    const double before = std::exchange(error, own.weigh());
    const bool slow = steps || !(std::log(error / before) * newton_cost < std::log(goal / error));
    if (error > goal && slow) {
      ++steps;
      radius = own.newton(error, radius) ? std::min(2 * radius, 30.0) : radius / 4;
      error = own.weigh();
      // What is left may be the rounding of the masses, which no scaling mends.
      if (before <= tol && !(error < 0.1 * before)) break;
    }
    const auto [low, high] = std::minmax_element(&own.factor[0], &own.factor[0] + own.columns);
    if (*high > kLargestFactor || *low < 1 / kLargestFactor) {
      own.fold_factors(), own.exponentiate();
      error = own.weigh();
    }
  }
  own.fold_factors();
  return error;
}

}  // namespace gsbog
