// How far each whitened row stands out along a few axes, as in _fit/outlyingness.py, which
// explains the method. Flags are numbers: 1 for true and 0 for false.
#pragma once

#include "order.h"
#include "rows.h"

// The values of the flagged rows, and NaN for the others.
template <class T>
Buffer<T> only(const T* flags, const T* values, Index length) {
  Buffer<T> result(length);
  SIMD
  for (Index i = 0; i < length; ++i) result[i] = flags[i] > 0 ? values[i] : kAbsent<T>;
  return result;
}

template <class T>
class Outlyingness {
 public:
  // `kept` holds how many rows each kept one counts as. The weights may be null.
  Outlyingness(const Call& call, const Rows<T>& white, const T* present, const T* kept,
               const T* weights)
      : white_(white),
        present_(present),
        kept_(kept),
        weights_(weights),
        padded_(white.padded()),
        count_(call.integer("directions")),
        stride_((count_ + kLanes<T> - 1) / kLanes<T> * kLanes<T>),
        gap_(call.number("gap")),
        least_cluster_(call.number("least_cluster")),
        own_rows_(count_) {
    Buffer<T> axes = axes_through_rows();
    plain = worst_along(axes, false);
    for (Index step = 0; step < call.integer("sharpening_steps"); ++step) axes = sharpen(axes);
    sharp = worst_along(axes, true);
  }

  // Each row's worst projection in median deviations, on the plain and on the sharpened axes.
  Buffer<T> plain, sharp;

 private:
  static constexpr Index kNoRow = -1;
  static constexpr Index kManyRows = 32768;  // From here on, the projections take megabytes.

  // Each axis takes one number for every row, so few are worked on at once if the rows are narrow.
  Index axes_at_once() const {
    const Index most = 2 * kBlockHeight;
    return padded_ < kManyRows ? most : smaller(most, larger<Index>(white_.p / 4, 1));
  }

  // A set of axes has a line for each feature, and a column for each axis.
  Buffer<T> unit_axes(const Buffer<double>& sums) const {
    Buffer<T> axes(white_.p * stride_, 0);
    for (Index a = 0; a < count_; ++a) {
      double square = 0;
      for (Index j = 0; j < white_.p; ++j) square += sums[j * stride_ + a] * sums[j * stride_ + a];
      const double gain = 1 / larger(std::sqrt(square), 1e-12);
      for (Index j = 0; j < white_.p; ++j) axes[j * stride_ + a] = sums[j * stride_ + a] * gain;
    }
    return axes;
  }

  // Axes that point at rows of every length. Rows of one length share an axis.
  Buffer<T> axes_through_rows() {
    const Buffer<T> squares(padded_);
    white_.each([&](Index tile, Index first) {
      dot_down(white_[tile], white_[tile], white_.p, white_.length, &squares[first]);
    });
    const Buffer<T> lengths = only(present_, squares.get(), padded_);
    SIMD
    for (Index i = 0; i < padded_; ++i) lengths[i] = std::sqrt(lengths[i]);
    const Order<T> order(lengths.get(), padded_, weights_);
    const Buffer<double> sums(white_.p * stride_, 0);
    white_.team.share(count_, [&](Index, Index a) {
      const T mark = order.quantile((a + 0.5) / count_);
      const T *begin = lengths.get(), *end = begin + padded_;
      Index hits = 0;
      for (const T* at = std::find(begin, end, mark); at < end; at = std::find(at + 1, end, mark)) {
        const Index row = at - begin;
        const Panel<T> tile = white_[row / white_.length];
        for (Index j = 0; j < white_.p; ++j) sums[j * stride_ + a] += tile[j][row % white_.length];
        ++hits;
        own_rows_[a] = hits == 1 ? row : kNoRow;
      }
    });
    return unit_axes(sums);
  }

