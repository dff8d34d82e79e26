// The two matrix products behind every routine, blocked to fill the registers.
#pragma once

#include "simd.h"

// Lines of numbers. For data, a line is one feature of many rows, so a vector holds several rows.
// The length of a line is always a whole number of vectors.
template <class T>
struct Panel {
  T* data;
  Index stride;
  T* operator[](Index line) const { return data + line * stride; }
};

// A matrix whose entries are read one at a time.
template <class T>
struct Factors {
  enum Shape { kFull, kLower, kUpper };
  const T* data;
  Index height, width, down, across;
  Shape shape;
};

constexpr int kBlockHeight = 6;

template <int kHeight, int kVectors, class T, class Emit>
INLINE void multiply_block(const Factors<T>& m, Index top, Panel<T> in, Index at, Emit& emit) {
  const Index first = m.shape == m.kUpper ? top : 0;
  const Index last = m.shape == m.kLower ? top + kHeight : m.width;
  Vector<T> sums[kVectors][kHeight] = {};
  for (Index i = first; i < last; ++i) {
    Vector<T> values[kVectors];
    UNROLL
    for (int v = 0; v < kVectors; ++v) values[v] = load(in[i] + at + v * kLanes<T>);
    UNROLL
    for (int j = 0; j < kHeight; ++j) {
      const T factor = m.data[(top + j) * m.down + i * m.across];
      UNROLL
      for (int v = 0; v < kVectors; ++v) sums[v][j] += factor * values[v];
    }
  }
  UNROLL
  for (int v = 0; v < kVectors; ++v) emit(top, at + v * kLanes<T>, sums[v], kHeight);
}

template <int kVectors, int kHeight = kBlockHeight, class T, class Emit>
INLINE void multiply_strip(const Factors<T>& m, Index top, Panel<T> in, Index at, Emit& emit) {
  for (; top + kHeight <= m.height; top += kHeight) {
    multiply_block<kHeight, kVectors>(m, top, in, at, emit);
  }
  if constexpr (kHeight > 1) {
    multiply_strip<kVectors, kHeight == 2 ? 1 : kHeight - 2>(m, top, in, at, emit);
  }
}

// Hand m * in to emit(line, place, vectors, count), a vector from each of a few lines at a time.
template <int kVectors = kRegisters / 8, class T, class Emit>
void multiply(const Factors<T> m, Panel<T> in, Index length, Emit emit, Index at = 0) {
  for (; at + kVectors * kLanes<T> <= length; at += kVectors * kLanes<T>) {
    multiply_strip<kVectors>(m, 0, in, at, emit);
  }
  if constexpr (kVectors > 1) multiply<kVectors / 2>(m, in, length, emit, at);
}

// out = m * in.
template <class T>
void multiply_into(const Factors<T>& m, Panel<T> in, Index length, Panel<T> out) {
  multiply(m, in, length, [out](Index line, Index at, const Vector<T>* vectors, int count) {
    UNROLL
    for (int j = 0; j < count; ++j) store(out[line + j] + at, vectors[j]);
  });
}

