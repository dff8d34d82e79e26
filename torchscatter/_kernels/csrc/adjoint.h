// The linear system of _solve/adjoint.py, in units in which the diagonal of K is 1:
//
//     v = rhs + gain * (K v + spread * collect(v)),    K_ij = (left_i' right_j)^2
#pragma once

#include "equation.h"

template <class T>
struct Adjoint {
  Buffer<T> rhs, gain, spread;
};

// Leaves v in rhs. One that is not finite is out of range.
// collect(v, pooled) is also given the sum of v_i right_i right_i'.
template <class T, class Collect>
Outcome solve_adjoint(const Rows<T>& left, const Rows<T>& right, const Adjoint<T>& system,
                      Collect collect, Policy policy) {
  const Index length = left.length, padded = left.padded();
  T *rhs = system.rhs.get(), *gain = system.gain.get();
  double squares = 0;
  SIMD_SUM(squares)
  for (Index i = 0; i < padded; ++i) squares += double{rhs[i]} * rhs[i];
  const double size = std::sqrt(squares);
  if (std::all_of(rhs, rhs + padded, [](T value) { return value == 0; })) return {kConverged, 0, 0};
  if (!(size > 1e-140 && size < 1e140)) return {kOutOfRange, kInfinity, 0};

  // The diagonal is moved to the left-hand side and divided out.
  const Buffer<T> stretch(padded), state(padded);
  SIMD
  for (Index i = 0; i < padded; ++i) {
    stretch[i] = 1 / (1 - smaller<T>(larger<T>(gain[i], 0), kMostLeverage));
    rhs[i] = static_cast<T>(rhs[i] * (1 / size));
    state[i] = rhs[i] * stretch[i];
  }
  const auto step = [&](const T* v, T* image, bool) {
    const Square sum = right.gram_by(v);
    const Matrix<T> pooled = folded<T>(sum);
    const T collected = collect(v, sum);
    left.each([&](Index tile, Index first) {
      left.quadratic(tile, pooled, image + first);
      SIMD
      for (Index i = first; i < first + length; ++i) {
        const T plain = rhs[i] + gain[i] * (image[i] + system.spread[i] * collected);
        image[i] = v[i] + stretch[i] * (plain - v[i]);
      }
    });
    return Step{};
  };
  const Outcome outcome = iterate(left.team, left.tiles, length, state.get(), policy, 1, step);
  SIMD
  for (Index i = 0; i < padded; ++i) rhs[i] = static_cast<T>(state[i] * size);
  return outcome;
}
