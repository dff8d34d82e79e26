// The kernels for AVX2. Nothing here runs unless the processor has it.
#include "call.h"

#ifdef __x86_64__
#ifdef __clang__
#pragma clang attribute push(__attribute__((target("avx2,fma"))), apply_to = function)
#else
#pragma GCC target("avx2,fma")
#endif

namespace torchscatter::avx2 {
constexpr Index kVectorBytes = 32, kRegisters = 16;
#include "routines.h"
}  // namespace torchscatter::avx2

#ifdef __clang__
#pragma clang attribute pop
#endif
#endif
