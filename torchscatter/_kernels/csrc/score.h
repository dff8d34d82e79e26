// The squared distances of packed, centred rows, as in _fit/transform.py; and the gradient.
#pragma once

#include "rows.h"

// The lower triangular W with W (scale * scatter) W' = I. It is empty if there is none.
template <class T>
Square whitener_of_fit(const Call& call, const Team& team, Index k, Index p) {
  const Cholesky factor(team, Square::from(call.of_fit<T>("scatter", k), p));
  if (!factor.exists) return Square();
  Square whitener = factor.template whitener<double>();
  whitener.scale_and_shift(1 / std::sqrt(double{*call.of_fit<T>("scale", k)}), 0);
  return whitener;
}

template <class T>
Status score(const Call& call, const Team& team, Index k) {
  const Rows<T> rows(Tiling(call), team, call.of_fit<T>("packed", k));
  const Matrix<T> whitener = whitener_of_fit<T>(call, team, k, rows.p).template as<T>();
  if (whitener.p == 0) return kSingular;
  const Buffer<T> scores(rows.padded());
  const double sum = rows.sum(1, [&](Index tile, Index first, double* sum) {
    rows.squared_norms(tile, whitener, &scores[first]);
    *sum += total(&scores[first], rows.length);
  })[0];
  std::copy_n(scores.get(), rows.n, call.of_fit<T>("scores", k));
  // The torch route makes larger scores saturate.
  return sum < std::numeric_limits<T>::max() / 4 ? kConverged : kOutOfRange;
}

// For whitened rows w_i = W c_i whose scores have the gradients g_i, and M = sum_i g_i w_i w_i',
// the gradient of c_i is 2 g_i W' w_i, and that of the covariance is -W' M W.
template <class T>
Status score_backward(const Call& call, const Team& team, Index k) {
  const Rows<T> rows(Tiling(call), team, call.of_fit<T>("packed", k));
  const Rows<T> g_rows(rows, team, call.of_fit<T>("g_packed", k));
  const Index p = rows.p;
  const Index length = rows.length;
  const Square exact = whitener_of_fit<T>(call, team, k, p);
  if (exact.p == 0) return kSingular;
  const Matrix<T> whitener = exact.template as<T>();
  const Buffer<T> g_scores = rows.template pad<T>(call.of_fit<T>("g_scores", k), 0);
  const auto lower = rows.sum(p * p, [&](Index tile, Index first, double* sums) {
    const Scratch<T> white(rows);
    const T* g = &g_scores[first];
    multiply_into<T>(whitener.factors(Factors<T>::kLower), rows[tile], length, white);
    add_cross<T>(white, white, g, p, length, {sums, p});
    for (Index j = 0; j < p; ++j) {
      T* line = white[j];
      SIMD
      for (Index r = 0; r < length; ++r) line[r] *= 2 * g[r];
      std::fill(g_rows[tile][j] + length, g_rows[tile][j] + rows.stride, 0);
    }
    multiply_into<T>(whitener.transposed(Factors<T>::kUpper), white, length, g_rows[tile]);
  });
  const Square moment(
      p, [at = lower.get(), p](Index i, Index j) { return at[larger(i, j) * p + smaller(i, j)]; });
  const double scale = *call.of_fit<T>("scale", k);
  Square g_scatter = sandwich(team, exact.transposed(Factors<double>::kUpper), moment);
  g_scatter.scale_and_shift(-scale, 0);
  g_scatter.write(call.of_fit<T>("g_scatter", k));
  *call.of_fit<T>("g_scale", k) = -moment.trace() / scale;
  return kConverged;
}
