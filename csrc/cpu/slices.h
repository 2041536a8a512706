// A tile's moves, laid out so that four nodes of about one degree are multiplied together: the
// sliced ELLPACK of Kreutzer, Hager, Wellein, Fehske and Bishop (2014).
#pragma once

#include "cpu/buffer.h"
#include "cpu/tile.h"

namespace gsbog {

constexpr int kSlice = 4;

// Move i of node j is entry `begin + i * kSlice + j`. Padding repeats a move with no weight, and
// a tile's last node fills its last slice.
struct alignas(64) Slice {
  int32_t node[kSlice], earliest[kSlice], latest[kSlice];
  int64_t begin, end;
};

class SlicedWalk {
 public:
  static constexpr int64_t kPerTile = Tile::kSize / kSlice, kAhead = 32;

  SlicedWalk(const Walk& walk, const Sweep& sweep, const Tiling& tiling)
      : walk_(walk), slices_(make_buffer<Slice>(tiling.size() * kPerTile)) {
    int64_t size = 0;
    for (int64_t index = 0; index < tiling.size(); ++index) {
      const Tile& tile = tiling[index];
      for (int64_t i = 0; i < count(tile); ++i) {
        Slice& slice = of(tile)[i];
        for (int j = 0; j < kSlice; ++j) {
          const int32_t node = slice.node[j] = tile.node(std::min(i * kSlice + j, tile.size() - 1));
          slice.earliest[j] = sweep.earliest[node], slice.latest[j] = sweep.latest[node];
        }
        slice.begin = size;
        slice.end = size += kSlice * walk.degree(slice.node[kSlice - 1]);
      }
    }
    weight = make_buffer<double>(size);
    cell = make_buffer<uint32_t>(size + kAhead);
    std::fill_n(cell.get(), size + kAhead, 0);
    if (walk.duration) offset_ = make_buffer<uint32_t>(size);
  }

  Slice* of(const Tile& tile) const { return &slices_[tile.first / kSlice]; }
  static int64_t count(const Tile& tile) { return (tile.size() + kSlice - 1) / kSlice; }
  int64_t begin(const Tile& tile) const { return of(tile)->begin; }
  int64_t end(const Tile& tile) const { return of(tile)[count(tile) - 1].end; }

  // Calls `visit(entry, slot, is_padding)`.
  template <typename Visit>
  GSBOG_INLINE void each_entry(const Tile& tile, Visit visit) const {
    for (const Slice* slice = of(tile); slice < of(tile) + count(tile); ++slice) {
      int64_t slot[kSlice], last[kSlice];
      for (int j = 0; j < kSlice; ++j) {
        slot[j] = walk_.ptr[slice->node[j]], last[j] = walk_.ptr[slice->node[j] + 1] - 1;
      }
      for (int64_t entry = slice->begin; entry < slice->end; entry += kSlice) {
        for (int j = 0; j < kSlice; ++j) {
          visit(entry + j, std::min(slot[j], last[j]), slot[j] > last[j]);
          ++slot[j];
        }
      }
    }
  }

  // Once for each tile, before its first step.
  GSBOG_INLINE void link(const Tile& tile) const {
    const int32_t *head = walk_.head, *duration = walk_.duration;
    uint32_t* out = duration ? offset_.get() : cell.get();
    const int64_t nodes = walk_.nodes;
    each_entry(tile, [&](int64_t entry, int64_t slot, bool) {
      out[entry] = uint32_t(head[slot] + (duration ? duration[slot] * nodes : 0));
    });
  }

  // Makes `cell` say where the tile's moves end, counted from the level that it returns.
  GSBOG_INLINE const double* aim(const SweepStep& step, const Tile& tile) const {
    if (!step.duration) return step.next;
    const uint32_t here = uint32_t(step.row * step.nodes), ring = uint32_t(step.depth * step.nodes);
    const uint32_t* offset = offset_.get();
    uint32_t* out = cell.get();
    for (int64_t i = begin(tile), last = end(tile); i < last; ++i) {
      out[i] = std::min(here + offset[i], here + offset[i] - ring);
    }
    return step.arrival - step.row * step.nodes * step.columns;
  }

  Buffer<double> weight;
  Buffer<uint32_t> cell;

 private:
  const Walk walk_;
  Buffer<Slice> slices_;
  Buffer<uint32_t> offset_;
};

}  // namespace gsbog