  // One power step on the third moment of the kept rows.
  Buffer<T> sharpen(const Buffer<T>& axes) const {
    const Index p = white_.p;
    const Index length = white_.length;
    return unit_axes(white_.sum(p * stride_, [&](Index tile, Index first, double* sums) {
      const T* data = white_[tile].data;
      const Factors<T> by_row{data, length, p, 1, white_.stride, Factors<T>::kFull};
      const Factors<T> by_feature{data, p, length, white_.stride, 1, Factors<T>::kFull};
      const Buffer<T> weights(length * stride_);
      const Panel<T> squared{weights.get(), stride_};
      const auto square_positive_part = [&](Index row, Index at, const Vector<T>* along, int rows) {
        UNROLL
        for (int r = 0; r < rows; ++r) {
          const Vector<T> positive = along[r] > 0 ? along[r] : Vector<T>{};
          store(squared[row + r] + at, positive * positive * kept_[first + row + r]);
        }
      };
      multiply(by_row, Panel<T>{axes.get(), stride_}, stride_, square_positive_part);
      const Buffer<T> moments(p * stride_);
      multiply_into(by_feature, squared, stride_, {moments.get(), stride_});
      SIMD
      for (Index i = 0; i < p * stride_; ++i) sums[i] += moments[i];
    }));
  }

  Buffer<T> worst_along(const Buffer<T>& axes, bool needs_cluster) const {
    const Team& team = white_.team;
    const Buffer<T> worst(team.size() * padded_, 0);  // Each thread has a line of its own.
    const Index stride = padded_ + 64 / sizeof(T);    // So that lines do not collide in the cache.
    const Index at_once = axes_at_once();
    team.share((count_ + at_once - 1) / at_once, [&](Index member, Index block) {
      const Index start = block * at_once;
      const Index height = smaller(at_once, count_ - start);
      const Factors<T> some{&axes[start], height, white_.p, 1, stride_, Factors<T>::kFull};
      const Buffer<T> projections(height * stride);
      for (Index tile = 0; tile < white_.tiles; ++tile) {
        const Panel<T> out{&projections[tile * white_.length], stride};
        multiply_into(some, white_[tile], white_.length, out);
      }
      T* own_worst = &worst[member * padded_];
      for (Index a = 0; a < height; ++a) {
        T* along = &projections[a * stride];
        standardise(along);
        if (needs_cluster && kept_beyond_gap(along) < least_cluster_) continue;
        // Every row stands out along its own axis, which proves nothing.
        if (own_rows_[start + a] != kNoRow) along[own_rows_[start + a]] = 0;
        raise(own_worst, along);
      }
    });
    Buffer<T> result(padded_, 0);
    for (Index member = 0; member < team.size(); ++member) {
      raise(result.get(), &worst[member * padded_]);
    }
    return result;
  }

  // Replace projections by their distances from the median, in median deviations.
  void standardise(T* along) const {
    const Vector<T> zero = {};
    for (Index i = 0; i < padded_; i += kLanes<T>) {
      store(along + i, load(present_ + i) > 0 ? load(along + i) : zero + kAbsent<T>);
    }
    const T middle = Order<T>(along, padded_, weights_).quantile(0.5);
    SIMD
    for (Index i = 0; i < padded_; ++i) along[i] = std::abs(along[i] - middle);
    const T deviation = Order<T>(along, padded_, weights_).quantile(0.5) + T(1e-9);
    for (Index i = 0; i < padded_; i += kLanes<T>) {
      store(along + i, load(present_ + i) > 0 ? load(along + i) / deviation : zero);
    }
  }

  T kept_beyond_gap(const T* along) const {
    Vector<T> counts = {};
    for (Index i = 0; i < padded_; i += kLanes<T>) {
      counts += load(along + i) > gap_ ? load(kept_ + i) : Vector<T>{};
    }
    return sum_lanes<T>(counts);
  }

  void raise(T* worst, const T* values) const {
    SIMD
    for (Index i = 0; i < padded_; ++i) worst[i] = larger(worst[i], values[i]);
  }

  const Rows<T>& white_;
  const T *present_, *kept_, *weights_;
  Index padded_, count_, stride_;
  T gap_, least_cluster_;
  std::vector<Index> own_rows_;  // The one row that each axis came from, or kNoRow.
};
