// What Python can call. Each routine does one fit of a batch, and returns its status.
// This file is compiled once for each instruction set, inside that set's namespace.
#pragma once

#include "columns.h"
#include "fit_backward.h"
#include "moments.h"
#include "score.h"
#include "select.h"
#include "tails.h"
#include "ties.h"
#include "whiten.h"

inline Status report(const Call& call, Index k, const Outcome& outcome) {
  *call.of_fit<double>("residual", k) = outcome.residual;
  *call.of_fit<std::int64_t>("n_iter", k) = outcome.n_iter;
  return outcome.status;
}

template <class T>
Status median(const Call& call, const Team& team, Index k) {
  const Rows<T> rows(Tiling(call), team);
  const RowWeights<T> weights(call, k, rows);
  rows.read(Strided<T>(call, "x", k), weights.counted.get());
  Centre<T> centre(rows.p);
  const Outcome outcome = find_median(rows, weights.relative(), policy_of(call), centre);
  std::copy_n(centre.anchor.get(), rows.p, call.of_fit<T>("anchor", k));
  std::copy_n(centre.shift.get(), rows.p, call.of_fit<T>("shift", k));
  return report(call, k, outcome);
}

template <class T>
Status equation(const Call& call, const Team& team, Index k) {
  const Rows<T> rows(Tiling(call), team);
  const auto given = [&](const char* name, T padding) {
    return rows.pad(call.of_fit<T>(name, k), padding);
  };
  const auto active = rows.template counted<T>(call.of_fit<bool>("active", k));
  rows.read(Strided<T>(call, "x", k), active.get());
  const Equation<T> equation{active.get(),
                             active.get(),
                             given("mass", 0),
                             given("offset", 1),
                             given("cap", 0),
                             *call.of_fit<T>("slope", k),
                             *call.of_fit<T>("load", k),
                             *call.of_fit<T>("ridge", k),
                             call.integer("normalize") != 0};
  const T* first = call.of_fit<T>("start", k);
  const Square start = first ? Square::from(first, rows.p) : Square();
  const auto solution = solve_equation(rows, equation, first ? &start : nullptr, policy_of(call),
                                       call.number("epsilon"));
  solution.scatter.write(call.of_fit<T>("scatter", k));
  std::copy_n(solution.distances.get(), rows.n, call.of_fit<T>("distances", k));
  return report(call, k, solution.outcome);
}

template <class T>
Status adjoint(const Call& call, const Team& team, Index k) {
  const Rows<T> left(Tiling(call), team), right(left, team);
  const auto given = [&](const char* name, T padding) {
    return left.pad(call.of_fit<T>(name, k), padding);
  };
  const Adjoint<T> system{given("rhs", 0), given("gain", 0), given("spread", 0)};
  const auto shares = given("collect", 0), natural = given("natural", 1);
  const auto everyone = left.template counted<T>(nullptr);
  left.read(Strided<T>(call, "x", k), everyone.get());
  right.read(Strided<T>(call, "right", k), everyone.get());
  left.each([&](Index tile, Index first) {  // to the units of adjoint.h
    const Buffer<T> shrink(left.length);
    SIMD
    for (Index i = first; i < first + left.length; ++i) {
      const T unit = natural[i] = natural[i] > 0 ? natural[i] : 1;
      system.rhs[i] *= unit;
      system.gain[i] = system.gain[i] * unit * unit;
      system.spread[i] /= unit;
      shares[i] /= unit;
      shrink[i - first] = 1 / std::sqrt(unit);
    }
    for (Index j = 0; j < left.p; ++j) {
      T *one = left[tile][j], *other = right[tile][j];
      SIMD
      for (Index r = 0; r < left.length; ++r) {
        one[r] *= shrink[r];
        other[r] *= shrink[r];
      }
    }
  });
  const auto collect = [&](const T* v, const Square&) {
    return left.sum(
        1, [&](Index, Index at, double* sum) { *sum += dot(&shares[at], v + at, left.length); })[0];
  };
  const Outcome outcome = solve_adjoint(left, right, system, collect, policy_of(call));
  T* solution = call.of_fit<T>("solution", k);
  for (Index i = 0; i < left.n; ++i) solution[i] = system.rhs[i] / natural[i];
  return report(call, k, outcome);
}

// One replicate of _fit/bootstrap.py: add the inverse of a weighted sum, and its squared size.
template <class T>
Status add_precision(const Call& call, const Team& team, Index k) {
  const Rows<T> rows(Tiling(call), team);
  const double ridge = *call.of_fit<T>("ridge", k);
  rows.read(Strided<T>(call, "x", k), rows.template counted<T>(nullptr).get());
  Square sum = rows.gram_by(rows.template pad<T>(call.of_fit<T>("weights", k), 0).get());
  sum.scale_and_shift(1 - ridge, ridge);
  const Cholesky factor(team, sum);
  const Square precision = factor.inverse(team);
  T* total = call.of_fit<T>("total", k);
  for (Index i = 0; i < rows.p; ++i) {
    SIMD
    for (Index j = 0; j < rows.p; ++j) total[i * rows.p + j] += precision[i][j];
  }
  *call.of_fit<T>("squares", k) += factor.exists ? overlap(precision, precision) : std::nan("");
  return factor.exists ? kConverged : kSingular;
}

template <class T>
auto routine_named(const std::string& name) {
  const std::map<std::string, Status (*)(const Call&, const Team&, Index)> routines{
      {"add_precision", add_precision<T>},
      {"median", median<T>},
      {"equation", equation<T>},
      {"adjoint", adjoint<T>},
      {"fit", fit<T>},
      {"fit_backward", fit_backward<T>},
      {"select", select_rows<T>},
      {"ties", ties<T>},
      {"standardise", standardise<T>},
      {"fit_tails", fit_tails<T>},
      {"moments", moments<T>},
      {"moments_backward", moments_backward<T>},
      {"score", score<T>},
      {"score_backward", score_backward<T>},
      {"whiten", whiten<T>},
      {"whiten_backward", whiten_backward<T>}};
  return routines.at(name);
}

// Threads take whole fits where those share out evenly, and otherwise the tiles of one.
void run(const Call& call) {
  const auto routine = call.integer("itemsize") == 4 ? routine_named<float>(call.routine)
                                                     : routine_named<double>(call.routine);
  const Index fits = call.integer("fits"), threads = call.integer("threads");
  const Index by_rows = smaller(threads, call.integer("tiles"));
  const Index rounds = (fits + threads - 1) / threads;
  const bool by_fits = 0.8 * rounds * by_rows <= fits;
  const Team outer(call, by_fits ? smaller(threads, fits) : 1), inner(call, by_fits ? 1 : by_rows);
  std::atomic<Index> next{0}, busy{0};
  outer.run([&](Index) {
    {
      ++busy;
      const auto leave = [](std::atomic<Index>* count) { --*count; };
      const std::unique_ptr<std::atomic<Index>, decltype(leave)> even_on_error(&busy, leave);
      for (Index k; (k = next++) < fits;) {
        outer.check_for_interrupt();
        *call.of_fit<std::int32_t>("status", k) = routine(call, inner, k);
      }
    }
    // Only the calling thread can see a signal, so it keeps looking until the last fit has ended.
    for (; busy > 0; std::this_thread::yield()) outer.check_for_interrupt();
  });
}
