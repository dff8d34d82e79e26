// The typical value of the rows' squared lengths, as in _fit/scale.py and _solve/smooth_median.py.
#pragma once

#include "loop.h"
#include "middle.h"
#include "rows.h"

// How the logarithm of a typical value follows that of each value, and each row's weight.
template <class T>
struct Sensitivity {
  Buffer<T> to_values;
  Buffer<T> to_weights;
};

// The median of one value a row, or its smooth form if the width is positive.
template <class T>
class Typical {
 public:
  // The rows give only their tiling and their threads. The values must be finite.
  Typical(const Rows<T>& rows, const T* values, const T* mass, bool weighted, double width)
      : rows_(rows), values_(values), mass_(mass), weighted_(weighted), width_(width) {}

  // NaN if it does not converge.
  double find(double tol) const {
    const Middle<T> middle(values_, mass_, rows_.padded(), weighted_);
    if (width_ == 0) return middle.value();
    return smooth(std::sqrt(double{middle.low}) * std::sqrt(double{middle.high}), tol);
  }

  Sensitivity<T> sensitivity(double typical) const {
    const Index padded = rows_.padded();
    const T per_typical = 1 / typical;
    Buffer<T> to_weights = weighted_ ? Buffer<T>(padded, 0) : Buffer<T>();
    if (width_ == 0) {
      Buffer<T> shares =
          Middle<T>(values_, mass_, padded, weighted_).shares(values_, mass_, padded);
      SIMD
      for (Index i = 0; i < padded; ++i) shares[i] *= values_[i] * per_typical;
      return {std::move(shares), std::move(to_weights)};
    }
    Buffer<T> shares(padded);
    const T per_slope = 1 / sums_at(typical)[1];
    rows_.each([&](Index, Index first) {
      SIMD
      for (Index i = first; i < first + rows_.length; ++i) {
        shares[i] = mass_[i] * psi(values_[i] * per_typical).slope * per_slope;
      }
      if (!weighted_) return;
      SIMD
      for (Index i = first; i < first + rows_.length; ++i) {
        to_weights[i] = mass_[i] > 0 ? psi(values_[i] * per_typical).value * per_slope : 0;
      }
    });
    return {std::move(shares), std::move(to_weights)};
  }

 private:
  struct Psi {
    T value;
    T slope;  // The slope is in the logarithm of the ratio.
  };

  INLINE Psi psi(T ratio) const {
    constexpr T kMostRatio = sizeof(T) == 4 ? 1e15 : 1e120;  // It keeps the square finite.
    const T q = smaller(ratio, kMostRatio);
    const T softness = width_ * width_;
    const T inverse = 1 / std::sqrt((q - 1) * (q - 1) + softness * q);
    return {(q - 1) * inverse, softness / 2 * (q * inverse) * ((q + 1) * inverse) * inverse};
  }

  // The sums of psi and of its slope.
  Buffer<double> sums_at(double typical) const {
    const T per_typical = 1 / typical;
    return rows_.sum(2, [&](Index, Index first, double* sums) {
      T excess = 0;
      T slope = 0;
      SIMD_SUM(excess, slope)
      for (Index i = first; i < first + rows_.length; ++i) {
        const Psi own = psi(values_[i] * per_typical);
        excess += mass_[i] * own.value;
        slope += mass_[i] * own.slope;
      }
      sums[0] += excess;
      sums[1] += slope;
    });
  }

  // Newton's method in the logarithm, which bisects where a step would leave the root's bracket.
  double smooth(double start, double tol) const {
    constexpr int kMostSteps = 100;
    double root = 0;
    double low = -kInfinity;
    double high = kInfinity;
    for (int step = 0; step < kMostSteps; ++step) {
      const auto sums = sums_at(start * std::exp(root));
      double move = smaller(larger(sums[0] / sums[1], -1.0), 1.0);
      if (move > 0) low = root;
      if (move < 0) high = root;
      if (std::abs(move) >= high - low) move = std::copysign((high - low) / 2, move);
      root += move;
      if (!(std::abs(move) > tol)) return start * std::exp(root);
    }
    return std::nan("");
  }

  const Rows<T>& rows_;
  const T* values_;
  const T* mass_;
  bool weighted_;
  T width_;
};

// What few_rows_scale of _fit/scale.py multiplies the scale by, for a scatter of trace p.
inline double few_rows_factor(const Team& team, const Square& scatter, double ridge, double rows,
                              double centre_rows) {
  const double p = scatter.p;
  constexpr double kAllRidge = 0.999;  // From here on the rows have no say in the shape.
  if (rows >= 2 * p || ridge >= kAllRidge) return 1;
  const double inverse_trace = total(Cholesky(team, scatter).precisions().get(), scatter.p);
  const double share = larger((1 - ridge * inverse_trace / p) / (1 - ridge), 1 / p);
  return (1 + centre_rows * (1 - share) / larger(rows - centre_rows, 1.0)) / share;
}
