// The paper's estimator from rows to scale, as in _fit/robust.py and _fit/estimator.py.
#pragma once

#include "equation.h"
#include "median.h"
#include "ridge.h"
#include "row_weights.h"
#include "scale.h"

inline Policy policy_of(const Call& call) {
  return {call.number("tol"), call.integer("max_iter"), call.integer("itemsize") == 4 ? 6 : 20};
}

// The centred rows' lengths, and the estimator's terms that follow from them.
template <class T>
class Sample {
 public:
  Sample(const Call& call, Index fit, const Rows<T>& rows)
      : weights(call, fit, rows),
        active(rows.padded()),
        squares(rows.padded()),
        alpha(*call.of_fit<T>("alpha", fit)),
        softening(call.number("softening")),
        threshold(call.number("threshold")),
        gaussian_square(call.number("gaussian_square")),
        call_(call),
        rows_(rows) {}

  // Call this once the active rows are known.
  void weigh_active_rows() {
    if (weights.given()) {
      mass_ = Buffer<T>(rows_.padded());
      const T* relative = weights.relative();
      SIMD
      for (Index i = 0; i < rows_.padded(); ++i) mass_[i] = relative[i] * active[i];
    }
    size = size_of(rows_, mass());
  }

  // The weights of the active rows.
  const T* mass() const { return weights.given() ? mass_.get() : active.get(); }

  Typical<T> typical(const T* values) const {
    return {rows_, values, mass(), weights.given(), call_.number("smooth_width")};
  }

  // Whether the weight function sees lengths, in a unit that follows the typical one.
  bool finds_unit() const { return softening + threshold > 0 && call_.number("data_scale") == 0; }

  // The unit of the lengths that the weight function sees, or 0 if it needs none. If asked, also
  // how the square of a unit that was found follows the squared lengths and the weights.
  double unit(Sensitivity<T>* sensitivity = nullptr) const {
    if (!finds_unit()) return call_.number("data_scale");
    // The plain median is taken of the lengths, and the smooth one of their squares.
    const bool smooth = call_.number("smooth_width") > 0;
    const Buffer<T> radii(smooth ? 0 : rows_.padded());
    if (!smooth) {
      SIMD
      for (Index i = 0; i < rows_.padded(); ++i) radii[i] = std::sqrt(squares[i]);
    }
    const Typical<T> middle = typical(smooth ? squares.get() : radii.get());
    const double value = middle.find(call_.number("tol"));
    if (sensitivity) *sensitivity = middle.sensitivity(value);
    return (smooth ? std::sqrt(value) : value) / std::sqrt(gaussian_square);
  }

  RowWeights<T> weights;
  Buffer<T> active;  // 1 for a row that is counted and off the centre, and otherwise 0
  Buffer<T> squares;
  Size size;  // of the active rows
  T alpha, softening, threshold;
  double gaussian_square;  // the typical squared length of standard Gaussian rows

 private:
  const Call& call_;
  const Rows<T>& rows_;
  Buffer<T> mass_;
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
      active[r] *= sample.weights.counted[first + r];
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

template <class T>
Status fit(const Call& call, const Team& team, Index k) {
  const Rows<T> rows(Tiling(call), team, call.of_fit<T>("packed", k));
  const Index p = rows.p, padded = rows.padded();
  Sample<T> sample(call, k, rows);
  if (!sample.weights.valid) return kOutOfRange;
  rows.read(Strided<T>(call, "x", k), sample.weights.counted.get());

  Centre<T> centre(p);
  if (const T* given = call.of_fit<T>("center", k)) std::copy_n(given, p, centre.anchor.get());
  if (call.integer("find_median")) {
    const Status status =
        find_median(rows, sample.weights.relative(), policy_of(call), centre).status;
    if (status != kConverged) return status;
  }
  T* location = call.of_fit<T>("location", k);
  for (Index j = 0; j < p; ++j) location[j] = centre.location(j);
  if (!centre_rows(rows, centre, location, sample)) return kOutOfRange;
  const T* active = sample.active.get();
  if (size_of(rows, active).total < 2) return kSingular;
  sample.weigh_active_rows();
  const bool circular = call.integer("circular");
  const double copies = circular ? 2 : 1;  // A complex row counts with its quarter turn.
  const double count = copies * sample.size.effective(), unit = sample.unit();
  if (std::isnan(unit)) return kStalled;

  const T* given_ridge = call.of_fit<T>("ridges", k);
  const Buffer<T> inverse_squares(padded);
  Equation<T> equation{active,
                       inverse_squares.get(),
                       Buffer<T>(padded),
                       Buffer<T>(padded),
                       Buffer<T>(padded),
                       1 - sample.alpha,
                       0,
                       given_ridge ? *given_ridge : call.number("given_ridge"),
                       true};
  equation.circular = circular;
  const T kappa = call.number("kappa"), per_mass = kappa / sample.size.total;
  const T* mass = sample.mass();
  const T softening = sample.softening * unit * unit, threshold = sample.threshold * unit * unit;
  rows.each([&](Index, Index first) {
    SIMD
    for (Index i = first; i < first + rows.length; ++i) {
      inverse_squares[i] = active[i] / (sample.squares[i] + (1 - active[i]));
      equation.mass[i] = per_mass * mass[i];
      equation.offset[i] = (1 - active[i]) + sample.alpha + softening * inverse_squares[i];
      equation.cap[i] = threshold * inverse_squares[i];
    }
  });

  if (equation.ridge < 0 && !call.integer("training")) equation.ridge = auto_ridge(call, count, p);
  equation.find_ridge = [&](const Square& first) {  // Tyler's first step sums the directions
    if (softening + threshold == 0) return training_ridge(call, team, first, count);
    const Square signs = rows.gram([&](Index start, T* factors) {
      SIMD
      for (Index r = 0; r < rows.length; ++r)
        factors[r] = mass[start + r] * inverse_squares[start + r];
    });
    return training_ridge(call, team, signs, count);
  };
  const Solution<T> solution = solve_equation(rows, equation, nullptr, policy_of(call));
  if (solution.outcome.status != kConverged) return solution.outcome.status;

  T* distances = solution.distances.get();
  SIMD
  for (Index i = 0; i < padded; ++i) distances[i] *= sample.squares[i];
  const double scale = sample.typical(distances).find(call.number("tol")) / sample.gaussian_square;
  if (!(scale > call.number("least_scale") && scale < call.number("most_scale")))
    return kOutOfRange;
  solution.scatter.write(call.of_fit<T>("scatter", k));
  *call.of_fit<T>("scale", k) = static_cast<T>(scale);
  *call.of_fit<T>("ridge", k) = static_cast<T>(solution.ridge);
  *call.of_fit<T>("rows", k) =
      static_cast<T>(copies * size_of(rows, sample.weights.relative()).effective());
  *call.of_fit<std::int64_t>("n_iter", k) = solution.outcome.n_iter;
  if (T* weights = call.of_fit<T>("weights", k)) {
    const T per_unit = 1 / (unit > 0 ? unit * unit : scale);
    SIMD
    for (Index i = 0; i < rows.n; ++i) {
      const T shrunk =
          (equation.slope * distances[i] + sample.alpha * sample.squares[i]) * per_unit;
      const T denominator = larger(shrunk + sample.softening, sample.threshold);
      weights[i] = denominator > 0 ? sample.weights.counted[i] * kappa / denominator : 0;
    }
  }
  return kConverged;
}
