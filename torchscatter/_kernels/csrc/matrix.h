// Square matrices, and their Cholesky factors.
#pragma once

#include "products.h"
#include "team.h"

// Its lines are padded with zeros, to an odd number of cache lines so that they do not collide.
template <class T>
class Matrix {
 public:
  using Shape = typename Factors<T>::Shape;

  explicit Matrix(Index p = 0)
      : p(p), stride(((p + kLine - 1) / kLine | 1) * kLine), entries_(p * stride, 0) {}

  // The matrix of entry(i, j).
  template <class Entry>
  Matrix(Index p, Entry entry) : Matrix(p) {
    for (Index i = 0; i < p; ++i) {
      T* line = (*this)[i];
      SIMD
      for (Index j = 0; j < p; ++j) line[j] = static_cast<T>(entry(i, j));
    }
  }

  template <class U>
  static Matrix from(const U* dense, Index p) {
    return Matrix(p, [=](Index i, Index j) { return dense[i * p + j]; });
  }

  template <class U>
  Matrix<U> as() const {
    return Matrix<U>(p, [in = panel()](Index i, Index j) { return in[i][j]; });
  }

  template <class U>
  void write(U* dense) const {
    for (Index i = 0; i < p; ++i) std::copy_n((*this)[i], p, dense + i * p);
  }

  T* operator[](Index i) const { return &entries_[i * stride]; }
  Panel<T> panel() const { return {entries_.get(), stride}; }
  Index length() const { return (p + kLanes<T> - 1) / kLanes<T> * kLanes<T>; }

  Factors<T> factors(Shape shape = Factors<T>::kFull) const {
    return {entries_.get(), p, p, stride, 1, shape};
  }
  Factors<T> transposed(Shape shape = Factors<T>::kFull) const {
    return {entries_.get(), p, p, 1, stride, shape};
  }

  double trace() const {
    double sum = 0;
    for (Index i = 0; i < p; ++i) sum += (*this)[i][i];
    return sum;
  }

  // Become gain times itself, plus shift times the identity.
  void scale_and_shift(T gain, T shift) {
    T* all = entries_.get();
    for (Index k = 0; k < p * stride; k += kLanes<T>) store(all + k, load(all + k) * gain);
    for (Index i = 0; i < p; ++i) (*this)[i][i] += shift;
  }

  Index p, stride;

 private:
  static constexpr Index kLine = 64 / sizeof(T);
  Buffer<T> entries_;
};

using Square = Matrix<double>;

inline Square product(const Team& team, const Factors<double>& left, const Square& right) {
  constexpr Index kStrip = 32, kWorthSharing = 96;
  Square result(right.p);
  const Team sharing = right.p < kWorthSharing ? team.alone() : team;
  sharing.share((right.length() + kStrip - 1) / kStrip, [&](Index, Index strip) {
    const Index at = strip * kStrip;
    multiply_into<double>(left, {right[0] + at, right.stride}, smaller(kStrip, right.length() - at),
                          {result[0] + at, result.stride});
  });
  return result;
}

inline Square transpose(const Square& matrix) {
  Square result(matrix.p);
  transpose_into(matrix.panel(), matrix.p, matrix.p, result.panel());
  return result;
}

// A M' A'.
inline Square sandwich(const Team& team, const Factors<double>& a, const Square& m) {
  return product(team, a, transpose(product(team, a, m)));
}

// The sum of the products of the entries.
inline double overlap(const Square& a, const Square& b) { return dot(a[0], b[0], a.p * a.stride); }

// V = U'U with U upper triangular, and W = U'^-1, which whitens: W V W' = I.
// Elimination turns the lines of [V I] into those of [U W], a block at a time.
class Cholesky {
 public:
  Cholesky(const Team& team, const Square& matrix)
      : p_(matrix.p),
        half_(matrix.length()),
        stride_((2 * half_ + 7) / 8 * 8 | 8),
        entries_(p_ * stride_, 0) {
    const Panel<double> both{entries_.get(), stride_};
    for (Index i = 0; i < p_; ++i) {
      std::copy_n(matrix[i], p_, both[i]);
      both[i][half_ + i] = 1;
    }
    for (Index top = 0; top < p_ && exists; top += kBlockHeight) {
      if (top >= kLate) team.check_for_interrupt();
      eliminate(top >= kLate ? team : team.alone(), top);
    }
  }

  template <class T>
  Matrix<T> whitener() const {
    return Matrix<T>(p_, [w = &entries_[half_], stride = stride_](Index i, Index j) {
      return w[i * stride + j];
    });
  }

  Square upper() const {
    return Square(p_, [&](Index i, Index j) { return j < i ? 0 : entries_[i * stride_ + j]; });
  }

  Square inverse(const Team& team) const {
    const Square w = whitener<double>();
    return product(team, w.transposed(Factors<double>::kUpper), w);
  }

  // The diagonal of V^-1.
  Buffer<double> precisions() const {
    const Panel<double> w{&entries_[half_], stride_};
    Buffer<double> diagonal(half_);
    dot_down(w, w, p_, half_, diagonal.get());
    return diagonal;
  }

  // Replace vector by V^-1 vector.
  void solve(double* vector) const {
    const Panel<double> w{&entries_[half_], stride_};
    const Buffer<double> white(p_);
    for (Index i = 0; i < p_; ++i) white[i] = dot(w[i], vector, p_);
    std::fill_n(vector, p_, 0);
    for (Index i = 0; i < p_; ++i) {
      SIMD
      for (Index j = 0; j < p_; ++j) vector[j] += w[i][j] * white[i];
    }
  }

  bool exists = true;

 private:
  static constexpr Index kLate = 128;  // earlier blocks are too quick to share or interrupt

  void eliminate(const Team& team, Index top) {
    constexpr Index kStep = kLanes<double>, kStrip = 32;
    const Index bottom = smaller(top + kBlockHeight, p_), left = top / kStep * kStep;
    const Index length = half_ + (bottom + kStep - 1) / kStep * kStep - left;
    const Panel<double> all{entries_.get(), stride_}, part{all.data + left, stride_};
    const Factors<double> above{all.data + top, bottom - top,          top, 1,
                                stride_,        Factors<double>::kFull};
    team.share((length + kStrip - 1) / kStrip, [&](Index, Index strip) {
      const auto subtract = [=](Index line, Index at, const Vector<double>* sums, int count) {
        UNROLL
        for (int j = 0; j < count; ++j) {
          store(part[top + line + j] + at, load(part[top + line + j] + at) - sums[j]);
        }
      };
      multiply(above, part, smaller((strip + 1) * kStrip, length), subtract, strip * kStrip);
    });
    for (Index i = top; i < bottom; ++i) {
      double pivot = all[i][i];
      for (Index k = top; k < i; ++k) pivot -= all[k][i] * all[k][i];
      exists = exists && pivot > 0 && pivot < kInfinity;
      const double gain = exists ? 1 / std::sqrt(pivot) : 0;
      for (Index at = 0; at < length; at += kStep) {
        Vector<double> rest = load(part[i] + at);
        for (Index k = top; k < i; ++k) rest -= all[k][i] * load(part[k] + at);
        store(part[i] + at, rest * gain);
      }
    }
  }

  Index p_, half_, stride_;
  Buffer<double> entries_;
};
