// Columns that repeat a value, as in _fit/ties.py, which gives the constants.
#pragma once

#include "order.h"
#include "rows.h"

struct Tie {
  double step = 0;   // The root mean square of the departures from the median.
  double share = 0;  // Of the rows that lie on the median.
};

// The column is overwritten.
template <class T>
Tie tie_of(const Call& call, T* column, Index length) {
  const Order<T> values(column, length);
  const T middle = values.quantile(0.5);
  const T rounding = 4 * kEpsilon<T> * std::abs(middle);
  SIMD
  for (Index i = 0; i < length; ++i) {
    const T departure = std::abs(column[i] - middle);
    column[i] = departure > rounding ? departure : kAbsent<T>;
  }
  const Order<T> departures(column, length);
  const double tied = values.count() - departures.count();
  const double by_chance = larger(call.number("chance") * values.count(), 1.0);
  if (departures.count() == 0 || tied <= by_chance) return {};

  const double typical = departures.quantile(0.5);
  const double limit = call.number("winsor");
  double squares = 0;
  SIMD_SUM(squares)
  for (Index i = 0; i < length; ++i) {
    const double size = column[i] > 0 ? smaller(column[i] / typical, limit) : 0;
    squares += size * size;
  }
  return {typical * std::sqrt(squares / departures.count()), tied / values.count()};
}

template <class T>
Status ties(const Call& call, const Team& team, Index k) {
  const Rows<T> rows(Tiling(call), team);
  const Buffer<T> counted = rows.template counted<T>(call.of_fit<bool>("mask", k));
  rows.read(Strided<T>(call, "x", k), counted.get());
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
    const Tie tie = tie_of(call, column.get(), rows.padded());
    call.of_fit<double>("tie_step", k)[j] = tie.step;
    call.of_fit<double>("tie_share", k)[j] = tie.share;
  });
  return kConverged;
}
