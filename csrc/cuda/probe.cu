// Whether this binary runs on the current device, and CUDA's words for a launch that failed.
#include "cuda/launch.h"

namespace gsbog {

GSBOG_EXPORT int gsbog_probe(Stream stream) {
  return launch(1, stream, [] GSBOG_BODY(int64_t) {});
}

#if defined(__CUDACC__)
GSBOG_EXPORT const char* gsbog_error_string(int status) {
  return cudaGetErrorString(static_cast<cudaError_t>(-status));
}
#endif

}  // namespace gsbog
