// Which origins can be at which nodes after some steps, as torch_gsbog/ops/spread.py describes it.
#include <algorithm>
#include <map>
#include <utility>
#include <vector>

#include "cpu/parallel.h"

using namespace gsbog;

namespace {

struct Passages {
  int64_t nodes, rows;
  const int64_t* ptr;
  const int32_t* head;
  const bool* open;
  const int32_t* duration;

  // Calls `visit(head, delay)`, where the delay is the steps that a move takes beyond one.
  template <typename Visit>
  void each_exit(int64_t step, int32_t node, Visit visit) const {
    const bool* row = open + (rows > 1 ? step * ptr[nodes] : 0);
    for (int64_t slot = ptr[node]; slot < ptr[node + 1]; ++slot) {
      if (row[slot]) visit(head[slot], duration ? duration[slot] - 1 : 0);
    }
  }

  bool can_always_wait(int32_t node) const {
    bool waits = false;
    const auto look = [&](int32_t next, int32_t delay) { waits |= next == node && !delay; };
    if (rows == 1) each_exit(0, node, look);
    return waits;
  }
};

// Marks by node, with a list of the nodes that have any.
struct Front {
  explicit Front(int64_t size) : marks(size), nodes(size + 1) {}

  void add(int32_t node, uint64_t more) {
    nodes[count] = node;
    count += (more != 0) & (marks[node] == 0);
    marks[node] |= more;
  }

  bool equals(const Front& other) const {
    const auto same = [&](int32_t node) { return marks[node] == other.marks[node]; };
    return count == other.count && std::all_of(begin(), end(), same);
  }

  void replace_with(Front& next) {
    for (int32_t node : *this) marks[node] = 0;
    count = 0;
    std::swap(*this, next);
  }

  const int32_t* begin() const { return nodes.data(); }
  const int32_t* end() const { return nodes.data() + count; }

  std::vector<uint64_t> marks;
  std::vector<int32_t> nodes;
  int64_t count = 0;
};

struct Parcel {
  int32_t node;
  bool is_held;
  uint64_t marks;
};

// The step of a wide front. Its moves stream in, and each touches only one other place in memory.
void spread_in_order(const Passages& passages, int64_t step, const Front& fresh, uint64_t* held,
                     Front& next) {
  uint64_t* const arriving = next.marks.data();
  const int64_t slots = passages.ptr[passages.nodes];
  const bool* const open = passages.open + (passages.rows > 1 ? step * slots : 0);
  for (int64_t node = 0; node < passages.nodes; ++node) {
    const uint64_t marks = fresh.marks[node];
    for (int64_t slot = passages.ptr[node]; marks && slot < passages.ptr[node + 1]; ++slot) {
      if (slot + 32 < slots) __builtin_prefetch(arriving + passages.head[slot + 32]);
      arriving[passages.head[slot]] |= open[slot] ? marks : 0;
    }
  }
  next.count = 0;
  for (int64_t node = 0; node < passages.nodes; ++node) {
    const uint64_t marks = std::exchange(arriving[node], 0) & ~held[node];
    next.add(int32_t(node), marks);
    held[node] |= marks;
  }
}

// A mark that has met a node where it can wait can be wherever it gets to at all later steps too.
// It is `held` there, and moves on only while `fresh`, as in a breadth-first search.
// The other marks are `passing`, and have to move at every step.
void spread_word(const Passages& passages, int64_t steps, uint64_t* held) {
  const int64_t size = passages.nodes;
  Front fresh(size), passing(size), next_fresh(size), next_passing(size);
  for (int64_t node = 0; node < size; ++node) passing.add(int32_t(node), held[node]);
  std::fill(held, held + size, 0);

  std::map<int64_t, std::vector<Parcel>> under_way;  // by the step in which they arrive
  const auto deliver = [&](const Parcel& parcel) {
    if (!parcel.is_held) return next_passing.add(parcel.node, parcel.marks);
    next_fresh.add(parcel.node, parcel.marks & ~held[parcel.node]);
    held[parcel.node] |= parcel.marks;
  };
  for (int64_t step = 0; step < steps; ++step) {
    const auto send = [&](int32_t node, bool is_held, uint64_t marks) {
      passages.each_exit(step, node, [&](int32_t next, int32_t delay) {
        if (!delay) return deliver({next, is_held, marks});
        if (marks & ~held[next]) under_way[step + delay].push_back({next, is_held, marks});
      });
    };
    for (int32_t node : passing) {
      const uint64_t marks = passing.marks[node] & ~held[node];
      if (passages.can_always_wait(node)) {
        held[node] |= marks;
        fresh.add(node, marks);
      } else {
        send(node, false, marks);
      }
    }
    if (passages.duration || fresh.count < size / 8) {
      for (int32_t node : fresh) send(node, true, fresh.marks[node]);
    } else {
      spread_in_order(passages, step, fresh, held, next_fresh);
    }
    const auto due = under_way.extract(step);
    if (due) std::for_each(due.mapped().begin(), due.mapped().end(), deliver);
    const bool is_steady = next_fresh.count == 0 && next_passing.equals(passing);
    if (passages.rows == 1 && is_steady && !due && under_way.empty()) break;
    fresh.replace_with(next_fresh);
    passing.replace_with(next_passing);
    if (!fresh.count && !passing.count && !under_way.empty()) step = under_way.begin()->first - 1;
  }
  for (int32_t node : passing) held[node] |= passing.marks[node];
}

}  // namespace

GSBOG_EXPORT int gsbog_spread(int64_t nodes, int64_t rows, const int64_t* ptr, const int32_t* head,
                              const bool* open, const int32_t* duration, int64_t steps,
                              int64_t words, uint64_t* marks, int64_t threads) {
  const Passages passages{nodes, rows, ptr, head, open, duration};
  const int64_t parts = std::clamp<int64_t>(words, 1, threads);
  return in_parallel(words, parts, [&](int64_t, int64_t begin, int64_t end) {
    for (int64_t word = begin; word < end; ++word) {
      spread_word(passages, steps, marks + word * nodes);
    }
  });
}
