// The mean, covariance and automatic ridge of the kept rows, as in _fit/refit.py; and the gradient.
// The rows have passed through fit.h, which has found every length to be in range.
#pragma once

#include "ridge.h"
#include "rows.h"

// Subtract a point from the counted rows of a tile, and leave the others zero.
template <class T>
void subtract_from_counted(const Rows<T>& rows, Index tile, const T* point, const T* counted) {
  for (Index j = 0; j < rows.p; ++j) {
    T* line = rows[tile][j];
    const T value = point[j];
    SIMD
    for (Index r = 0; r < rows.length; ++r) line[r] = (line[r] - value) * counted[r];
    std::fill(line + rows.length, line + rows.stride, 0);
  }
}

template <class T>
double ridge_of_kept(const Call& call, const Rows<T>& rows, const T* kept) {
  if (call.number("given_ridge") >= 0) return call.number("given_ridge");
  const Buffer<T> inverse_squares(rows.padded());
  const double count = rows.sum(1, [&](Index tile, Index first, double* sum) {
    T* values = &inverse_squares[first];
    dot_down(rows[tile], rows[tile], rows.p, rows.length, values);
    for (Index r = 0; r < rows.length; ++r) {
      const bool off_centre = kept[first + r] > 0 && values[r] > 0;
      values[r] = off_centre ? 1 / values[r] : 0;
      *sum += off_centre ? 1 : 0;
    }
  })[0];
  if (!call.integer("training")) return auto_ridge(call, count, rows.p);
  return training_ridge(call, rows.team, rows.gram_by(inverse_squares.get()), count);
}

// Leaves all counted rows in "packed", about the mean or else about the given centre.
template <class T>
Status moments(const Call& call, const Team& team, Index k) {
  const Rows<T> rows(Tiling(call), team, call.of_fit<T>("packed", k));
  const Index p = rows.p;
  const Buffer<T> counted = rows.template counted<T>(call.of_fit<bool>("mask", k));
  const Buffer<T> kept = rows.template counted<T>(call.of_fit<bool>("kept", k));
  const Strided<T> x(call, "x", k);
  const T* center = call.of_fit<T>("center", k);
  // About a centre near the mean, the sums lose no digits to a large offset.
  const auto sums = rows.sum(p + 1, [&](Index tile, Index first, double* sums) {
    x.read(rows, tile, &counted[first], rows[tile]);
    subtract_from_counted(rows, tile, center, &counted[first]);
    for (Index j = 0; j < p; ++j) sums[j] += dot(rows[tile][j], &kept[first], rows.length);
    sums[p] += total(&kept[first], rows.length);
  });
  const double count = sums[p];
  const Buffer<T> shift(p, 0);
  if (call.integer("find_mean")) {
    for (Index j = 0; j < p; ++j) shift[j] = sums[j] / count;
    rows.each([&](Index tile, Index first) {
      subtract_from_counted(rows, tile, shift.get(), &counted[first]);
    });
  }
  for (Index j = 0; j < p; ++j) call.of_fit<T>("location", k)[j] = center[j] + shift[j];
  Square covariance = rows.gram_by(kept.get());
  covariance.scale_and_shift(1 / count, 0);
  covariance.write(call.of_fit<T>("covariance", k));
  *call.of_fit<T>("ridge", k) = ridge_of_kept(call, rows, kept.get());
  return covariance.trace() > 0 ? kConverged : kSingular;
}

// With s_i the share of row i in the moments and c_i that row about the centre,
//
//     gradient of c_i = that of "packed" + s_i (G + G') c_i,     G being that of the covariance
//
// and the centre, which every c_i loses, passes its gradient on to the rows by their shares.
template <class T>
Status moments_backward(const Call& call, const Team& team, Index k) {
  const Rows<T> rows(Tiling(call), team, call.of_fit<T>("packed", k));
  const Rows<T> g_rows(rows, team, call.of_fit<T>("g_packed", k));
  const Index p = rows.p;
  const Index length = rows.length;
  const Buffer<T> counted = rows.template counted<T>(call.of_fit<bool>("mask", k));
  const Buffer<T> kept = rows.template counted<T>(call.of_fit<bool>("kept", k));
  const auto sums = rows.sum(2 * p + 1, [&](Index tile, Index first, double* sums) {
    for (Index j = 0; j < p; ++j) {
      sums[j] += dot(g_rows[tile][j], &counted[first], length);
      sums[p + j] += dot(rows[tile][j], &kept[first], length);
    }
    sums[2 * p] += total(&kept[first], length);
  });
  const double count = sums[2 * p];
  const T* g = call.of_fit<T>("g_covariance", k);
  const Matrix<T> turn(p, [=](Index i, Index j) { return (g[i * p + j] + g[j * p + i]) / count; });
  const bool find_mean = call.integer("find_mean");
  T* g_center = call.of_fit<T>("g_center", k);
  for (Index i = 0; i < p; ++i) {
    double gradient = call.of_fit<T>("g_location", k)[i] - sums[i];
    // About their own mean the kept rows sum to zero.
    for (Index j = 0; !find_mean && j < p; ++j) gradient -= turn[i][j] * sums[p + j];
    g_center[i] = gradient;
  }
  const Strided<T> g_x(call, "g_x", k);
  rows.each([&](Index tile, Index first) {
    const Scratch<T> out(rows);
    multiply_into<T>(turn.factors(), rows[tile], length, out);
    const T* is_kept = &kept[first];
    const T* is_counted = &counted[first];
    for (Index j = 0; j < p; ++j) {
      const T from_mean = find_mean ? g_center[j] / count : 0;
      const T* direct = g_rows[tile][j];
      T* line = out[j];
      SIMD
      for (Index r = 0; r < length; ++r) {
        line[r] = (line[r] + from_mean) * is_kept[r] + direct[r] * is_counted[r];
      }
    }
    g_x.write(rows, tile, out);
  });
  return kConverged;
}
