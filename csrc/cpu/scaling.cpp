// Many small problems between sources and targets.
#include "cpu/scaling.h"

#include "cpu/parallel.h"

using namespace gsbog;

namespace {

GSBOG_VECTORISED double fit_one(Scaling& own, double tol, double goal, int64_t iterations) {
  return fit(own, tol, goal, iterations);
}

}  // namespace

GSBOG_EXPORT int gsbog_scaling(int64_t count, int64_t rows, int64_t columns,
                               const double* log_kernel, const double* supply, const double* demand,
                               double tol, double goal, int64_t iterations, double* scaling,
                               double* errors, int64_t threads) {
  const int64_t parts = std::clamp<int64_t>(count * rows * columns / 4096, 1, threads);
  return in_parallel(count, parts, [&](int64_t, int64_t begin, int64_t end) {
    Scaling own{rows, columns};
    for (int64_t k = begin; k < end; ++k) {
      own.log_kernel = log_kernel + k * rows * columns, own.supply = supply + k * rows;
      own.demand = demand + k * columns, own.scaling = scaling + k * columns;
      errors[k] = fit_one(own, tol, goal, iterations);
    }
  });
}
