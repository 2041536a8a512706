// exp(A) as a series with no negative term, as torch_gsbog/ops/continuous/uniformisation.py has it.
#include <algorithm>
#include <vector>

#include "cpu/parallel.h"
#include "cpu/wide.h"

namespace gsbog {

struct Generator {
  int64_t nodes, slots, steps, jump_rows, decay_rows;
  double depth;
  const int64_t* ptr;
  const int32_t* head;
  const int64_t* by_degree;
  const double* log_jump;
  const double* decay;
  const double* shift;
  const int64_t* parts;
  const double* level;
  const int64_t* level_row;
};

namespace {

constexpr double kTolerance = 1e-12;
constexpr int kColumns = 8;

// Most entries may be zero, and the library is slow to say so.
template <typename Number>
GSBOG_INLINE Number from_log(double x) {
  return kIsPlain<Number> && x < -700 ? Number{} : exp_of<Number>(x);
}

GSBOG_INLINE double to_log(double x) { return x > 0 ? std::log(x) : kMinusInfinity; }
GSBOG_INLINE double to_log(Wide x) { return x.mantissa > 0 ? log_of(x) : kMinusInfinity; }
GSBOG_INLINE bool exceeds(double a, double b) { return a > b; }
GSBOG_INLINE bool exceeds(Wide a, Wide b) { return a.mantissa > 0 && !(plain(b / a) >= 1); }

// B = (A + shift) / parts, between the nodes that are open in one step.
template <typename Number>
struct Matrix {
  std::vector<int32_t> node, ptr, head;
  std::vector<Number> weight;
  Number floor;

  // out = factor · B · in, or in · B, and sum += out. Says whether that still mattered.
  template <int Width>
  GSBOG_INLINE bool term(bool forwards, const Number* __restrict in, double factor,
                         Number* __restrict out, Number* __restrict sum) const {
    const int64_t size = node.size();
    if (forwards) std::fill(out, out + size * Width, Number{});
    for (int64_t i = 0; i < size; ++i) {
      Number total[Width] = {};
      for (int32_t slot = ptr[i], end = ptr[i + 1]; slot < end; ++slot) {
        const int64_t there = int64_t(head[slot]) * Width;
        const Number w = weight[slot];
        if (forwards) {
          GSBOG_SIMD()
          for (int j = 0; j < Width; ++j) out[there + j] = out[there + j] + w * in[i * Width + j];
        } else {
          GSBOG_SIMD()
          for (int j = 0; j < Width; ++j) total[j] = total[j] + w * in[there + j];
        }
      }
      if (!forwards) std::copy(total, total + Width, out + i * Width);
    }
    const Number scale = number<Number>(factor), tolerance = number<Number>(kTolerance);
    const Number least = floor;
    int64_t matters = 0;
    for (int64_t i = 0; i < size * Width; ++i) {
      const Number value = normalised(out[i] * scale);
      out[i] = exceeds(value, least) ? value : Number{};
      sum[i] = normalised(sum[i] + out[i]);
      matters |= exceeds(out[i], sum[i] * tolerance);
    }
    return matters;
  }
};

GSBOG_VECTORISED bool add_term(const Matrix<double>& matrix, int width, bool forwards,
                               const double* in, double factor, double* out, double* sum) {
  return width == 1 ? matrix.term<1>(forwards, in, factor, out, sum)
                    : matrix.term<kColumns>(forwards, in, factor, out, sum);
}

bool add_term(const Matrix<Wide>& matrix, int, bool forwards, const Wide* in, double factor,
              Wide* out, Wide* sum) {
  return matrix.term<1>(forwards, in, factor, out, sum);
}

// The series of one part of one step. It reads and writes rows of logarithms, [N].
template <typename Number>
class Series {
 public:
  using Vector = std::vector<Number>;
  int64_t parts = 0;

  explicit Series(const Generator& generator) : chain_(generator), place_(generator.nodes) {
    matrix_.floor = from_log<Number>(-generator.depth);
  }

