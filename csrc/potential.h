// A log potential, as torch_gsbog/ops/potential.py describes it: a table, or else its factors.
#pragma once

#include "common.h"

namespace gsbog {

struct Potential {
  int64_t nodes, steps, columns, distances, rank;
  const double* table;
  const double* terminal;
  const double* column_weight;
  const int32_t* hops;
  const double* offset;
  const double* reach;
  const float* coefficients;
  const float* basis;

  GSBOG_INLINE double at(int64_t level, int64_t node) const {
    if (table) return table[level * nodes + node];
    if (level == steps) return terminal[node];
    return prior(level, node) + correction(level, node);
  }

  GSBOG_INLINE const float* row(int64_t node) const { return coefficients + node * (rank + columns); }

  GSBOG_INLINE double column(int64_t level, int64_t node, int64_t j) const {
    const int64_t cell = node * columns + j;
    const double fixed = column_weight[j] + (offset ? offset[cell] : 0.0);
    return fixed + reach[level * distances + hops[cell]] + row(node)[rank + j];
  }

  GSBOG_INLINE double prior(int64_t level, int64_t node) const {
    double top = kMinusInfinity;
    for (int64_t j = 0; j < columns; ++j) {
      const double term = column(level, node, j);
      top = term > top ? term : top;
    }
    if (top == kMinusInfinity) return top;
    float total = 0;
    for (int64_t j = 0; j < columns; ++j) {
      const float gap = float(column(level, node, j) - top);
      if (gap > -17.f) total += expf(gap);
    }
    return top + logf(total);
  }

  GSBOG_INLINE float correction(int64_t level, int64_t node) const {
    const float* left = row(node);
    const float* right = basis + level * rank;
    float total = 0;
    GSBOG_SIMD(reduction(+ : total))
    for (int64_t r = 0; r < rank; ++r) total += left[r] * right[r];
    return total;
  }
};

}  // namespace gsbog
