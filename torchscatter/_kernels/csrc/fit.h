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
        kappa(call.number("kappa")),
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
  T alpha;
  T kappa;  // The weight function is kappa / max(distance + softening, threshold).
  T softening;
  T threshold;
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
    T* squares = &sample.squares[first];
    T* active = &sample.active[first];
    T bad = 0;
    measure(rows[tile], rows, centre, location, squares, active);
    SIMD_SUM(bad)
    for (Index r = 0; r < length; ++r) {
      active[r] *= sample.weights.counted[first + r];
      bad += (squares[r] < kMostSquare ? 0 : 1) + (squares[r] > 1 / kMostSquare ? 0 : active[r]);
      squares[r] *= active[r];
    }
    for (Index j = 0; j < rows.p; ++j) {
      T* line = rows[tile][j];
      T anchor = centre.anchor[j];
      T shift = centre.shift[j];
      SIMD
      for (Index r = 0; r < length; ++r) line[r] = (line[r] - anchor - shift) * active[r];
      std::fill(line + length, line + rows.stride, 0);
    }
    strained[0] += bad;
  })[0];
}

// Read the rows, find their centre, and subtract it.
template <class T>
Status read_centred(const Call& call, Index k, const Rows<T>& rows, Sample<T>& sample) {
  if (!sample.weights.valid) return kOutOfRange;
  rows.read(Strided<T>(call, "x", k), sample.weights.counted.get());

  Centre<T> centre(rows.p);
  const T* given = call.of_fit<T>("center", k);
  if (given) std::copy_n(given, rows.p, centre.anchor.get());
  if (call.integer("find_median")) {
    const Outcome outcome = find_median(rows, sample.weights.relative(), policy_of(call), centre);
    if (outcome.status != kConverged) return outcome.status;
  }
  T* location = call.of_fit<T>("location", k);
  for (Index j = 0; j < rows.p; ++j) location[j] = centre.location(j);
  if (!centre_rows(rows, centre, location, sample)) return kOutOfRange;
  if (size_of(rows, sample.active.get()).total < 2) return kSingular;
  sample.weigh_active_rows();
  // With nearly all the weight on the centre, the weights that were raised would matter.
  return sample.size.total < std::sqrt(RowWeights<T>::least()) ? kOutOfRange : kConverged;
}

// The estimator, restated for the rows' directions. It fills in their inverse squared lengths, and
// leaves the ridge at zero.
template <class T>
Equation<T> equation_for(const Rows<T>& rows, const Sample<T>& sample, double unit,
                         T* inverse_squares) {
  const T* active = sample.active.get();
  const T* mass = sample.mass();
  const Index padded = rows.padded();
  Equation<T> equation{active,
                       inverse_squares,
                       /*mass=*/Buffer<T>(padded),
                       /*offset=*/Buffer<T>(padded),
                       /*cap=*/Buffer<T>(padded),
                       /*slope=*/1 - sample.alpha,
                       /*load=*/0,
                       /*ridge=*/0,
                       /*normalize=*/true};
  const T per_mass = sample.kappa / sample.size.total;
  const T softening = sample.softening * unit * unit;
  const T threshold = sample.threshold * unit * unit;
  rows.each([&](Index, Index first) {
    SIMD
    for (Index i = first; i < first + rows.length; ++i) {
      inverse_squares[i] = active[i] / (sample.squares[i] + (1 - active[i]));
      equation.mass[i] = per_mass * mass[i];
      equation.offset[i] = (1 - active[i]) + sample.alpha + softening * inverse_squares[i];
      equation.cap[i] = threshold * inverse_squares[i];
    }
  });
  return equation;
}

// The sum of the weighted outer products of the directions.
template <class T>
Square sum_of_signs(const Rows<T>& rows, const T* mass, const T* inverse_squares) {
  return rows.gram([&](Index first, T* factors) {
    SIMD
    for (Index r = 0; r < rows.length; ++r) {
      factors[r] = mass[first + r] * inverse_squares[first + r];
    }
  });
}

// The weight function at each row, given the rows' squared Mahalanobis distances.
template <class T>
void write_row_weights(const Sample<T>& sample, const T* distances, Index n, double squared_unit,
                       T* out) {
  const T per_unit = 1 / squared_unit;
  const T slope = 1 - sample.alpha;
  SIMD
  for (Index i = 0; i < n; ++i) {
    const T shrunk = (slope * distances[i] + sample.alpha * sample.squares[i]) * per_unit;
    const T denominator = larger(shrunk + sample.softening, sample.threshold);
    out[i] = denominator > 0 ? sample.weights.counted[i] * sample.kappa / denominator : 0;
  }
}

template <class T>
Status fit(const Call& call, const Team& team, Index k) {
  const Rows<T> rows(Tiling(call), team, call.of_fit<T>("packed", k));
  Sample<T> sample(call, k, rows);
  const Status centring = read_centred(call, k, rows, sample);
  if (centring != kConverged) return centring;
  const double unit = sample.unit();
  if (std::isnan(unit)) return kStalled;

  const Buffer<T> inverse_squares(rows.padded());
  Equation<T> equation = equation_for(rows, sample, unit, inverse_squares.get());
  equation.circular = call.integer("circular");
  const double copies = equation.circular ? 2 : 1;  // A complex row counts with its quarter turn.
  const double count = copies * sample.size.effective();
  const T* own_ridge = call.of_fit<T>("ridges", k);
  equation.ridge = own_ridge ? *own_ridge : call.number("given_ridge");  // Negative is automatic.
  if (equation.ridge < 0 && !call.integer("training")) {
    equation.ridge = auto_ridge(call, count, rows.p);
  }
  equation.find_ridge = [&](const Square& first_sum) {
    const bool is_tyler = sample.softening + sample.threshold == 0;
    if (is_tyler) return training_ridge(call, team, first_sum, count);  // That sums the signs.
    const Square signs = sum_of_signs(rows, sample.mass(), inverse_squares.get());
    return training_ridge(call, team, signs, count);
  };
  const Solution<T> solution = solve_equation(rows, equation, nullptr, policy_of(call));
  if (solution.outcome.status != kConverged) return solution.outcome.status;

  T* distances = solution.distances.get();
  const Index padded = rows.padded();
  SIMD
  for (Index i = 0; i < padded; ++i) distances[i] *= sample.squares[i];
  const double scale = sample.typical(distances).find(call.number("tol")) / sample.gaussian_square;
  const bool in_range = scale > call.number("least_scale") && scale < call.number("most_scale");
  if (!in_range) return kOutOfRange;

  const double counted = copies * size_of(rows, sample.weights.relative()).effective();
  solution.scatter.write(call.of_fit<T>("scatter", k));
  *call.of_fit<T>("scale", k) = static_cast<T>(scale);
  *call.of_fit<T>("ridge", k) = static_cast<T>(solution.ridge);
  *call.of_fit<T>("rows", k) = static_cast<T>(counted);
  *call.of_fit<std::int64_t>("n_iter", k) = solution.outcome.n_iter;
  T* weights = call.of_fit<T>("weights", k);
  if (!weights) return kConverged;  // A layer needs nothing more.
  write_row_weights(sample, distances, rows.n, unit > 0 ? unit * unit : scale, weights);
  const double centre_rows = call.integer("find_median") ? copies : 0;
  const double factor =
      few_rows_factor(team, solution.scatter, solution.ridge, counted, centre_rows);
  *call.of_fit<T>("true_scale", k) = static_cast<T>(scale * factor);
  return kConverged;
}
