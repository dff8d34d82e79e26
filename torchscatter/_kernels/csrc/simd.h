// Vectors as wide as the instruction set's, and functions that a compiler can vectorise.
#pragma once

#define INLINE [[gnu::always_inline]] inline
#define UNROLL _Pragma("GCC unroll 16")
#define PRAGMA(text) _Pragma(#text)
#define SIMD PRAGMA(omp simd)
#define SIMD_SUM(...) PRAGMA(omp simd reduction(+ : __VA_ARGS__))

template <class T, Index kBytes>
struct VectorOf {
  typedef T Type __attribute__((vector_size(kBytes)));
};
template <class T, Index kBytes = kVectorBytes>
using Vector = typename VectorOf<T, kBytes>::Type;
template <class T>
constexpr Index kLanes = kVectorBytes / sizeof(T);
template <class T>
constexpr T kEpsilon = std::numeric_limits<T>::epsilon();
constexpr double kInfinity = std::numeric_limits<double>::infinity();

template <class T>
INLINE Vector<T> load(const T* from) {
  Vector<T> vector;
  std::memcpy(&vector, from, sizeof vector);
  return vector;
}

template <class T>
INLINE void store(T* to, Vector<T> vector) {
  std::memcpy(to, &vector, sizeof vector);
}

template <class T, Index kBytes = kVectorBytes>
INLINE T sum_lanes(Vector<T, kBytes> vector) {
  if constexpr (kBytes == 2 * sizeof(T)) {
    return vector[0] + vector[1];
  } else {
    Vector<T, kBytes / 2> halves[2];
    std::memcpy(halves, &vector, sizeof vector);
    return sum_lanes<T, kBytes / 2>(halves[0] + halves[1]);
  }
}

template <class T>
INLINE T larger(T a, T b) {
  return a < b ? b : a;
}

template <class T>
INLINE T smaller(T a, T b) {
  return b < a ? b : a;
}

template <class To, class From>
INLINE To same_bits(From from) {
  To to;
  std::memcpy(&to, &from, sizeof to);
  return to;
}

template <class T>
struct Format {
  static constexpr bool kSingle = sizeof(T) == 4;
  using Bits = std::conditional_t<kSingle, std::uint32_t, std::uint64_t>;
  static constexpr int kFraction = kSingle ? 23 : 52, kBias = kSingle ? 127 : 1023;
  static constexpr T kLog2 = 0.693147180559945309417;
};

// 2^k exp(r) with a small r, whose series is short. It saturates where exp would overflow.
template <class T>
INLINE T exponential(T x) {
  using F = Format<T>;
  constexpr T kLimit = (F::kBias - 2) * F::kLog2, kLog2High = 0.693359375;
  constexpr T kLog2Low = -2.12194440054690582768e-4;
  constexpr T kRounder = T(3) * (typename F::Bits{1} << (F::kFraction - 1));
  x = smaller(larger(x, -kLimit), kLimit);
  const T shifted = x * (1 / F::kLog2) + kRounder, k = shifted - kRounder;
  const T r = x - k * kLog2High - k * kLog2Low;
  T series = 1;
  UNROLL
  for (int term = F::kSingle ? 7 : 13; term > 0; --term) {
    series = 1 + series * (r * (T(1) / term));
  }
  return series * same_bits<T>((same_bits<typename F::Bits>(shifted) + F::kBias) << F::kFraction);
}

// k log 2 + 2 atanh(s) with a small s. NaN and infinity give NaN.
template <class T>
INLINE T logarithm(T x) {
  using F = Format<T>;
  using Bits = typename F::Bits;
  const Bits centring = same_bits<Bits>(T(1)) - same_bits<Bits>(T(0.70710678118654752));
  const Bits exponent = (same_bits<Bits>(x) + centring) >> F::kFraction;
  const T fraction = same_bits<T>(same_bits<Bits>(x) - ((exponent - F::kBias) << F::kFraction));
  const T s = (fraction - 1) / (fraction + 1);
  T series = 0;
  UNROLL
  for (int term = F::kSingle ? 9 : 21; term > 0; term -= 2) {
    series = series * (s * s) + T(2) / term;
  }
  return (static_cast<std::int32_t>(exponent) - F::kBias) * F::kLog2 + s * series + 0 * x;
}
