// Whiten packed rows, clip, scale or colour, and shift them, as in _fit/transform.py; and the
// gradient.
#pragma once

#include "root.h"
#include "rows.h"

template <class T>
struct Whitening {
  Whitening(const Call& call, const Team& team, Index k)
      : rows(Tiling(call), team, call.of_fit<T>("packed", k)),
        root(team, rows.p, call.of_fit<T>("scatter", k), call.of_fit<double>("values", k),
             call.of_fit<double>("vectors", k)),
        gain(1 / std::sqrt(double{*call.of_fit<T>("scale", k)})),
        whitener(rows.p, [&](Index i, Index j) { return gain * root.matrix[i][j]; }),
        counted(rows.template counted<T>(call.of_fit<bool>("mask", k))),
        weight(call.of_fit<T>("weight", k)),
        bias(call.of_fit<T>("bias", k)),
        radius(call.number("radius")) {
    if (const T* matrix = call.of_fit<T>("colouring", k))
      colouring = Matrix<T>::from(matrix, rows.p);
  }

  // The whitened rows of a tile, their squares, and the factors that clip them.
  void apply(Index tile, Panel<T> white, T* squares, T* factors) const {
    multiply_into(whitener.transposed(), rows[tile], rows.length, white);
    dot_down(white, white, rows.p, rows.length, squares);
    SIMD
    for (Index r = 0; r < rows.length; ++r)
      factors[r] = smaller<T>(1, radius / std::sqrt(squares[r]));
  }

  // Replace the lines of a tile by their product with a matrix.
  void multiply(const Factors<T>& matrix, Scratch<T>& lines) const {
    Scratch<T> result(rows);
    multiply_into<T>(matrix, lines, rows.length, result);
    lines = std::move(result);
  }

  Rows<T> rows;
  Root root;
  double gain;
  Matrix<T> whitener, colouring;  // the second is empty, or takes the place of the weight
  Buffer<T> counted;
  const T *weight, *bias;
  T radius;
};

template <class T>
Status whiten(const Call& call, const Team& team, Index k) {
  const Whitening<T> map(call, team, k);
  if (!map.root.exists) return kOutOfRange;
  const Strided<T> y(call, "y", k);
  const Index length = map.rows.length;
  map.rows.each([&](Index tile, Index first) {
    Scratch<T> white(map.rows);
    const Buffer<T> squares(length), factors(length);
    map.apply(tile, white, squares.get(), factors.get());
    if (map.colouring.p) map.multiply(map.colouring.transposed(), white);
    for (Index j = 0; j < map.rows.p; ++j) {
      const T weight = map.weight ? map.weight[j] : 1, bias = map.bias ? map.bias[j] : 0;
      T* line = white[j];
      SIMD
      for (Index r = 0; r < length; ++r) {
        line[r] = line[r] * factors[r] * weight + bias * map.counted[first + r];
      }
    }
    y.write(map.rows, tile, white);
  });
  return kConverged;
}

template <class T>
Status whiten_backward(const Call& call, const Team& team, Index k) {
  const Whitening<T> map(call, team, k);
  if (!map.root.exists) return kOutOfRange;
  const Rows<T>&rows = map.rows, g_rows(rows, team, call.of_fit<T>("g_packed", k));
  const Strided<T> g_y(call, "g_y", k);
  const Index p = rows.p, length = rows.length;
  // For the whitener, the weight, the bias and any colouring.
  const Index count = p * (p + 2 + map.colouring.p);
  const auto sums = rows.sum(count, [&](Index tile, Index first, double* sums) {
    Scratch<T> white(rows), g(rows);
    const Buffer<T> squares(length), factors(length), along(length);
    map.apply(tile, white, squares.get(), factors.get());
    g_y.read(rows, tile, &map.counted[first], g);
    for (Index j = 0; j < p; ++j) {
      const T weight = map.weight ? map.weight[j] : 1, *w = white[j];
      T *line = g[j], g_weight = 0, g_bias = 0;
      SIMD_SUM(g_weight, g_bias)
      for (Index r = 0; r < length; ++r) {
        g_bias += line[r];
        g_weight += line[r] * (factors[r] * w[r]);
        line[r] *= factors[r] * weight;
      }
      sums[p * p + j] += g_weight;
      sums[p * (p + 1) + j] += g_bias;
    }
    if (map.colouring.p) {
      add_cross<T>(white, g, nullptr, p, length, {sums + p * (p + 2), p});
      map.multiply(map.colouring.factors(), g);
    }
    dot_down<T>(g, white, p, length, along.get());
    // A clipped row keeps its length, so no gradient points along it.
    SIMD
    for (Index r = 0; r < length; ++r) along[r] = factors[r] < 1 ? along[r] / squares[r] : 0;
    for (Index j = 0; j < p; ++j) {
      SIMD
      for (Index r = 0; r < length; ++r) g[j][r] -= along[r] * white[j][r];
      std::fill(g_rows[tile][j] + length, g_rows[tile][j] + rows.stride, 0);
    }
    add_cross<T>(rows[tile], g, nullptr, p, length, {sums, p});
    multiply_into<T>(map.whitener.factors(), g, length, g_rows[tile]);
  });
  const Square g_root(p, [&](Index i, Index j) { return map.gain * sums[i * p + j]; });
  map.root.pull(g_root).write(call.of_fit<T>("g_scatter", k));
  *call.of_fit<T>("g_scale", k) = -overlap(g_root, map.root.matrix) * map.gain * map.gain / 2;
  std::copy_n(&sums[p * p], p, call.of_fit<T>("g_weight", k));
  std::copy_n(&sums[p * (p + 1)], p, call.of_fit<T>("g_bias", k));
  if (map.colouring.p) std::copy_n(&sums[p * (p + 2)], p * p, call.of_fit<T>("g_colouring", k));
  return kConverged;
}
