// Quantiles of the F distribution, which the torch route takes from SciPy.
#pragma once

#include "simd.h"

// The continued fraction of the incomplete beta function (DLMF 8.17.22), by Lentz's method.
// It converges quickly for x below (a + 1) / (a + b + 2).
inline double beta_fraction(double a, double b, double x) {
  constexpr int kMostTerms = 100000;
  constexpr double kTiny = 1e-300;  // It stands in for a zero that would be divided by.
  double value = 1;
  double numerators = 1;    // The ratio of the last two numerators.
  double denominators = 0;  // The inverse ratio of the last two denominators.
  for (int k = 1; k < kMostTerms; ++k) {
    const double m = k / 2;
    const double top = k % 2 ? -(a + m) * (a + b + m) : m * (b - m);
    const double term = top * x / ((a + k - 1) * (a + k));
    denominators = 1 + term * denominators;
    denominators = 1 / (denominators == 0 ? kTiny : denominators);
    numerators = 1 + term / numerators;
    if (numerators == 0) numerators = kTiny;
    const double change = numerators * denominators;
    value *= change;
    if (std::abs(change - 1) < 4 * kEpsilon<double>) break;
  }
  return 1 / value;
}

// An F variate is (b / a) exp(z), where z is the logit of a Beta(a, b) variate. The density of z is
// log-concave, so Newton's method on its distribution function converges from the mode.
inline double f_quantile(double numerator_df, double denominator_df, double level) {
  constexpr int kMostSteps = 100;
  constexpr double kTolerance = 1e-9;  // The step after one this short is lost in rounding.
  const double a = numerator_df / 2;
  const double b = denominator_df / 2;
  const double log_beta = std::lgamma(a) + std::lgamma(b) - std::lgamma(a + b);
  double z = std::log(a / b);
  for (int k = 0; k < kMostSteps; ++k) {
    const double log_x = -std::log1p(std::exp(-z));
    const double log_rest = -std::log1p(std::exp(z));
    const double x = std::exp(log_x);
    const double density = std::exp(a * log_x + b * log_rest - log_beta);
    const double below = x < (a + 1) / (a + b + 2)
                             ? density * beta_fraction(a, b, x) / a
                             : 1 - density * beta_fraction(b, a, std::exp(log_rest)) / b;
    const double step = (level - below) / density;
    z += step;
    if (std::abs(step) < kTolerance) break;
  }
  return b / a * std::exp(z);
}
