// Which origins can be at which nodes after some steps, as torch_gsbog/ops/spread.py describes it.
#include <algorithm>
#include <vector>

#include "cpu/parallel.h"

using namespace gsbog;

namespace {

struct Passages {
  int64_t nodes, rows;
  const int64_t* ptr;
  const int32_t* head;
  const bool* open;

  template <typename Visit>
  void each_exit(int64_t step, int32_t node, Visit visit) const {
    const bool* row = open + (rows > 1 ? step * ptr[nodes] : 0);
    for (int64_t slot = ptr[node]; slot < ptr[node + 1]; ++slot) {
      if (row[slot]) visit(head[slot]);
    }
  }

  bool can_always_wait(int32_t node) const {
    bool waits = false;
    if (rows == 1) each_exit(0, node, [&](int32_t next) { waits |= next == node; });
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

// A mark that has met a node where it can wait can be wherever it gets to at all later steps too.
// It is `held` there, and moves on only while `fresh`, as in a breadth-first search.
// The other marks are `passing`, and have to move at every step.
void spread_word(const Passages& passages, int64_t steps, uint64_t* held) {
  const int64_t size = passages.nodes;
  Front fresh(size), passing(size), next_fresh(size), next_passing(size);
  for (int64_t node = 0; node < size; ++node) passing.add(int32_t(node), held[node]);
  std::fill(held, held + size, 0);

  for (int64_t step = 0; step < steps; ++step) {
    for (int32_t node : passing) {
      const uint64_t marks = passing.marks[node] & ~held[node];
      if (passages.can_always_wait(node)) {
        held[node] |= marks;
        fresh.add(node, marks);
      } else {
        passages.each_exit(step, node, [&](int32_t next) { next_passing.add(next, marks); });
      }
    }
    for (int32_t node : fresh) {
      const uint64_t marks = fresh.marks[node];
      passages.each_exit(step, node, [&](int32_t next) {
        next_fresh.add(next, marks & ~held[next]);
        held[next] |= marks;
      });
    }
    if (passages.rows == 1 && next_fresh.count == 0 && next_passing.equals(passing)) break;
    fresh.replace_with(next_fresh);
    passing.replace_with(next_passing);
  }
  for (int32_t node : passing) held[node] |= passing.marks[node];
}

}  // namespace

GSBOG_EXPORT int gsbog_spread(int64_t nodes, int64_t rows, const int64_t* ptr, const int32_t* head,
                              const bool* open, int64_t steps, int64_t words, uint64_t* marks,
                              int64_t threads) {
  const Passages passages{nodes, rows, ptr, head, open};
  const int64_t parts = std::clamp<int64_t>(words, 1, threads);
  return in_parallel(words, parts, [&](int64_t, int64_t begin, int64_t end) {
    for (int64_t word = begin; word < end; ++word) {
      spread_word(passages, steps, marks + word * nodes);
    }
  });
}
