// The whitener of a scatter and its gradient, as in _math/roots.py.
#pragma once

#include "matrix.h"

// ZCA comes from the eigenvectors Q and eigenvalues s^2 that torch has found: R = Q s^-1 Q'.
// Without them, R is upper triangular.
class Root {
 public:
  template <class T>
  Root(const Team& team, Index p, const T* scatter, const double* values, const double* vectors)
      : team_(team), p_(p), deviations_(values ? p : 0) {
    if (!values) {
      const Cholesky factor(team, Square::from(scatter, p));
      exists = factor.exists;
      matrix = transpose(factor.whitener<double>());
      return;
    }
    exists = values[0] * kEighRange > values[p - 1];
    for (Index j = 0; j < p; ++j) deviations_[j] = std::sqrt(values[j]);
    axes_ = Square::from(vectors, p);
    const Square shrunk(p, [&](Index i, Index j) { return axes_[i][j] / deviations_[i]; });
    matrix = product(team, axes_.transposed(), shrunk);
  }

  // The gradient of the scatter, from that of R.
  Square pull(const Square& g) const {
    if (!axes_.p) {
      const Square moment = product(team_, matrix.transposed(Factors<double>::kLower), g);
      const Square mirrored(
          p_, [&](Index i, Index j) { return -moment[smaller(i, j)][larger(i, j)] / 2; });
      return sandwich(team_, matrix.factors(Factors<double>::kUpper), mirrored);
    }
    const Square turned = sandwich(team_, axes_.factors(), g);
    const double* s = deviations_.get();
    const Square divided(
        p_, [&](Index i, Index j) { return -turned[i][j] / (s[i] * s[j] * (s[i] + s[j])); });
    return sandwich(team_, axes_.transposed(), divided);
  }

  bool exists;
  Square matrix;

 private:
  static constexpr double kEighRange = 1e8;  // beyond it, small eigenvalues have lost their digits
  const Team& team_;
  Index p_;
  Buffer<double> deviations_;
  Square axes_;  // Q'
};
