// The median of one number a row, as in _math/quantiles.py and _math/medians.py.
// Each row has a mass: its weight, or 1 if there are no weights, and 0 if it is absent.
#pragma once

#include "simd.h"

constexpr double kBalance = 0x1p-23;  // BALANCE of _math/quantiles.py

template <class T>
struct Selected {
  T value;
  double mass_up_to;  // of the rows whose value is no larger
};

// The least value at which the cumulative mass exceeds the target, by quickselect. Its passes have
// no branches, which on random values would be mispredicted half the time.
template <class T>
Selected<T> select_by_mass(const T* values, const T* mass, Index n, double target) {
  const Buffer<T> kept_values(n);
  const Buffer<T> kept_mass(n);
  const auto keep = [&](auto wanted) {
    Index count = 0;
    for (Index i = 0; i < n; ++i) {
      const T value = values[i];
      const T own = mass[i];
      kept_values[count] = value;
      kept_mass[count] = own;
      count += wanted(value, own) ? 1 : 0;
    }
    values = kept_values.get();
    mass = kept_mass.get();
    n = count;
  };
  keep([](T, T own) { return own > 0; });
  if (n == 0) return {std::numeric_limits<T>::quiet_NaN(), 0};
  std::uint64_t random = 1;
  const auto pick = [&] {
    random = random * 6364136223846793005u + 1442695040888963407u;  // Knuth's generator
    return values[(random >> 24) % n];
  };
  double passed = 0;  // the mass of the rows that were dropped as too small
  while (true) {
    const T a = pick();
    const T b = pick();
    const T c = pick();
    const T pivot = larger(smaller(a, b), smaller(larger(a, b), c));
    double below = 0;
    double equal = 0;
    SIMD_SUM(below, equal)
    for (Index i = 0; i < n; ++i) {
      const double own = mass[i];
      below += values[i] < pivot ? own : 0;
      equal += values[i] == pivot ? own : 0;
    }
    const Selected<T> here{pivot, passed + below + equal};
    if (passed + below > target) {
      keep([pivot](T value, T) { return value < pivot; });
    } else if (here.mass_up_to > target) {
      return here;
    } else {
      keep([pivot](T value, T) { return value > pivot; });
      passed = here.mass_up_to;
    }
    if (n == 0) return here;  // Only rounding or a NaN leads here.
  }
}

// The two values whose mean is the median. Some row must have mass.
template <class T>
struct Middle {
  Middle(const T* values, const T* mass, Index n, bool weighted) {
    if (weighted) {
      find_by_mass(values, mass, n);
    } else {
      find_by_count(values, mass, n);
    }
  }

  T value() const { return low / 2 + high / 2; }

  // How the median follows each value: a half for both middle ones, split among ties.
  Buffer<T> shares(const T* values, const T* mass, Index n) const {
    Buffer<T> result(n);
    T* out = result.get();
    T lows = 0;
    T highs = 0;
    SIMD_SUM(lows, highs)
    for (Index i = 0; i < n; ++i) {
      lows += values[i] == low ? mass[i] : 0;
      highs += values[i] == high ? mass[i] : 0;
    }
    const T per_low = T(0.5) / lows;
    const T per_high = T(0.5) / highs;
    SIMD
    for (Index i = 0; i < n; ++i) {
      out[i] = mass[i] * ((values[i] == low ? per_low : 0) + (values[i] == high ? per_high : 0));
    }
    return result;
  }

  T low;
  T high;

 private:
  void find_by_count(const T* values, const T* mass, Index n) {
    const Buffer<T> copy(n + 1);
    Index count = 0;
    for (Index i = 0; i < n; ++i) {
      copy[count] = values[i];
      count += mass[i] > 0 ? 1 : 0;
    }
    T* begin = copy.get();
    T* lower = begin + (count - 1) / 2;
    std::nth_element(begin, lower, begin + count);
    low = *lower;
    high = count % 2 ? low : *std::min_element(lower + 1, begin + count);
  }

  void find_by_mass(const T* values, const T* mass, Index n) {
    double whole = 0;
    SIMD_SUM(whole)
    for (Index i = 0; i < n; ++i) whole += mass[i];
    const double upper_target = (0.5 + kBalance) * whole;
    const Selected<T> lower = select_by_mass(values, mass, n, (0.5 - kBalance) * whole);
    low = lower.value;
    high =
        lower.mass_up_to > upper_target ? low : select_by_mass(values, mass, n, upper_target).value;
  }
};
