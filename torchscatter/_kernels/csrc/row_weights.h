// Which rows count, and how much, as in _fit/sample_weights.py.
#pragma once

#include "rows.h"

// Each array has one number for every place of the tiling.
template <class T>
class RowWeights {
 public:
  RowWeights(const Call& call, Index fit, const Tiling& tiling)
      : counted(tiling.counted<T>(call.of_fit<bool>("mask", fit))) {
    if (const double* raw = call.of_fit<double>("sample_weight", fit)) normalise(raw, tiling);
  }

  // A smaller positive weight is raised to this, as arithmetic on subnormal numbers is slow.
  static double least() { return std::sqrt(double{std::numeric_limits<T>::min()}); }

  bool given() const { return relative_.get(); }

  // At most 1, and 0 for a row that is not counted.
  const T* relative() const { return given() ? relative_.get() : counted.get(); }

  Buffer<T> counted;   // 1 for a row that is neither masked nor of weight zero, and otherwise 0
  double largest = 1;  // the unit of the relative weights
  bool valid = true;   // If not, the torch route says what is wrong.

 private:
  void normalise(const double* raw, const Tiling& tiling) {
    T* flags = counted.get();
    double most = 0;
    double faults = 0;
    PRAGMA(omp simd reduction(+ : faults) reduction(max : most))
    for (Index i = 0; i < tiling.n; ++i) {
      const double given = raw[i];
      const double weight = flags[i] > 0 ? given : 0;
      faults += (weight >= 0 ? 0.0 : 1.0) + (weight < kInfinity ? 0.0 : 1.0);
      most = larger(most, weight);
    }
    largest = most;
    valid = faults == 0 && most > 0;
    relative_ = Buffer<T>(tiling.padded(), 0);
    T* out = relative_.get();
    const double floor = least();
    SIMD
    for (Index i = 0; i < tiling.n; ++i) {
      const T flag = flags[i];
      const T ratio = static_cast<T>(larger(raw[i] / most, floor));
      flags[i] = raw[i] > 0 ? flag : 0;
      out[i] = flags[i] > 0 ? ratio : 0;
    }
  }

  Buffer<T> relative_;
};

// The sums over some rows from which their number follows.
struct Size {
  double total = 0;
  double squares = 0;

  // Kish's effective number of rows.
  double effective() const { return total * (total / squares); }

  // Its derivative in the weight of one of the rows.
  double slope(double weight) const { return 2 * total / squares * (1 - weight * total / squares); }
};

template <class T>
Size size_of(const Rows<T>& rows, const T* weights) {
  const auto sums = rows.sum(2, [&](Index, Index first, double* sums) {
    sums[0] += total(weights + first, rows.length);
    sums[1] += dot(weights + first, weights + first, rows.length);
  });
  return {sums[0], sums[1]};
}
