// Bring the columns to one unit, as in _covariance/columns.py.
#pragma once

#include "ties.h"

// Standardise column j of the rows in place, and write down how. False if a cell is not finite.
template <class T>
bool standardise_column(const Call& call, Index k, const Rows<T>& rows, const T* counted,
                        const T* weights, Index j) {
  const Index padded = rows.padded();
  const Buffer<T> column(padded);
  T zero_if_finite = 0;
  for (Index tile = 0; tile < rows.tiles; ++tile) {
    const T* line = rows[tile][j];
    const Index first = tile * rows.length;
    SIMD_SUM(zero_if_finite)
    for (Index r = 0; r < rows.length; ++r) {
      zero_if_finite += line[r] - line[r];
      column[first + r] = counted[first + r] > 0 ? line[r] : kAbsent<T>;
    }
  }
  const Order<T> values(column.get(), padded, weights);
  if (zero_if_finite != 0 || values.count() == 0) return false;
  const T origin = values.quantile(0.5);

  const T rounding = 4 * kEpsilon<T> * std::abs(origin);
  const Buffer<T> sizes(padded);
  SIMD
  for (Index i = 0; i < padded; ++i) {
    const T size = std::abs(column[i] - origin);
    sizes[i] = size > rounding ? size : kAbsent<T>;
  }
  const Order<T> departures(sizes.get(), padded, weights);
  const T spread = departures.count() > 0 ? departures.quantile(0.5) : 1;
  if (!(spread < kInfinity)) return false;

  const T farthest = call.number("farthest");
  for (Index tile = 0; tile < rows.tiles; ++tile) {
    T* line = rows[tile][j];
    const Index first = tile * rows.length;
    SIMD
    for (Index r = 0; r < rows.length; ++r) {
      const T value = smaller(larger((line[r] - origin) / spread, -farthest), farthest);
      line[r] = sizes[first + r] > 0 ? value : 0;
      column[first + r] = counted[first + r] > 0 ? line[r] : kAbsent<T>;
    }
  }
  // Most columns have no ties, and then need no further medians.
  const bool repeats = values.count() - departures.count() > 1;
  const Tie tie = repeats ? tie_of(call, column.get(), padded, weights) : Tie{};
  call.of_fit<T>("origin", k)[j] = origin;
  call.of_fit<T>("column_spread", k)[j] = spread;
  call.of_fit<double>("tie_step", k)[j] = tie.step;
  call.of_fit<double>("tie_share", k)[j] = departures.count() > 0 ? tie.share : 1;
  return true;
}

template <class T>
Status standardise(const Call& call, const Team& team, Index k) {
  const Rows<T> rows(Tiling(call), team);
  const Buffer<T> counted = rows.template counted<T>(call.of_fit<bool>("mask", k));
  rows.read(Strided<T>(call, "x", k), counted.get());
  const Buffer<T> counts = row_counts<T>(call, k, rows.padded());
  std::atomic<bool> sound{true};
  team.share(rows.p, [&](Index, Index j) {
    if (!standardise_column(call, k, rows, counted.get(), counts.get(), j)) sound = false;
  });
  if (!sound) return kOutOfRange;
  const Strided<T> result(call, "y", k);
  rows.each([&](Index tile, Index) { result.write(rows, tile, rows[tile]); });
  return kConverged;
}