// Add to out[i][j] the sum of weights * left[i] * right[j], for lines i and j below p.
// Without weights it is every entry; with them, the lower triangle and a little more.
template <class T>
void add_cross(Panel<T> left, Panel<T> right, const T* weights, Index p, Index length,
               Panel<double> out) {
  constexpr int kHeight = 4, kWidth = kRegisters == 32 ? 4 : 3;
  const Buffer<T> weighted(weights ? kHeight * length : 0);
  for (Index top = 0; top < p; top += kHeight) {
    const T *a[kHeight], *b[kWidth];  // past the edge, the last line stands in
    for (int i = 0; i < kHeight; ++i) {
      a[i] = left[smaller(top + i, p - 1)];
      if (!weights) continue;
      T* line = &weighted[i * length];
      for (Index r = 0; r < length; r += kLanes<T>) {
        store(line + r, load(a[i] + r) * load(weights + r));
      }
      a[i] = line;
    }
    for (Index side = 0; side < (weights ? smaller(top + kHeight, p) : p); side += kWidth) {
      UNROLL
      for (int j = 0; j < kWidth; ++j) b[j] = right[smaller(side + j, p - 1)];
      Vector<T> sums[kHeight][kWidth] = {};
      for (Index r = 0; r < length; r += kLanes<T>) {
        Vector<T> values[kWidth];
        UNROLL
        for (int j = 0; j < kWidth; ++j) values[j] = load(b[j] + r);
        UNROLL
        for (int i = 0; i < kHeight; ++i) {
          const Vector<T> value = load(a[i] + r);
          UNROLL
          for (int j = 0; j < kWidth; ++j) sums[i][j] += value * values[j];
        }
      }
      UNROLL
      for (int i = 0; i < kHeight; ++i) {
        UNROLL
        for (int j = 0; j < kWidth; ++j) {
          if (top + i < p && side + j < p) out[top + i][side + j] += sum_lanes<T>(sums[i][j]);
        }
      }
    }
  }
}

template <class T>
INLINE double dot(const T* a, const T* b, Index length) {
  T sum = 0;
  SIMD_SUM(sum)
  for (Index r = 0; r < length; ++r) sum += a[r] * b[r];
  return sum;
}

template <class T>
INLINE double total(const T* values, Index length) {
  T sum = 0;
  SIMD_SUM(sum)
  for (Index r = 0; r < length; ++r) sum += values[r];
  return sum;
}

// For each place along the lines, the inner product of two panels.
template <class T>
void dot_down(Panel<T> a, Panel<T> b, Index p, Index length, T* out) {
  for (Index r = 0; r < length; r += kLanes<T>) {
    Vector<T> sum = {};
    for (Index j = 0; j < p; ++j) sum += load(a[j] + r) * load(b[j] + r);
    store(out + r, sum);
  }
}

// Each round interleaves line k with line k + half. After log2(lanes) rounds a block is transposed.
template <class T, std::size_t... kLane>
INLINE void transpose_block(Panel<T> in, Panel<T> out, std::index_sequence<kLane...>) {
  constexpr Index kSize = kLanes<T>, kHalf = kSize / 2;
  Vector<T> lines[kSize], next[kSize];
  UNROLL
  for (Index k = 0; k < kSize; ++k) lines[k] = load(in[k]);
  UNROLL
  for (Index round = 1; round < kSize; round *= 2) {
    UNROLL
    for (Index k = 0; k < kHalf; ++k) {
      const Vector<T> a = lines[k], b = lines[k + kHalf];
      next[2 * k] = Vector<T>{(kLane % 2 ? b : a)[kLane / 2]...};
      next[2 * k + 1] = Vector<T>{(kLane % 2 ? b : a)[kHalf + kLane / 2]...};
    }
    UNROLL
    for (Index k = 0; k < kSize; ++k) lines[k] = next[k];
  }
  UNROLL
  for (Index k = 0; k < kSize; ++k) store(out[k], lines[k]);
}

// out[j][i] = in[i][j]. These lines may have any length.
template <class T>
void transpose_into(Panel<T> in, Index height, Index width, Panel<T> out) {
  constexpr Index kSize = kLanes<T>;
  if (height < kSize || width < kSize) {
    for (Index i = 0; i < height; ++i) {
      for (Index j = 0; j < width; ++j) out[j][i] = in[i][j];
    }
    return;
  }
  for (Index top = 0; top < height; top += kSize) {
    for (Index side = 0; side < width; side += kSize) {
      const Index i = smaller(top, height - kSize), j = smaller(side, width - kSize);
      transpose_block<T>({in[i] + j, in.stride}, {out[j] + i, out.stride},
                         std::make_index_sequence<kSize>());
    }
  }
}