  void enter(int64_t step) {
    const int64_t row = step % chain_.decay_rows;
    if (row == row_) return;
    if (row_ < 0 || chain_.jump_rows > 1) {
      const double* logs = chain_.log_jump + step % chain_.jump_rows * chain_.slots;
      jump_.resize(chain_.slots);
      for (int64_t slot = 0; slot < chain_.slots; ++slot) jump_[slot] = from_log<Number>(logs[slot]);
    }
    row_ = row, parts = chain_.parts[row], shift_ = chain_.shift[row] / double(parts);
    const double* decay = chain_.decay + row * chain_.nodes;
    auto& [node, ptr, head, weight, floor] = matrix_;
    // Rows of equal length follow each other, so that the processor foresees where each ends.
    node.clear(), ptr.assign(1, 0);
    for (int64_t i = 0; i < chain_.nodes; ++i) {
      const int64_t x = chain_.by_degree[i];
      place_[x] = decay[x] < HUGE_VAL ? int32_t(node.size()) : -1;
      if (place_[x] >= 0) node.push_back(int32_t(x));
    }
    head.resize(chain_.slots), weight.resize(chain_.slots);
    const Number length = number<Number>(1 / double(parts));
    int32_t at = 0;
    for (const int32_t x : node) {
      for (int64_t slot = chain_.ptr[x]; slot < chain_.ptr[x + 1]; ++slot, ++at) {
        const int32_t there = place_[chain_.head[slot]];
        head[at] = there < 0 ? place_[x] : there;
        weight[at] = there < 0 ? Number{} : jump_[slot] * length;
      }
      weight[at - 1] = number<Number>(chain_.shift[row] - decay[x]) * length;
      ptr.push_back(at);
    }
  }

  // Carries up to kColumns rows over one part, in place.
  void carry(double* rows, int64_t count, bool forwards) {
    const int width = count == 1 ? 1 : kColumns;
    double top[kColumns];
    sum_.assign(matrix_.node.size() * width, Number{});
    for (int j = 0; j < count; ++j) top[j] = read(rows + j * chain_.nodes, sum_.data() + j, width);
    run(width, forwards, [](const Vector&) {});
    for (int j = 0; j < count; ++j) {
      write(sum_.data() + j, width, top[j] - shift_, rows + j * chain_.nodes);
    }
  }

  // Writes the first `most` terms of exp(B) · v, and returns how many there are.
  int64_t list_terms(const double* v, int64_t most, double* out) {
    sum_.resize(matrix_.node.size());
    const double top = read(v, sum_.data(), 1);
    int64_t count = 0;
    run(1, false, [&](const Vector& term) {
      if (count++ < most) write(term.data(), 1, top, out + (count - 1) * chain_.nodes);
    });
    return count;
  }

  // Adds the integral over one part to `out`, and carries u to the end of that part.
  void integrate(double* u, const double* log_v, bool every_slot, double* out) {
    const auto& [node, ptr, head, weight, floor] = matrix_;
    const size_t size = node.size();
    Vector v(size), total(every_slot ? ptr.back() : size), next;
    sum_.resize(size), terms_.clear();
    const double top = read(u, sum_.data(), 1) - shift_;
    const double both = top + read(log_v, v.data(), 1) - std::log(double(parts));
    int64_t n = 0;
    run(1, true, [&](const Vector& term) { ++n, terms_.insert(terms_.end(), term.begin(), term.end()); });
    if (parts > 1) write(sum_.data(), 1, top, u);
    // Horner's scheme sums over the powers that may follow each of u's.
    for (Vector ahead = v; n > 0; --n, ahead.swap(next)) {
      const Number share = number<Number>(1 / double(n)), *term = terms_.data() + (n - 1) * size;
      for (size_t i = 0; i < size && !every_slot; ++i) total[i] = total[i] + term[i] * share * ahead[i];
      for (size_t i = 0; i < size && every_slot; ++i) {
        for (int32_t at = ptr[i]; at < ptr[i + 1]; ++at) {
          total[at] = total[at] + term[i] * share * ahead[head[at]];
        }
      }
      next = v;
      add_term(matrix_, 1, false, ahead.data(), 1 / double(n), after_.data(), next.data());
    }
    const auto add = [&](double& sum, Number value) {
      const double more = to_log(value) + both, high = std::max(sum, more), low = std::min(sum, more);
      sum = low > kMinusInfinity ? high + std::log1p(std::exp(low - high)) : high;
    };
    for (size_t i = 0; i < size; ++i) {
      if (!every_slot) add(out[node[i]], total[i]);
      for (int64_t at = ptr[i], slot = chain_.ptr[node[i]]; every_slot && at < ptr[i + 1]; ++at, ++slot) {
        if (place_[chain_.head[slot]] >= 0) add(out[slot], total[at]);
      }
    }
  }

 private:
  // Turns `sum_` into Σ Bⁿ sum_ / n!, and shows `keep` every term.
  template <typename Keep>
  void run(int width, bool forwards, Keep keep) {
    before_ = sum_, after_.resize(sum_.size());
    keep(before_);
    for (double n = 1, matters = 1; matters; ++n, before_.swap(after_)) {
      matters = add_term(matrix_, width, forwards, before_.data(), 1 / n, after_.data(), sum_.data());
      keep(after_);
    }
  }

