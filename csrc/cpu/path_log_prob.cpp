// The log probabilities of given paths.
#include "path_log_prob.h"

#include <algorithm>

#include "cpu/parallel.h"

using namespace gsbog;

GSBOG_EXPORT int gsbog_path_log_prob(const Walk* walk, const Potential* potential,
                                     const int64_t* paths, int64_t particles, double* out,
                                     int64_t threads) {
  const int64_t parts = std::clamp<int64_t>(particles / 64, 1, threads);
  return in_parallel(particles, parts, [&](int64_t, int64_t begin, int64_t end) {
    for (int64_t i = begin; i < end; ++i) {
      out[i] = path_log_prob(*walk, *potential, paths + i * (walk->steps + 1));
    }
  });
}
