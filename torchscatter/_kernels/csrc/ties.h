// Columns that repeat a value, as in _fit/ties.py, which gives the constants.
#pragma once

#include "order.h"
#include "rows.h"

struct Tie {
  double step = 0;   // The root mean square of the departures from the median.
  double share = 0;  // Of the rows that lie on the median.
};

// The column is overwritten. The weights may be null.
template <class T>
Tie tie_of(const Call& call, T* column, Index length, const T* weights) {
  const Order<T> values(column, length, weights);
  const T middle = values.quantile(0.5);
  const T rounding = 4 * kEpsilon<T> * std::abs(middle);
  SIMD
  for (Index i = 0; i < length; ++i) {
    const T departure = std::abs(column[i] - middle);
    column[i] = departure > rounding ? departure : kAbsent<T>;
  }
  const Order<T> departures(column, length, weights);
  const double tied = values.mass() - departures.mass();
  const bool repeats = values.count() - departures.count() > 1;
  if (departures.count() == 0 || !repeats || tied <= call.number("chance") * values.mass())
    return {};

  const double typical = departures.quantile(0.5);
  const double limit = call.number("winsor");
  double squares = 0;
  SIMD_SUM(squares)
  for (Index i = 0; i < length; ++i) {
    const double size = column[i] > 0 ? smaller(column[i] / typical, limit) : 0;
    squares += size * size * (weights ? weights[i] : 1);
  }
  return {typical * std::sqrt(squares / departures.mass()), tied / values.mass()};
}

template <class T>
Status ties(const Call& call, const Team& team, Index k) {
  const Rows<T> rows(Tiling(call), team);
  const Buffer<T> counted = rows.template counted<T>(call.of_fit<bool>("mask", k));
  rows.read(Strided<T>(call, "x", k), counted.get());
  const Buffer<T> counts = row_counts<T>(call, k, rows.padded());
  team.share(rows.p, [&](Index, Index j) {
    const Buffer<T> column(rows.padded());
    for (Index tile = 0; tile < rows.tiles; ++tile) {
      const T* line = rows[tile][j];
      const Index first = tile * rows.length;
      SIMD
      for (Index r = 0; r < rows.length; ++r) {
        column[first + r] = counted[first + r] > 0 ? line[r] : kAbsent<T>;
      }
    }
    const Tie tie = tie_of(call, column.get(), rows.padded(), counts.get());
    call.of_fit<double>("tie_step", k)[j] = tie.step;
    call.of_fit<double>("tie_share", k)[j] = tie.share;
  });
  return kConverged;
}
