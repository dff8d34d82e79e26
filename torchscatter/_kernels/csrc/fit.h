// The paper's estimator from rows to scale, as in _fit/robust.py and _fit/estimator.py.
#pragma once

#include "equation.h"
#include "median.h"

inline Policy policy_of(const Call& call) {
  return {call.number("tol"), call.integer("max_iter"), call.integer("itemsize") == 4 ? 6 : 20};
}

// The centred rows' lengths, and the estimator's terms that follow from them.
template <class T>
struct Sample {
  Sample(const Call& call, Index fit, const Tiling& tiling)
      : counted(tiling.counted<T>(call.of_fit<bool>("mask", fit))),
        active(tiling.padded()),
        squares(tiling.padded()),
        alpha(*call.of_fit<T>("alpha", fit)),
        softening(call.number("softening")),
        threshold(call.number("threshold")),
        chi_square(call.number("chi_square")),
        data_scale(call.number("data_scale")) {}

  // Whether the weight sees lengths, in a unit that follows the median one.
  bool finds_unit() const { return softening + threshold > 0 && data_scale == 0; }

  // The median is taken of the lengths, not of their squares.
  Buffer<T> radii(Index padded) const {
    Buffer<T> result(padded);
    SIMD
    for (Index i = 0; i < padded; ++i) result[i] = std::sqrt(squares[i]);
    return result;
  }

  Buffer<T> counted, active, squares;
  T alpha, softening, threshold;
  double chi_square, data_scale;
};

// Subtract the centre. Rows on it become zeros. False if a length strains T.
template <class T>
bool centre_rows(const Rows<T>& rows, const Centre<T>& centre, const T* location,
                 Sample<T>& sample) {
  constexpr T kMostSquare = sizeof(T) == 4 ? 1e15 : 1e120;  // so that any ratio of two is safe
  const Index length = rows.length;
  return 0 == rows.sum(1, [&](Index tile, Index first, double* strained) {
    T *squares = &sample.squares[first], *active = &sample.active[first], bad = 0;
    measure(rows[tile], rows, centre, location, squares, active);
    SIMD_SUM(bad)
    for (Index r = 0; r < length; ++r) {
      active[r] *= sample.counted[first + r];
      bad += (squares[r] < kMostSquare ? 0 : 1) + (squares[r] > 1 / kMostSquare ? 0 : active[r]);
      squares[r] *= active[r];
    }
    for (Index j = 0; j < rows.p; ++j) {
      T *line = rows[tile][j], anchor = centre.anchor[j], shift = centre.shift[j];
      SIMD
      for (Index r = 0; r < length; ++r) line[r] = (line[r] - anchor - shift) * active[r];
      std::fill(line + length, line + rows.stride, 0);
    }
    strained[0] += bad;
  })[0];
}

inline double squared_share(double share) { return std::pow(smaller(larger(share, 0.0), 1.0), 2); }

// The rules of _fit/ridge.py, which gives the constants.
inline double auto_ridge(const Call& call, double count, double p) {
  return larger(call.number("short_ridge") * squared_share(2 - count / p),
                call.number("least_ridge"));
}

inline double training_ridge(const Call& call, const Team& team, const Square& signs,
                             double count) {
  const double p = signs.p, from = call.number("ridge_from");
  double lack = 1;
  if (const Cholesky factor(team, signs); factor.exists) {
    const Square precision = factor.inverse(team);
    const double least = precision.trace() / overlap(precision, precision) * p / signs.trace();
    const double by_chance = std::pow(larger(1 - p / count, call.number("least_edge")), 2);
    if (std::isfinite(least))
      lack = (from - least / by_chance) / (from - call.number("ridge_full_at"));
  }
  return larger(call.number("full_ridge") * squared_share(lack), auto_ridge(call, count, p));
}

template <class T>
Status fit(const Call& call, const Team& team, Index k) {
  const Rows<T> rows(Tiling(call), team, call.of_fit<T>("packed", k));
  const Index p = rows.p, padded = rows.padded();
  Sample<T> sample(call, k, rows);
  rows.read(Strided<T>(call, "x", k), sample.counted.get());

  Centre<T> centre(p);
  if (const T* given = call.of_fit<T>("center", k)) std::copy_n(given, p, centre.anchor.get());
  if (call.integer("find_median")) {
    const Status status = find_median(rows, sample.counted.get(), policy_of(call), centre).status;
    if (status != kConverged) return status;
  }
  T* location = call.of_fit<T>("location", k);
  for (Index j = 0; j < p; ++j) location[j] = centre.location(j);
  if (!centre_rows(rows, centre, location, sample)) return kOutOfRange;
  const T* active = sample.active.get();
  const double count = rows.sum(1, [&](Index, Index first, double* sums) {
    sums[0] += total(active + first, rows.length);
  })[0];
  if (count < 2) return kSingular;

  double unit = sample.data_scale;
  if (sample.finds_unit()) {
    unit = Middle<T>(sample.radii(padded).get(), active, padded).value() /
           std::sqrt(sample.chi_square);
  }
  const Buffer<T> inverse_squares(padded);
  Equation<T> equation{active,
                       inverse_squares.get(),
                       Buffer<T>(padded),
                       Buffer<T>(padded),
                       Buffer<T>(padded),
                       1 - sample.alpha,
                       0,
                       call.number("given_ridge"),
                       true};
  const T kappa = call.number("kappa"), mass = kappa / count;
  const T softening = sample.softening * unit * unit, threshold = sample.threshold * unit * unit;
  rows.each([&](Index, Index first) {
    SIMD
    for (Index i = first; i < first + rows.length; ++i) {
      inverse_squares[i] = active[i] / (sample.squares[i] + (1 - active[i]));
      equation.mass[i] = mass * active[i];
      equation.offset[i] = (1 - active[i]) + sample.alpha + softening * inverse_squares[i];
      equation.cap[i] = threshold * inverse_squares[i];
    }
  });

  if (equation.ridge < 0 && !call.integer("training")) equation.ridge = auto_ridge(call, count, p);
  equation.find_ridge = [&](const Square& first) {  // Tyler's first step sums the directions
    if (softening + threshold == 0) return training_ridge(call, team, first, count);
    return training_ridge(call, team, rows.gram_by(inverse_squares.get()), count);
  };
  const Solution<T> solution = solve_equation(rows, equation, nullptr, policy_of(call));
  if (solution.outcome.status != kConverged) return solution.outcome.status;

  T* distances = solution.distances.get();
  SIMD
  for (Index i = 0; i < padded; ++i) distances[i] *= sample.squares[i];
  const double scale = Middle<T>(distances, active, padded).value() / sample.chi_square;
  if (!(scale > call.number("least_scale") && scale < call.number("most_scale")))
    return kOutOfRange;
  solution.scatter.write(call.of_fit<T>("scatter", k));
  *call.of_fit<T>("scale", k) = static_cast<T>(scale);
  *call.of_fit<T>("ridge", k) = static_cast<T>(solution.ridge);
  *call.of_fit<std::int64_t>("n_iter", k) = solution.outcome.n_iter;
  if (T* weights = call.of_fit<T>("weights", k)) {
    const T per_unit = 1 / (unit > 0 ? unit * unit : scale);
    SIMD
    for (Index i = 0; i < rows.n; ++i) {
      const T shrunk =
          (equation.slope * distances[i] + sample.alpha * sample.squares[i]) * per_unit;
      const T denominator = larger(shrunk + sample.softening, sample.threshold);
      weights[i] = denominator > 0 ? sample.counted[i] * kappa / denominator : 0;
    }
  }
  return kConverged;
}
