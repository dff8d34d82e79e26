// Medians: the spatial one of rows, as in _solve/spatial_median.py, and that of numbers.
#pragma once

#include "loop.h"
#include "rows.h"

// A point as a nearby row and a shift from it, which together have more digits than T.
template <class T>
struct Centre {
  explicit Centre(Index p) : anchor(p, 0), shift(p, 0) {}
  T location(Index j) const { return anchor[j] + shift[j]; }
  Buffer<T> anchor, shift;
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
  MedianStep(const Rows<T>& rows, const T* counted, Index first_row, Centre<T>& centre)
      : rows_(rows),
        counted_(counted),
        centre_(centre),
        nearest_(first_row),
        closest_(rows.tiles) {}

  Step operator()(const double* point, double* image, bool) {
    const Index p = rows_.p;
    double away = 0, moved = 0, size = 0;
    for (Index j = 0; j < p; ++j) {
      centre_.anchor[j] = rows_[nearest_ / rows_.length][j][nearest_ % rows_.length];
      centre_.shift[j] = static_cast<T>(point[j] - centre_.anchor[j]);
      away += (point[j] - centre_.anchor[j]) * (point[j] - centre_.anchor[j]);
    }
    const auto sums = rows_.sum(p + 3, [&](Index t, Index first, double* s) { pull(t, first, s); });
    nearest_ = std::min_element(closest_.begin(), closest_.end())->second;

    const double weight = sums[p], copies = sums[p + 1], count = sums[p + 2];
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
  // Add up the weighted offsets from the anchor, the weights, the anchor's copies, and the rows.
  void pull(Index tile, Index first, double* sums) {
    constexpr T kFar = std::numeric_limits<T>::max();
    constexpr T kNear = std::numeric_limits<T>::min() / kEpsilon<T>;
    const Index p = rows_.p, length = rows_.length;
    const Buffer<T> space(3 * length);
    T *squares = space.get(), *differs = squares + length, *pulls = differs + length;
    const T* counted = counted_ + first;
    measure(rows_[tile], rows_, centre_, centre_.anchor.get(), squares, differs);
    T others = 0, count = 0, least = kFar;
    PRAGMA(omp simd reduction(+ : others, count) reduction(min : least))
    for (Index r = 0; r < length; ++r) {
      pulls[r] = counted[r] * differs[r] / std::sqrt(larger(squares[r], kNear));
      others += counted[r] * differs[r];
      count += counted[r] + 0 * squares[r];  // NaN if a square has overflowed
      squares[r] = counted[r] > 0 ? squares[r] : kFar;
      least = smaller(least, squares[r]);
    }
    closest_[tile] = {least, first + (std::find(squares, squares + length - 1, least) - squares)};
    for (Index j = 0; j < p; ++j) {
      const T *line = rows_[tile][j], anchor = centre_.anchor[j];
      Vector<T> force = {};
      for (Index r = 0; r < length; r += kLanes<T>)
        force += load(pulls + r) * (load(line + r) - anchor);
      sums[j] += sum_lanes<T>(force);
    }
    sums[p] += total(pulls, length);
    sums[p + 1] += count - others;
    sums[p + 2] += count;
  }

  const Rows<T>& rows_;
  const T* counted_;
  Centre<T>& centre_;
  Index nearest_;
  std::vector<std::pair<T, Index>> closest_;
};

// It gives up early on a flat valley, where torch's Newton steps do better.
template <class T>
Outcome find_median(const Rows<T>& rows, const T* counted, Policy policy, Centre<T>& centre) {
  const Index first = std::find(counted, counted + rows.n, 1) - counted;
  if (first == rows.n) return {kSingular, kInfinity, 0};
  // The mean, so that rows on a line, which have many medians, get the one that torch gives them.
  const auto point = rows.sum(rows.p + 1, [&](Index tile, Index at, double* sums) {
    for (Index j = 0; j < rows.p; ++j) sums[j] += total(rows[tile][j], rows.length);
    sums[rows.p] += total(counted + at, rows.length);
  });
  for (Index j = 0; j < rows.p; ++j) point[j] /= point[rows.p];
  policy.max_iter = smaller<Index>(policy.max_iter, 100);
  MedianStep<T> step(rows, counted, first, centre);
  return iterate(rows.team.alone(), 1, rows.p, point.get(), policy, 1, std::ref(step));
}

// The two middle ones of the values that are marked present. There must be one.
template <class T>
struct Middle {
  Middle(const T* values, const T* present, Index n) {
    const Buffer<T> copy(n + 1);
    for (Index i = 0; i < n; ++i) {
      copy[count] = values[i];
      count += present[i] > 0;
    }
    T *begin = copy.get(), *lower = begin + (count - 1) / 2;
    std::nth_element(begin, lower, begin + count);
    low = *lower;
    high = count % 2 ? low : *std::min_element(lower + 1, begin + count);
  }

  T value() const { return low / 2 + high / 2; }

  // How the median follows each value, as in _math/quantiles.py.
  Buffer<T> shares(const T* values, const T* present, Index n, bool spread) const {
    constexpr Index kSpreadFrom = 64;
    Buffer<T> result(n);
    T *out = result.get(), lows = 0, highs = 0, sum = 0;
    SIMD_SUM(lows, highs)
    for (Index i = 0; i < n; ++i) {
      lows += values[i] == low ? present[i] : 0;
      highs += values[i] == high ? present[i] : 0;
    }
    SIMD
    for (Index i = 0; i < n; ++i) {
      out[i] = present[i] *
               ((values[i] == low ? T(0.5) / lows : 0) + (values[i] == high ? T(0.5) / highs : 0));
    }
    if (!spread || count < kSpreadFrom) return result;
    SIMD_SUM(sum)
    for (Index i = 0; i < n; ++i) {
      const T ratio = smaller<T>(values[i] / value(), 1e6);
      out[i] =
          present[i] * larger<T>(1 - 3 * std::abs(ratio - 1) / (ratio + 1), 0) + T(1e-9) * out[i];
      sum += out[i] * ratio;
    }
    SIMD
    for (Index i = 0; i < n; ++i) out[i] /= sum;
    return result;
  }

  Index count = 0;
  T low, high;
};
