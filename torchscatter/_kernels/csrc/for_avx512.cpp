// The kernels for AVX-512. Nothing here runs unless the processor has it.
#include "call.h"

#ifdef __x86_64__
#ifdef __clang__
#pragma clang attribute push( \
    __attribute__((target("avx512f,avx512dq,avx512bw,avx512vl,avx2,fma"))), apply_to = function)
#else
#pragma GCC target("avx512f,avx512dq,avx512bw,avx512vl,avx2,fma,prefer-vector-width=512")
#endif

namespace torchscatter::avx512 {
constexpr Index kVectorBytes = 64, kRegisters = 32;
#include "routines.h"
}  // namespace torchscatter::avx512

#ifdef __clang__
#pragma clang attribute pop
#endif
#endif
