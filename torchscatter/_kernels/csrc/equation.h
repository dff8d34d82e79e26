// The estimating equation of _solve/equation.py.
#pragma once

#include "loop.h"
#include "rows.h"

constexpr double kMostLeverage = 0.45;

// Each array has one number for every place of the tiling.
template <class T>
struct Equation {
  const T* active;
  const T* inverse_squares;  // of the rows' lengths, which makes directions of them
  Buffer<T> mass;
  Buffer<T> offset;
  Buffer<T> cap;
  T slope;
  double load;
  double ridge;
  bool normalize;
  // If the ridge is negative, this gives it from the first step's sum.
  std::function<double(const Square&)> find_ridge = nullptr;
  bool circular = false;  // Each row stands for itself and its quarter turn, at half its mass each.

  T denominator(Index i, T distance) const { return larger(slope * distance + offset[i], cap[i]); }
};

template <class T>
struct Solution {
  Outcome outcome;
  Square scatter;
  Buffer<T> distances;  // of the directions
  double ridge;
};

// Cholesky can pass a singular matrix on rounding errors; variance inflation cannot.
inline bool is_regular(const Team& team, const Square& scatter, double ridge, double epsilon) {
  if (ridge > 2 * epsilon * scatter.p) return true;
  const Cholesky factor(team, scatter);
  const auto precisions = factor.precisions();
  for (Index j = 0; j < scatter.p; ++j) {
    if (!(precisions[j] * scatter[j][j] < 0.1 / epsilon)) return false;
  }
  return factor.exists;
}

// Average a sum over the real forms of complex rows with that over the rows times i. The result is
// the real form of a Hermitian matrix, as in _math/circular.py.
inline void make_circular(Square& sum) {
  const Index half = sum.p / 2;
  for (Index i = 0; i < half; ++i) {
    double* top = sum[i];
    double* bottom = sum[half + i];
    for (Index j = 0; j < half; ++j) {
      const double real = (top[j] + bottom[half + j]) / 2;
      const double imaginary = (bottom[j] - top[half + j]) / 2;
      top[j] = real;
      top[half + j] = -imaginary;
      bottom[j] = imaginary;
      bottom[half + j] = real;
    }
  }
}

// The unknown is minus the logarithm of each denominator.
template <class T>
class EquationStep {
 public:
  EquationStep(const Rows<T>& rows, const Equation<T>& equation, Solution<T>& solution)
      : rows_(rows), eq_(equation), solution_(solution) {
    for (Index t = 0; t < rows.tiles; ++t)
      count += total(eq_.active + t * rows.length, rows.length);
    count = larger(count, 1.0);
  }

  // The state that follows from the identity.
  void start(T* state) const {
    rows_.each([&](Index, Index first) { follow(first, eq_.active + first, eq_.active, state); });
  }

  // The state that follows from a scatter, with products in U. False if it has no factor.
  template <class U = T>
  bool follow(const Square& scatter, T* state) const {
    const Cholesky factor(rows_.team, scatter);
    if (!factor.exists) return false;
    const Matrix<U> whitener = factor.template whitener<U>();
    rows_.each([&](Index tile, Index first) {
      const Buffer<U> squares(rows_.length);
      rows_.squared_norms(tile, whitener, squares.get());
      follow(first, squares.get(), eq_.inverse_squares, state);
    });
    return true;
  }

  Step operator()(const T* state, T* image, bool coarse) const {
    return coarse ? step<float>(state, image) : step<T>(state, image);
  }

  double count = 0;

 private:
  template <class U>
  void follow(Index first, const U* squares, const T* factors, T* state) const {
    T* distances = solution_.distances.get();
    SIMD
    for (Index i = first; i < first + rows_.length; ++i) {
      distances[i] = squares[i - first] * factors[i];
      state[i] = -logarithm(eq_.denominator(i, distances[i]));
    }
  }

  template <class U>
  Step step(const T* state, T* image) const {
    Square& scatter = solution_.scatter = rows_.template gram<U>([&](Index first, U* weights) {
      SIMD
      for (Index i = first; i < first + rows_.length; ++i) {
        weights[i - first] = eq_.mass[i] * exponential(state[i]) * eq_.inverse_squares[i];
      }
    });
    if (eq_.circular) make_circular(scatter);
    double& ridge = solution_.ridge;
    if (ridge < 0) ridge = eq_.find_ridge(scatter);
    const double size = scatter.trace() + eq_.load * rows_.p;
    const double gain = eq_.normalize ? (1 - ridge) * rows_.p / size : 1;
    scatter.scale_and_shift(gain, gain * eq_.load + ridge);
    if (!follow<U>(scatter, image)) return {false};
    if (eq_.normalize) lengthen(state, image);
    return {};
  }

  // Normalisation undoes a move that all rows share, so drop that part. And a row's own leverage
  // undoes a known share of its move, so lengthen the rest.
  void lengthen(const T* state, T* image) const {
    const Index length = rows_.length;
    const auto shared = rows_.sum(1, [&](Index, Index first, double* sums) {
      T sum = 0;
      SIMD_SUM(sum)
      for (Index i = first; i < first + length; ++i) sum += eq_.active[i] * (image[i] - state[i]);
      sums[0] += sum;
    });
    const T level = eq_.load == 0 ? static_cast<T>(shared[0] / count) : 0;
    const T slope = eq_.slope;
    const T own_share = eq_.circular ? 0.5 : 1;
    rows_.each([&](Index, Index first) {
      SIMD
      for (Index i = first; i < first + length; ++i) {
        const T own = own_share * slope * eq_.mass[i] / (slope + eq_.offset[i]);
        const T leverage = eq_.cap[i] > 0 ? 0 : smaller<T>(own, kMostLeverage);
        image[i] = state[i] + eq_.active[i] * (image[i] - state[i] - level) / (1 - leverage);
      }
    });
  }

  const Rows<T>& rows_;
  const Equation<T>& eq_;
  Solution<T>& solution_;
};

template <class T>
Solution<T> solve_equation(const Rows<T>& rows, const Equation<T>& equation, const Square* start,
                           Policy policy, double epsilon = kEpsilon<T>) {
  Solution<T> solution{
      {kSingular, kInfinity, 0}, Square(rows.p), Buffer<T>(rows.padded(), 0), equation.ridge};
  const EquationStep<T> step(rows, equation, solution);
  const Buffer<T> state(rows.padded());
  if (!start) step.start(state.get());
  if (start && !step.follow(*start, state.get())) return solution;
  // Float is twice as fast, which counts in a large fit. A ridge must come from exact sums.
  policy.starts_coarse = sizeof(T) > sizeof(float) && rows.length % 16 == 0 && rows.p >= 32 &&
                         rows.n * rows.p * rows.p >= (1 << 19) && equation.ridge >= 0;
  Outcome& outcome = solution.outcome;
  outcome = iterate(rows.team, rows.tiles, rows.length, state.get(), policy, std::sqrt(step.count),
                    std::cref(step));
  if (outcome.status != kSingular &&
      !is_regular(rows.team, solution.scatter, solution.ridge, epsilon)) {
    outcome = {kSingular, kInfinity, outcome.n_iter};
  }
  return solution;
}
