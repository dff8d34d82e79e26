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
  Buffer<T> mass, offset, cap;
  T slope;
  double load, ridge;
  bool normalize;
  // If the ridge is negative, this gives it from the first step's sum.
  std::function<double(const Square&)> find_ridge = nullptr;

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
inline bool is_regular(const Square& scatter, double ridge, double epsilon) {
  if (ridge > 2 * epsilon * scatter.p) return true;
  const Cholesky factor(scatter);
  const auto precisions = factor.precisions();
  for (Index j = 0; j < scatter.p; ++j) {
    if (!(precisions[j] * scatter[j][j] < 0.1 / epsilon)) return false;
  }
  return factor.exists;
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

  // The state that follows from a scatter, or from the identity. False if it has no factor.
  bool follow(const Square* scatter, T* state) const {
    Matrix<T> whitener;
    if (scatter) {
      const Cholesky factor(*scatter);
      if (!factor.exists) return false;
      whitener = factor.template whitener<T>();
    }
    rows_.each([&](Index tile, Index first) {
      T* distances = solution_.distances.get();
      if (scatter) rows_.squared_norms(tile, whitener, distances + first);
      if (scatter) {
        SIMD for (Index i = first; i < first + rows_.length; ++i) distances[i] *=
            eq_.inverse_squares[i];
      } else {
        std::copy_n(eq_.active + first, rows_.length, distances + first);
      }
      SIMD for (Index i = first; i < first + rows_.length; ++i) {
        state[i] = -logarithm(eq_.denominator(i, distances[i]));
      }
    });
    return true;
  }

  Step operator()(const T* state, T* image) const {
    const Index length = rows_.length;
    Square& scatter = solution_.scatter = rows_.gram([&](Index first, T* weights) {
      SIMD for (Index r = 0; r < length; ++r) {
        weights[r] =
            eq_.mass[first + r] * exponential(state[first + r]) * eq_.inverse_squares[first + r];
      }
    });
    double& ridge = solution_.ridge;
    if (ridge < 0) ridge = eq_.find_ridge(scatter);
    const double size = scatter.trace() + eq_.load * rows_.p;
    const double gain = eq_.normalize ? (1 - ridge) * rows_.p / size : 1;
    scatter.scale_and_shift(gain, gain * eq_.load + ridge);
    if (!follow(&scatter, image)) return {false};
    if (eq_.normalize) lengthen(state, image);
    return {};
  }

  double count = 0;

 private:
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
    const T level = eq_.load == 0 ? static_cast<T>(shared[0] / count) : 0, slope = eq_.slope;
    rows_.each([&](Index, Index first) {
      SIMD for (Index i = first; i < first + length; ++i) {
        const T own = slope * eq_.mass[i] / (slope + eq_.offset[i]);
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
  if (!step.follow(start, state.get())) return solution;
  Outcome& outcome = solution.outcome;
  outcome = iterate(rows.team, rows.tiles, rows.length, state.get(), policy, std::sqrt(step.count),
                    std::cref(step));
  if (outcome.status != kSingular && !is_regular(solution.scatter, solution.ridge, epsilon)) {
    outcome = {kSingular, kInfinity, outcome.n_iter};
  }
  return solution;
}
