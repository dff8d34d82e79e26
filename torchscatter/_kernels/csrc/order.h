// Order statistics of one number a row, as in _math/quantiles.py. NaN marks an absent row.
//
// Quickselect branches on every value, and half of those branches are mispredicted. Counting the
// values below a pivot has no branch and fills whole vectors, so a bisection by counts is faster.
#pragma once

#include "simd.h"

template <class T>
constexpr T kAbsent = std::numeric_limits<T>::quiet_NaN();

template <class T>
class Order {
 public:
  // The arrays are not copied, and must outlive this object. Weights may be null. If they are
  // given, they are finite, and positive for a row that is present.
  Order(const T* values, Index length, const T* weights = nullptr)
      : values_(values), weights_(weights), length_(length) {
    const Tally all = weights ? tally_up_to(kHighest) : Tally{count_up_to(kHighest), 0};
    count_ = all.count;
    mass_ = weights ? all.mass : count_;
    size_ = weights && count_ > 0 ? mass_ * mass_ / sum_of_squared_weights() : count_;
  }

  // How many values are present.
  Index count() const { return count_; }

  // Their total weight.
  double mass() const { return mass_; }

  // The value nearest to a level between 0 and 1, rounding a half down. NaN if there is none.
  T quantile(double level) const {
    if (count_ == 0) return kAbsent<T>;
    const double index = (size_ - 1) * level + 0.499;
    return weights_ ? beyond_mass(index / size_ * mass_) : at(static_cast<Index>(index));
  }

  // The value that has this index in ascending order.
  T at(Index index) const { return length_ < kSampleFrom ? bisect(index) : narrow_down(index); }

 private:
  using Bits = typename Format<T>::Bits;
  static constexpr T kHighest = std::numeric_limits<T>::infinity();
  static constexpr Bits kSignBit = Bits{1} << (8 * sizeof(T) - 1);
  // About where the values outgrow the second-level cache, so that passes over them become slow.
  static constexpr Index kSampleFrom = (256 << 10) / sizeof(T);
  static constexpr Index kSampleSize = 4096;

  // Whole numbers in the order of the floating-point ones, so that a bisection must end.
  static Bits key_of(T value) {
    const Bits bits = same_bits<Bits>(value);
    return bits & kSignBit ? ~bits : bits | kSignBit;
  }
  static T value_of(Bits key) { return same_bits<T>(key & kSignBit ? key ^ kSignBit : ~key); }

  // How many values fill whole vectors.
  Index whole() const { return length_ / kLanes<T> * kLanes<T>; }

  Index count_up_to(T limit) const {
    Vector<Bits> even = {}, odd = {};  // Two sums, so that no addition waits for the last one.
    const Index paired = whole() / (2 * kLanes<T>)*(2 * kLanes<T>);
    for (Index i = 0; i < paired; i += 2 * kLanes<T>) {
      even = load(values_ + i) <= limit ? even + 1 : even;
      odd = load(values_ + i + kLanes<T>) <= limit ? odd + 1 : odd;
    }
    if (paired < whole()) even = load(values_ + paired) <= limit ? even + 1 : even;
    Index count = sum_lanes<Bits>(even + odd);
    for (Index i = whole(); i < length_; ++i) count += values_[i] <= limit ? 1 : 0;
    return count;
  }

  T bisect(Index index) const {
    Bits low = key_of(-kHighest);
    Bits high = key_of(kHighest);
    while (low < high) {
      const Bits middle = low + (high - low) / 2;
      const T pivot = value_of(middle);
      const Index count = count_up_to(pivot);
      if (count == index + 1) return largest_up_to(pivot);
      if (count > index) {
        high = middle;
      } else {
        low = middle + 1;
      }
    }
    return value_of(low);
  }

  struct Tally {
    Index count;
    double mass;
  };

  Tally tally_up_to(T limit) const {
    Vector<Bits> counts = {};
    Vector<T> masses = {};
    for (Index i = 0; i < whole(); i += kLanes<T>) {
      const auto within = load(values_ + i) <= limit;
      counts = within ? counts + 1 : counts;
      masses = within ? masses + load(weights_ + i) : masses;
    }
    Tally tally{static_cast<Index>(sum_lanes<Bits>(counts)), sum_lanes<T>(masses)};
    for (Index i = whole(); i < length_; ++i) {
      if (values_[i] <= limit) tally = {tally.count + 1, tally.mass + weights_[i]};
    }
    return tally;
  }

