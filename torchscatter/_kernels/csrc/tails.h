// Weigh the kept rows as a multivariate t distribution does, as in _covariance/tails.py.
#pragma once

#include "rows.h"

template <class T>
class TailFit {
 public:
  TailFit(const Call& call, const Team& team, Index k)
      : call_(call),
        k_(k),
        rows_(Tiling(call), team),
        shares_(rows_.template pad<T>(call.of_fit<T>("mass", k), 0)),
        weights_(rows_.padded(), 1),
        distances_(rows_.padded()),
        mean_(rows_.p, 0),
        tail_index_(call.number("first_tail_index")) {}

  Status run() {
    rows_.read(Strided<T>(call_, "x", k_), shares_.get());
    const double mass = average([](Index) { return T(1); });
    if (!(mass > 0)) return kSingular;
    divide(shares_, mass);
    update_moments();
    for (Index j = 0; j < rows_.p; ++j) call_.of_fit<T>("variances", k_)[j] = covariance_[j][j];
    for (Index round = 0; round < call_.integer("rounds"); ++round) {
      if (!update_distances()) return kOutOfRange;
      rescale_distances();
      for (Index step = 0; step < call_.integer("tail_steps"); ++step) {
        update_weights();
        rescale_distances();
        update_tail_index();
      }
      update_weights();
      update_moments();
    }
    if (!(covariance_.trace() < std::numeric_limits<T>::max())) return kOutOfRange;
    std::copy_n(mean_.get(), rows_.p, call_.of_fit<T>("location", k_));
    covariance_.write(call_.of_fit<T>("scatter", k_));
    std::copy_n(weights_.get(), rows_.n, call_.of_fit<T>("weights", k_));
    *call_.of_fit<T>("noise", k_) = noise();
    return kConverged;
  }

 private:
  // The sum over the rows of each one's share times term(row).
  template <class Term>
  double average(Term term) const {
    return rows_.sum(1, [&](Index, Index first, double* sums) {
      T sum = 0;
      SIMD_SUM(sum)
      for (Index i = first; i < first + rows_.length; ++i) sum += shares_[i] * term(i);
      sums[0] += sum;
    })[0];
  }

  static double positive_or_one(double value) { return value > 0 ? value : 1; }

  void divide(const Buffer<T>& values, double divisor) const {
    const T factor = 1 / positive_or_one(divisor);
    rows_.each([&](Index, Index first) {
      SIMD
      for (Index i = first; i < first + rows_.length; ++i) values[i] *= factor;
    });
  }

  // Find the weighted mean, move the rows so that it is their origin, and find their covariance.
  void update_moments() {
    const Index p = rows_.p;
    const Index length = rows_.length;
    const Buffer<T> masses(rows_.padded());
    const auto shift = rows_.sum(p, [&](Index tile, Index first, double* sums) {
      SIMD
      for (Index i = first; i < first + length; ++i) masses[i] = shares_[i] * weights_[i];
      for (Index j = 0; j < p; ++j) sums[j] += dot(rows_[tile][j], &masses[first], length);
    });
    rows_.each([&](Index tile, Index) {
      for (Index j = 0; j < p; ++j) {
        T* line = rows_[tile][j];
        const T by = shift[j];
        SIMD
        for (Index r = 0; r < length; ++r) line[r] -= by;
      }
    });
    for (Index j = 0; j < p; ++j) mean_[j] += static_cast<T>(shift[j]);
    covariance_ = rows_.gram_by(masses.get());
    if (call_.integer("is_complex")) covariance_ = circular_part(covariance_);
  }

  // The covariance of complex rows together with the same rows times i.
  static Square circular_part(const Square& matrix) {
    return Square(matrix.p, [&matrix, half = matrix.p / 2](Index i, Index j) {
      const double turned = matrix[(i + half) % matrix.p][(j + half) % matrix.p];
      return (matrix[i][j] + ((i < half) == (j < half) ? turned : -turned)) / 2;
    });
  }

  // Measure with the shrunk correlation of the continuous columns. False if it has no factor.
  bool update_distances() {
    const Index p = rows_.p;
    const bool* continuous = call_.of_fit<bool>("continuous", k_);
    const double ridge = *call_.of_fit<T>("ridge", k_);
    const Buffer<double> units(p);
    for (Index j = 0; j < p; ++j) {
      const double variance = covariance_[j][j];
      units[j] = continuous[j] && variance > 0 ? 1 / std::sqrt(variance) : 0;
    }
    const Square correlation(
        p, [&](Index i, Index j) { return covariance_[i][j] * units[i] * units[j]; });
    Square metric = correlation.template as<double>();
    metric.scale_and_shift(1 - ridge, ridge);
    const Cholesky factor(rows_.team, metric);
    if (!factor.exists) return false;

    const Square lower = factor.template whitener<double>();
    const Square white = sandwich(rows_.team, lower.factors(Factors<double>::kLower), correlation);
    dimension_ = larger(std::pow(white.trace(), 2) / positive_or_one(overlap(white, white)), 1.0);
    const Matrix<T> whitener(p, [&](Index i, Index j) { return lower[i][j] * units[j]; });
    rows_.each(
        [&](Index tile, Index first) { rows_.squared_norms(tile, whitener, &distances_[first]); });
    return true;
  }

  void rescale_distances() const {
    divide(distances_, average([&](Index i) { return weights_[i] * distances_[i]; }));
  }

  void update_weights() const {
    const T steepness = tail_index_ * dimension_;
    divide(weights_,
           average([&](Index i) { return weights_[i] = 1 / (1 + steepness * distances_[i]); }));
  }

  void update_tail_index() {
    const T steepness = tail_index_ * dimension_;
    const double observed = average([&](Index i) {
      const T residual = (distances_[i] - 1) / (1 + steepness * distances_[i]);
      return residual * residual;
    });
    const double expected = 2 / (dimension_ * (1 + tail_index_ * (dimension_ + 2)));
    const double step = (observed / expected - 1) * (tail_index_ + 1 / (dimension_ + 6));
    tail_index_ = smaller(larger(tail_index_ + step, 0.0), 1.0);
  }

  double noise() const {
    const T plain = positive_or_one(average([&](Index i) { return distances_[i]; }));
    const T weighted =
        positive_or_one(average([&](Index i) { return weights_[i] * distances_[i]; }));
    return 2 * average([&](Index i) {
             const T difference = distances_[i] * (1 / plain - weights_[i] / weighted);
             return shares_[i] * difference * difference;
           });
  }

  const Call& call_;
  Index k_;
  Rows<T> rows_;
  Buffer<T> shares_;   // The user's weights, which sum to 1.
  Buffer<T> weights_;  // Those of the t distribution, whose mean is 1.
  Buffer<T> distances_;
  Buffer<double> mean_;
  Square covariance_;
  double tail_index_;  // One over the degrees of freedom.
  double dimension_ = 1;
};

template <class T>
Status fit_tails(const Call& call, const Team& team, Index k) {
  return TailFit<T>(call, team, k).run();
}
