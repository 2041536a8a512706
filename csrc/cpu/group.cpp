// A stable counting sort of moves by the node that they leave.
#include <algorithm>
#include <numeric>

#include "common.h"

using namespace gsbog;

// `ptr` has two entries more than there are nodes, and its last is left over.
GSBOG_EXPORT int gsbog_group(const int64_t* tail, int64_t moves, int64_t nodes, int64_t* ptr,
                             int64_t* order, int64_t) {
  std::fill_n(ptr, nodes + 2, 0);
  for (int64_t move = 0; move < moves; ++move) {
    if (tail[move] < 0 || tail[move] >= nodes) return kFailed;
    ++ptr[tail[move] + 2];
  }
  std::partial_sum(ptr, ptr + nodes + 2, ptr);
  for (int64_t move = 0; move < moves; ++move) order[ptr[tail[move] + 1]++] = move;
  return kOk;
}