  double sum_of_squared_weights() const {
    Vector<T> lanes = {};
    for (Index i = 0; i < whole(); i += kLanes<T>) {
      const Vector<T> weights = load(weights_ + i);
      lanes = load(values_ + i) <= kHighest ? lanes + weights * weights : lanes;
    }
    double sum = sum_lanes<T>(lanes);
    for (Index i = whole(); i < length_; ++i) {
      if (values_[i] <= kHighest) sum += weights_[i] * weights_[i];
    }
    return sum;
  }

  // The least value at which the cumulative weight exceeds this.
  T beyond_mass(double mass) const {
    Bits low = key_of(-kHighest);
    Bits high = key_of(kHighest);
    Index below = 0;
    Index up_to_high = count_;
    while (low < high && up_to_high - below > 1) {
      const Bits middle = low + (high - low) / 2;
      const Tally tally = tally_up_to(value_of(middle));
      if (tally.mass > mass || tally.count == count_) {
        high = middle;
        up_to_high = tally.count;
      } else {
        low = middle + 1;
        below = tally.count;
      }
    }
    return largest_up_to(value_of(high));
  }

  T largest_up_to(T limit) const {
    Vector<T> lanes = Vector<T>{} - kHighest;
    for (Index i = 0; i < whole(); i += kLanes<T>) {
      const Vector<T> values = load(values_ + i);
      const Vector<T> candidates = values <= limit ? values : lanes;
      lanes = candidates > lanes ? candidates : lanes;
    }
    T largest = -kHighest;
    for (Index lane = 0; lane < kLanes<T>; ++lane) largest = larger<T>(largest, lanes[lane]);
    for (Index i = whole(); i < length_; ++i) {
      if (values_[i] <= limit) largest = larger(largest, values_[i]);
    }
    return largest;
  }

  // Bracket the answer by a sample, and search only inside (Floyd and Rivest, 1975).
  T narrow_down(Index index) const {
    const Buffer<T> sample(kSampleSize);
    for (Index k = 0; k < kSampleSize; ++k) sample[k] = values_[k * length_ / kSampleSize];
    const Order sampled(sample.get(), kSampleSize);
    if (sampled.count() == 0) return bisect(index);
    // Four standard deviations of a sample quantile's level, at its most uncertain.
    const double margin = 2 / std::sqrt(sampled.count());
    const double level = (index + 0.5) / count_;
    const T low = level > margin ? sampled.quantile(level - margin) : -kHighest;
    const T high = level + margin < 1 ? sampled.quantile(level + margin) : kHighest;

    const Buffer<T> inside(length_ + 1);
    Index below = 0;
    Index found = 0;
    for (Index i = 0; i < length_; ++i) {
      const T value = values_[i];
      below += value < low ? 1 : 0;
      inside[found] = value;
      found += (value >= low) & (value <= high);  // Without a branch.
    }
    if (index < below || index >= below + found) return bisect(index);
    return low == high ? low : Order(inside.get(), found).bisect(index - below);
  }

  const T* values_;
  const T* weights_;
  Index length_;
  Index count_;
  double mass_;
  double size_;  // Kish's effective number of rows.
};

// The weights of the rows, scaled so that their sum is the effective number of rows. It is empty
// if the call has none.
template <class T>
Buffer<T> row_counts(const Call& call, Index fit, Index padded) {
  const T* given = call.of_fit<T>("mass", fit);
  if (!given) return {};
  const Index n = call.integer("n");
  double sum = 0;
  double squares = 0;
  SIMD_SUM(sum, squares)
  for (Index i = 0; i < n; ++i) {
    sum += given[i];
    squares += double{given[i]} * given[i];
  }
  Buffer<T> counts(padded, 0);
  for (Index i = 0; squares > 0 && i < n; ++i) counts[i] = given[i] * (sum / squares);
  return counts;
}
