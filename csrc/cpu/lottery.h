// The ticket bounds of the nodes that are occupied at one step.
#pragma once

#include <cstring>
#if defined(__SSE2__)
#include <emmintrin.h>
#endif

#include "cpu/step_law.h"
#include "random.h"

namespace gsbog {

class Lottery {
 public:
  Lottery(const Walk& walk, const Potential& potential) : walk_(walk), law_(walk, potential) {}

  // Gives each of the nodes a row, in their order.
  GSBOG_INLINE void build(int64_t step, const std::vector<int32_t>& nodes) {
    law_.begin(step, nodes);
    rows_.resize(std::max(rows_.size(), nodes.size() + kBlock));
    spilled_.clear();
    for (size_t first = 0; first < nodes.size(); first += kBlock) {
      const auto block = block_of(nodes, first);
      find_bounds(law_.weigh<false>(block).probability);
      for (int j = 0; j < kBlock; ++j) fill(rows_[first + j], block[j], j);
    }
  }

  // Moves particles from the nodes `here`, whose rows are `row_of`, and marks where they get to.
  template <typename Node>
  GSBOG_INLINE void draw(const Node* here, const int32_t* row_of, const int32_t* tickets,
                         int64_t count, Node* there, bool* reached) const {
    const Row* const rows = rows_.data();
#pragma GCC unroll 4
    for (int64_t i = 0; i < count; ++i) {
      const Row& row = rows[row_of[here[i]]];
      const char* picked = reinterpret_cast<const char*>(row.heads) + bytes_passed(row, tickets[i]);
      int32_t head = *reinterpret_cast<const int32_t*>(picked);
      if (__builtin_expect(head == kLong, 0)) head = draw_long(row, tickets[i]);
      there[i] = Node(head);
      reached[head] = true;
    }
  }

  // The position, among a node's moves, of the one that a ticket picks.
  GSBOG_INLINE int64_t position(int32_t place, int32_t ticket) const {
    const Row& row = rows_[place];
    if (row.heads[0] == kLong) return search(spill_of(row), ticket);
    return bytes_passed(row, ticket) / sizeof(int32_t);
  }

 private:
  static constexpr int kShort = 8;
  static constexpr int32_t kLong = -1;

  // All that a draw needs, in one cache line. A node with more moves than fit has the head `kLong`
  // for every ticket, and its true bounds in `spilled_`.
  struct alignas(64) Row {
    int32_t bounds[kShort], heads[kShort];
  };

  // What a long row keeps behind its one head.
  struct Spill {
    int64_t first_bound, first_slot, degree;
  };

  // The size of the bounds that a ticket passes, which is also the offset of its head.
  static GSBOG_INLINE uint64_t bytes_passed(const Row& row, int32_t ticket) {
#if defined(__SSE2__)
    const __m128i* halves = reinterpret_cast<const __m128i*>(row.bounds);
    const __m128i drawn = _mm_set1_epi32(ticket);
    const __m128i above =
        _mm_packs_epi32(_mm_cmpgt_epi32(halves[0], drawn), _mm_cmpgt_epi32(halves[1], drawn));
    return 2 * uint64_t(__builtin_ctzll(unsigned(_mm_movemask_epi8(above))));
#else
    int32_t passed = 0;
    for (int32_t bound : row.bounds) passed += bound <= ticket;
    return passed * sizeof(int32_t);
#endif
  }

  GSBOG_INLINE void find_bounds(const std::vector<Block>& probability) {
    bounds_.resize(std::max(probability.size(), size_t(kShort)));
    Block cumulative{};
    for (size_t i = 0; i < probability.size(); ++i) {
      const Block& block = probability[i];
      int32_t* bounds = bounds_[i].data();
      GSBOG_ACROSS_BLOCK(j) bounds[j] = ticket_bound(cumulative.at[j] += block.at[j]);
    }
  }

  GSBOG_INLINE void fill(Row& row, int32_t node, int j) {
    const int64_t first_slot = walk_.ptr[node], degree = walk_.degree(node);
    if (degree > kShort) {
      const Spill spill{int64_t(spilled_.size()), first_slot, degree};
      spilled_.resize(spill.first_bound + degree);
      for (int64_t i = 0; i < degree; ++i) spilled_[spill.first_bound + i] = bounds_[i][j];
      std::fill_n(row.bounds, kShort, kTickets);
      row.heads[0] = kLong;
      std::memcpy(row.heads + 1, &spill, sizeof(spill));
      return;
    }
    for (int i = 0; i < kShort; ++i) row.bounds[i] = i < degree - 1 ? bounds_[i][j] : kTickets;
    if (first_slot + kShort <= walk_.slots) {
      std::memcpy(row.heads, walk_.head + first_slot, sizeof(row.heads));
    } else {
      std::copy_n(walk_.head + first_slot, degree, row.heads);
    }
  }

  static GSBOG_INLINE Spill spill_of(const Row& row) {
    Spill spill;
    std::memcpy(&spill, row.heads + 1, sizeof(spill));
    return spill;
  }

  GSBOG_INLINE int64_t search(const Spill& spill, int32_t ticket) const {
    const int32_t* bounds = spilled_.data() + spill.first_bound;
    int64_t passed = 0;
    for (int64_t left = spill.degree; left > 1; left -= left / 2) {
      passed += (left / 2) & -int64_t(bounds[passed + left / 2 - 1] <= ticket);
    }
    return passed;
  }

  __attribute__((noinline)) int32_t draw_long(const Row& row, int32_t ticket) const {
    const Spill spill = spill_of(row);
    return walk_.head[spill.first_slot + search(spill, ticket)];
  }

  const Walk walk_;
  StepLaw law_;
  std::vector<Row> rows_;
  std::vector<std::array<int32_t, kBlock>> bounds_;  // of the block at hand, by move
  std::vector<int32_t> spilled_;
};

}  // namespace gsbog