  // As shares of the largest, whose logarithm it returns.
  double read(const double* logs, Number* values, int width) const {
    double top = -1e300;
    for (const int32_t x : matrix_.node) top = std::max(top, logs[x]);
    for (const int32_t x : matrix_.node) values[int64_t(place_[x]) * width] = from_log<Number>(logs[x] - top);
    return top;
  }

  void write(const Number* values, int width, double top, double* logs) const {
    std::fill(logs, logs + chain_.nodes, kMinusInfinity);
    for (const int32_t x : matrix_.node) logs[x] = to_log(values[int64_t(place_[x]) * width]) + top;
  }

  const Generator& chain_;
  Matrix<Number> matrix_;
  std::vector<int32_t> place_;
  Vector jump_, sum_, before_, after_, terms_;
  int64_t row_ = -1;
  double shift_ = 0;
};

template <typename Number>
int carry(const Generator& chain, bool forwards, int64_t count, double* rows, double* table,
          int64_t threads) {
  const int64_t width = kIsPlain<Number> ? kColumns : 1, groups = (count + width - 1) / width;
  return in_parallel(groups, std::min(groups, threads), [&](int64_t, int64_t begin, int64_t end) {
    Series<Number> series(chain);
    const int64_t nodes = chain.nodes, last = std::min(end * width, count);
    for (int64_t done = 0; done < chain.steps; ++done) {
      const int64_t step = forwards ? done : chain.steps - 1 - done;
      const double* cost = chain.level + chain.level_row[step + !forwards] * nodes;
      series.enter(step);
      for (int64_t row = begin * width; row < last; ++row) {
        for (int64_t x = 0; x < nodes; ++x) rows[row * nodes + x] -= cost[x];
      }
      for (int64_t row = begin * width; row < last; row += width) {
        for (int64_t part = 0; part < series.parts; ++part) {
          series.carry(rows + row * nodes, std::min(width, last - row), forwards);
        }
      }
      if (table) std::copy(rows, rows + nodes, table + (step + forwards) * nodes);
    }
  });
}

template <typename Number>
int integrate(const Generator& chain, const double* u, const double* v, bool every_slot, double* out,
              int64_t threads) {
  const int64_t nodes = chain.nodes, width = every_slot ? chain.slots : nodes;
  const int64_t shares = chain.slots < 1000 ? 1 : std::min(chain.steps, threads);
  return in_parallel(chain.steps, shares, [&](int64_t, int64_t begin, int64_t end) {
    Series<Number> series(chain);
    for (int64_t step = begin; step < end; ++step) {
      series.enter(step);
      std::vector<double> start(u + step * nodes, u + (step + 1) * nodes);
      std::vector<std::vector<double>> ends(1, {v + step * nodes, v + (step + 1) * nodes});
      while (int64_t(ends.size()) < series.parts) {
        ends.push_back(ends.back());
        series.carry(ends.back().data(), 1, false);
      }
      std::fill(out + step * width, out + (step + 1) * width, kMinusInfinity);
      for (; !ends.empty(); ends.pop_back()) {
        series.integrate(start.data(), ends.back().data(), every_slot, out + step * width);
      }
    }
  });
}

template <typename Number>
int list_terms(const Generator& chain, const double* v, int64_t most, double* out, int64_t* count) {
  return in_parallel(1, 1, [&](int64_t, int64_t, int64_t) {
    Series<Number> series(chain);
    series.enter(0);
    *count = series.list_terms(v, most, out);
  });
}

}  // namespace

// `table`, which may be null, receives a single row at every level that it comes to.
GSBOG_EXPORT int gsbog_series_carry(const Generator* chain, int64_t forwards, int64_t count,
                                    double* rows, double* table, int64_t threads) {
  const auto run = std::isinf(chain->depth) ? carry<Wide> : carry<double>;
  return run(*chain, forwards, count, rows, table, threads);
}

GSBOG_EXPORT int gsbog_series_integral(const Generator* chain, const double* u, const double* v,
                                       int64_t every_slot, double* out, int64_t threads) {
  const auto run = std::isinf(chain->depth) ? integrate<Wide> : integrate<double>;
  return run(*chain, u, v, every_slot, out, threads);
}

GSBOG_EXPORT int gsbog_series_terms(const Generator* chain, const double* v, int64_t most,
                                    double* out, int64_t* count, int64_t) {
  const auto run = std::isinf(chain->depth) ? list_terms<Wide> : list_terms<double>;
  return run(*chain, v, most, out, count);
}

}  // namespace gsbog
