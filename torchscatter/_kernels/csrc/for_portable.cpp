// The kernels for the vectors that every 64-bit processor has: SSE2, or NEON on ARM.
#include "call.h"

namespace torchscatter::portable {
constexpr Index kVectorBytes = 16, kRegisters = 16;
#include "routines.h"
}  // namespace torchscatter::portable
