// The rules of _fit/ridge.py, which gives the constants.
#pragma once

#include "matrix.h"

inline double squared_share(double share) { return std::pow(smaller(larger(share, 0.0), 1.0), 2); }

inline double auto_ridge(const Call& call, double count, double p) {
  return larger(call.number("short_ridge") * squared_share(2 - count / p),
                call.number("least_ridge"));
}

// The derivative of auto_ridge in the count.
inline double auto_ridge_slope(const Call& call, double count, double p) {
  const bool on_ramp = count >= p && auto_ridge(call, count, p) > call.number("least_ridge");
  return on_ramp ? -2 * call.number("short_ridge") * (2 - count / p) / p : 0;
}

// The sum of the signs may have any trace.
inline double training_ridge(const Call& call, const Team& team, const Square& signs,
                             double count) {
  const double p = signs.p;
  const double mean = signs.trace() / p;
  const double from = call.number("ridge_from");
  const double full_at = call.number("ridge_full_at");
  const auto weakness = [=](double variance) {
    return squared_share((from - variance) / (from - full_at));
  };
  // The layer gives a dead feature a variance of its own, so it calls for no ridge on the others.
  Square filled = signs.as<double>();
  filled.scale_and_shift(1 / mean, 0);
  for (Index j = 0; j < signs.p; ++j) filled[j][j] += weakness(filled[j][j]);

  double lack = 1;
  if (const Cholesky factor(team, filled); factor.exists) {
    const Square precision = factor.inverse(team);
    const double least = precision.trace() / overlap(precision, precision);
    const double by_chance = std::pow(larger(1 - p / count, call.number("least_edge")), 2);
    if (std::isfinite(least)) lack = weakness(least / by_chance);
  }
  return larger(call.number("full_ridge") * lack, auto_ridge(call, count, p));
}
