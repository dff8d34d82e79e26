// The spatial median, as in _solve/spatial_median.py. A row that does not count has weight 0.
#pragma once

#include "loop.h"
#include "rows.h"

// A point as a nearby row and a shift from it, which together have more digits than T.
template <class T>
struct Centre {
  explicit Centre(Index p) : anchor(p, 0), shift(p, 0) {}
  T location(Index j) const { return anchor[j] + shift[j]; }
  Buffer<T> anchor;
  Buffer<T> shift;
};

// For each row of a tile: its squared distance from the centre, and whether it differs, by more
// than rounding, from the given point.
template <class T>
void measure(Panel<T> tile, const Tiling& tiling, const Centre<T>& centre, const T* point,
             T* squares, T* differs) {
  for (Index r = 0; r < tiling.length; r += kLanes<T>) {
    Vector<T> sum = {}, excess = {};
    for (Index j = 0; j < tiling.p; ++j) {
      const Vector<T> values = load(tile[j] + r), gap = values - point[j];
      const Vector<T> offset = values - centre.anchor[j] - centre.shift[j];
      const Vector<T> beyond = (gap < 0 ? -gap : gap) - 4 * kEpsilon<T> * std::abs(point[j]);
      sum += offset * offset;
      excess = beyond > excess ? beyond : excess;
    }
    store(squares + r, sum);
    store(differs + r, excess > 0 ? Vector<T>{} + 1 : Vector<T>{});
  }
}

// Weiszfeld's step with the distance to one row kept exact, so that it can land on that row.
// The row is the one that was nearest in the step before.
template <class T>
class MedianStep {
 public:
  MedianStep(const Rows<T>& rows, const T* weights, Index first_row, Centre<T>& centre)
      : rows_(rows),
        weights_(weights),
        centre_(centre),
        nearest_(first_row),
        closest_(rows.tiles) {}

  Step operator()(const double* point, double* image, bool) {
    const Index p = rows_.p;
    double away = 0;
    double moved = 0;
    double size = 0;
    for (Index j = 0; j < p; ++j) {
      centre_.anchor[j] = rows_[nearest_ / rows_.length][j][nearest_ % rows_.length];
      centre_.shift[j] = static_cast<T>(point[j] - centre_.anchor[j]);
      away += (point[j] - centre_.anchor[j]) * (point[j] - centre_.anchor[j]);
    }
    const auto sums = rows_.sum(p + 3, [&](Index t, Index first, double* s) { pull(t, first, s); });
    nearest_ = std::min_element(closest_.begin(), closest_.end())->second;

    const double weight = sums[p];
    const double copies = sums[p + 1];
    const double count = sums[p + 2];
    const double free = 1 - copies / std::sqrt(dot(sums.get(), sums.get(), p));
    if (!std::isfinite(weight + count)) return {false};
    const bool landed = !(free > 1e-12);
    for (Index j = 0; j < p; ++j) {
      const double shift = landed ? 0 : sums[j] * free / weight;
      centre_.shift[j] = static_cast<T>(shift);
      image[j] = centre_.anchor[j] + shift;
      moved += (image[j] - point[j]) * (image[j] - point[j]);
      size += point[j] * point[j];
    }
    // Offsets from a far anchor have lost their digits, and prove nothing.
    if (std::sqrt(away) * weight > 100 * count) return {true, 1, false};
    const bool resolved = std::sqrt(moved) > 4 * kEpsilon<double> * std::sqrt(size);
    return {true, resolved ? std::sqrt(moved) * weight / count : 0, !landed};
  }

 private:
  // Add up the pulls times the offsets from the anchor, the pulls, the weight of the anchor's
  // copies, and that of all rows. A row's pull is its weight over its distance.
  void pull(Index tile, Index first, double* sums) {
    constexpr T kFar = std::numeric_limits<T>::max();
    constexpr T kNear = std::numeric_limits<T>::min() / kEpsilon<T>;
    const Index p = rows_.p;
    const Index length = rows_.length;
    const Buffer<T> space(3 * length);
    T* squares = space.get();
    T* differs = squares + length;
    T* pulls = differs + length;
    const T* weights = weights_ + first;
    measure(rows_[tile], rows_, centre_, centre_.anchor.get(), squares, differs);
    T copies = 0;
    T count = 0;
    T least = kFar;
    PRAGMA(omp simd reduction(+ : copies, count) reduction(min : least))
    for (Index r = 0; r < length; ++r) {
      pulls[r] = weights[r] * differs[r] / std::sqrt(larger(squares[r], kNear));
      copies += weights[r] * (1 - differs[r]);
      count += weights[r] + 0 * squares[r];  // NaN if a square has overflowed
      squares[r] = weights[r] > 0 ? squares[r] : kFar;
      least = smaller(least, squares[r]);
    }
    closest_[tile] = {least, first + (std::find(squares, squares + length - 1, least) - squares)};
    for (Index j = 0; j < p; ++j) {
      const T* line = rows_[tile][j];
      const T anchor = centre_.anchor[j];
      Vector<T> force = {};
      for (Index r = 0; r < length; r += kLanes<T>)
        force += load(pulls + r) * (load(line + r) - anchor);
      sums[j] += sum_lanes<T>(force);
    }
    sums[p] += total(pulls, length);
    sums[p + 1] += copies;
    sums[p + 2] += count;
  }

  const Rows<T>& rows_;
  const T* weights_;
  Centre<T>& centre_;
  Index nearest_;
  std::vector<std::pair<T, Index>> closest_;
};

// It gives up early on a flat valley, where torch's Newton steps do better.
template <class T>
Outcome find_median(const Rows<T>& rows, const T* weights, Policy policy, Centre<T>& centre) {
  const auto counts = [](T weight) { return weight > 0; };
  const Index first = std::find_if(weights, weights + rows.n, counts) - weights;
  if (first == rows.n) return {kSingular, kInfinity, 0};
  // The mean, so that rows on a line, which have many medians, get the one that torch gives them.
  const auto point = rows.sum(rows.p + 1, [&](Index tile, Index at, double* sums) {
    for (Index j = 0; j < rows.p; ++j) sums[j] += dot(rows[tile][j], weights + at, rows.length);
    sums[rows.p] += total(weights + at, rows.length);
  });
  for (Index j = 0; j < rows.p; ++j) point[j] /= point[rows.p];
  policy.max_iter = smaller<Index>(policy.max_iter, 100);
  MedianStep<T> step(rows, weights, first, centre);
  return iterate(rows.team.alone(), 1, rows.p, point.get(), policy, 1, std::ref(step));
}
