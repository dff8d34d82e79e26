// The implicit gradient of fit.h, in whitened coordinates, where V^-1 is the identity.
//
// For centred rows z with squares t, whitened rows w = W z with squares m, and u = w / |w|:
//
//     D_i = max((1 - alpha) m_i + alpha t_i + softening, threshold)
//     V   = sum_i c_i z_i z_i' + ridge I,    c_i proportional to mass_i / D_i, at trace p
//
// The gradient of V is written W' G W. With v_i = m_i times the gradient of m_i,
//
//     G   = G_given - sum_i v_i u_i u_i'
//     l   = <G, W (V - ridge I) W'> / ((1 - ridge) p)        the part that the trace undoes
//     gradient of log D_i = -c_i (m_i u_i' G u_i - l t_i)
//
// which closes into the system of adjoint.h. The gradient of log mass_i is minus that of log D_i.
#pragma once

#include "adjoint.h"
#include "fit.h"

template <class T>
class FitGradient {
 public:
  FitGradient(const Call& call, const Team& team, Index k)
      : call_(call),
        k_(k),
        rows_(Tiling(call), team, call.of_fit<T>("packed", k)),
        white_(rows_, team),
        sample_(call, k, rows_),
        p_(rows_.p),
        length_(rows_.length),
        padded_(rows_.padded()),
        distances_(padded_),
        coefficients_(padded_),
        inverses_(padded_),
        along_(padded_),
        g_mass_(call.of_fit<double>("g_sample_weight", k) ? padded_ : 0, 0) {}

  Status run() {
    const Cholesky factor(rows_.team, Square::from(call_.of_fit<T>("scatter", k_), p_));
    if (!factor.exists) return kSingular;
    whitener_ = factor.template whitener<T>();
    whiten_rows();
    weigh_rows();

    const double ridge = *call_.of_fit<T>("ridge", k_);
    const Square w = factor.template whitener<double>();
    const Square upper = factor.upper();
    Square spent = product(rows_.team, w.factors(Factors<double>::kLower), transpose(w));
    const Square white_identity = spent.as<double>();  // W W'
    spent.scale_and_shift(-ridge / ((1 - ridge) * p_), 1 / ((1 - ridge) * p_));
    const T* given = call_.of_fit<T>("g_scatter", k_);
    Square g(p_,
             [&](Index i, Index j) { return (double{given[i * p_ + j]} + given[j * p_ + i]) / 2; });
    g = sandwich(rows_.team, upper.factors(Factors<double>::kUpper), g);

    const Adjoint<T> system = adjoint_system(g, spent);
    Policy policy = policy_of(call_);
    policy.tol = call_.number("adjoint_tol");
    const auto collect = [&](const T*, const Square& pooled) { return overlap(pooled, spent); };
    const Status status = solve_adjoint(white_, white_, system, collect, policy).status;
    if (status != kConverged) return status;
    const Square back = white_.gram_by(system.rhs.get());
    g = Square(p_, [&](Index i, Index j) { return g[i][j] - back[i][j]; });
    const double level = overlap(g, spent);
    through_ridge(overlap(g, white_identity) - p_ * level);
    const Status outcome = through_centre(through_equation(g, level, system.rhs.get()));
    write_weight_gradient();
    return outcome;
  }

 private:
  void whiten_rows() {
    rows_.each([&](Index tile, Index first) {
      const Panel<T> z = rows_[tile];
      const Panel<T> u = white_[tile];
      multiply_into(whitener_.factors(Factors<T>::kLower), z, length_, u);
      dot_down(z, z, p_, length_, &sample_.squares[first]);
      dot_down(u, u, p_, length_, &distances_[first]);
      T* shrink = &along_[first];
      SIMD
      for (Index r = 0; r < length_; ++r) {
        const T active = sample_.active[first + r] = sample_.squares[first + r] > 0 ? 1 : 0;
        distances_[first + r] += 1 - active;  // so that it can be divided by
        shrink[r] = 1 / std::sqrt(distances_[first + r]);
      }
      for (Index j = 0; j < p_; ++j) {
        SIMD
        for (Index r = 0; r < length_; ++r) u[j][r] *= shrink[r];
      }
    });
  }

  // The coefficients, and 1 / D, which is made negative where D is capped.
  void weigh_rows() {
    const T* active = sample_.active.get();
    const T* squares = sample_.squares.get();
    const T alpha = sample_.alpha;
    sample_.weigh_active_rows();
    const T* mass = sample_.mass();
    unit_ = sample_.unit(&unit_sensitivity_);
    const T softening = sample_.softening * unit_ * unit_;
    const T threshold = sample_.threshold * unit_ * unit_;
    const double size = rows_.sum(1, [&](Index, Index first, double* sums) {
      SIMD
      for (Index i = first; i < first + length_; ++i) {
        const T free =
            (1 - alpha) * distances_[i] + alpha * squares[i] + softening + (1 - active[i]);
        const T inverse = active[i] / larger(free, threshold);
        coefficients_[i] = mass[i] * inverse;
        inverses_[i] = free < threshold ? -inverse : inverse;
      }
      sums[0] += dot(&coefficients_[first], squares + first, length_);
    })[0];
    gain_ = (1 - double{*call_.of_fit<T>("ridge", k_)}) * p_ / size;
    SIMD
    for (Index i = 0; i < padded_; ++i) coefficients_[i] *= gain_;
  }

  bool wants_weights() const { return g_mass_.get(); }

  // Add what the weights get through the logarithm of a typical value.
  void through_typical(const Sensitivity<T>& sensitivity, T g_logarithm) const {
    if (!wants_weights()) return;
    SIMD
    for (Index i = 0; i < padded_; ++i) g_mass_[i] += g_logarithm * sensitivity.to_weights[i];
  }

  // An automatic ridge follows the weights by their effective number, except in training.
  void through_ridge(double by_equation) const {
    const T* g_result = call_.of_fit<T>("g_used_ridge", k_);
    const double g_ridge = by_equation + (g_result ? *g_result : 0);
    *call_.of_fit<T>("g_ridge", k_) = static_cast<T>(g_ridge);
    if (!wants_weights() || !call_.integer("ridge_follows_weights")) return;
    const double g_size = g_ridge * auto_ridge_slope(call_, sample_.size.effective(), p_);
    const T* mass = sample_.mass();
    for (Index i = 0; g_size != 0 && i < padded_; ++i) {
      g_mass_[i] += sample_.active[i] * g_size * sample_.size.slope(mass[i]);
    }
  }

  void write_weight_gradient() const {
    if (!wants_weights()) return;
    double* out = call_.of_fit<double>("g_sample_weight", k_);
    const double largest = sample_.weights.largest;
    SIMD
    for (Index i = 0; i < rows_.n; ++i) out[i] = g_mass_[i] / largest;
  }

  Adjoint<T> adjoint_system(const Square& g, const Square& spent) const {
    const T* m = distances_.get();
    const double scale = *call_.of_fit<T>("scale", k_);
    const T g_log_scale = *call_.of_fit<T>("g_scale", k_) * scale;
    Adjoint<T> system{Buffer<T>(padded_, 0), Buffer<T>(padded_), Buffer<T>(padded_)};
    if (g_log_scale != 0) {
      Sensitivity<T> sensitivity = sample_.typical(m).sensitivity(scale * sample_.gaussian_square);
      through_typical(sensitivity, g_log_scale);
      system.rhs = std::move(sensitivity.to_values);
    }
    const Matrix<T> by_g = folded<T>(g);
    const T level = overlap(g, spent);
    const T slope = 1 - sample_.alpha;
    white_.each([&](Index tile, Index first) {
      white_.quadratic(tile, by_g, &along_[first]);
      SIMD
      for (Index i = first; i < first + length_; ++i) {
        const T gain = slope * (m[i] * larger<T>(inverses_[i], 0)) * (m[i] * coefficients_[i]);
        system.gain[i] = gain;
        system.spread[i] = -sample_.squares[i] / m[i];
        system.rhs[i] = system.rhs[i] * g_log_scale - gain * (along_[i] + level * system.spread[i]);
      }
    });
    return system;
  }

  // Each row's gradient is left in two parts: a vector in white_, and a multiple of the row in
  // along_. Gives the sum of the vectors.
  Buffer<double> through_equation(const Square& g, double trace_part, const T* v) {
    const Matrix<T> turn = g.as<T>();
    const T level = trace_part;
    const T alpha = sample_.alpha;
    const T* m = distances_.get();
    const T* t = sample_.squares.get();
    T* incoming = call_.of_fit<T>("g_packed", k_);
    const Rows<T> direct(rows_, rows_.team, incoming ? incoming : white_[0].data);
    auto sums = rows_.sum(p_ + 2, [&](Index tile, Index first, double* sums) {
      const Scratch<T> turned(rows_);
      const Buffer<T> space(2 * length_);
      const Panel<T> u = white_[tile];
      T* forms = space.get();
      T* own = forms + length_;
      T g_alpha = 0;
      T g_unit = 0;
      multiply_into(turn.factors(), u, length_, turned);
      dot_down<T>(turned, u, p_, length_, forms);
      if (wants_weights()) {
        SIMD
        for (Index i = first; i < first + length_; ++i) {
          g_mass_[i] += gain_ * std::abs(inverses_[i]) * (m[i] * forms[i - first] - t[i] * level);
        }
      }
      SIMD_SUM(g_alpha, g_unit)
      for (Index r = 0; r < length_; ++r) {
        const Index i = first + r;
        const T g_log = coefficients_[i] * t[i] * level - coefficients_[i] * m[i] * forms[r];
        const T free = larger<T>(inverses_[i], 0);
        const T capped = larger<T>(-inverses_[i], 0);
        g_alpha += g_log * (free * (t[i] - m[i]));
        g_unit += g_log * (free * sample_.softening + capped * sample_.threshold);
        along_[i] = 2 * (alpha * g_log * free - coefficients_[i] * level);
        forms[r] = 2 * coefficients_[i] * std::sqrt(m[i]);
        own[r] = 2 * v[i] / std::sqrt(m[i]);
      }
      for (Index j = 0; j < p_; ++j) {
        SIMD
        for (Index r = 0; r < length_; ++r)
          turned[j][r] = turned[j][r] * forms[r] + u[j][r] * own[r];
      }
      multiply_into(whitener_.transposed(Factors<T>::kUpper), Panel<T>(turned), length_, u);
      for (Index j = 0; j < p_; ++j) {
        const T* added = direct[tile][j];
        const T* counted = &sample_.weights.counted[first];
        if (incoming) {
          SIMD
          for (Index r = 0; r < length_; ++r) u[j][r] += added[r] * counted[r];
        }
        sums[j] += total(u[j], length_);
      }
      sums[p_] += g_alpha;
      sums[p_ + 1] += g_unit;
    });
    *call_.of_fit<T>("g_alpha", k_) = static_cast<T>(sums[p_]);
    if (sample_.finds_unit()) {
      const T g_log_square = unit_ * unit_ * sums[p_ + 1];
      through_typical(unit_sensitivity_, g_log_square);
      SIMD
      for (Index i = 0; i < padded_; ++i) {
        const T g_square = g_log_square * unit_sensitivity_.to_values[i];
        along_[i] += 2 * g_square / (t[i] + (1 - sample_.active[i]));
      }
    }
    return sums;
  }

  // As in _solve/centering.py: the median follows its anchors, or else all rows by its Hessian.
  Status through_centre(const Buffer<double>& g_centre) {
    const T* active = sample_.active.get();
    const T* t = sample_.squares.get();
    const T* weights = sample_.weights.relative();
    const T* mass = sample_.mass();
    const Buffer<T>& inverse_radii = inverses_;
    // After the p sums of the rows come the total pull and the weight on the centre.
    const auto sums = rows_.sum(p_ + 2, [&](Index tile, Index first, double* sums) {
      T on_centre = 0;
      SIMD_SUM(on_centre)
      for (Index i = first; i < first + length_; ++i) {
        inverse_radii[i] = active[i] / std::sqrt(t[i] + (1 - active[i]));
        on_centre += weights[i] - mass[i];
      }
      for (Index j = 0; j < p_; ++j) sums[j] += dot(rows_[tile][j], &along_[first], length_);
      sums[p_] += dot(&inverse_radii[first], mass + first, length_);
      sums[p_ + 1] += on_centre;
    });
    const T* g_location = call_.of_fit<T>("g_location", k_);
    for (Index j = 0; j < p_; ++j) g_centre[j] = g_location[j] - g_centre[j] - sums[j];
    if (!std::isfinite(total(g_centre.get(), p_))) return kOutOfRange;
    std::copy_n(g_centre.get(), p_, call_.of_fit<T>("g_center", k_));

    const bool moves = call_.integer("find_median");
    const bool free = moves && sums[p_ + 1] == 0;
    const T nearly_one = 1 - std::pow(double{kEpsilon<T>}, 2.0 / 3);
    const T per_pull = 1 / sums[p_];
    const T per_anchor = moves && !free ? 1 / sums[p_ + 1] : 0;
    if (free) {
      Square hessian = rows_.gram([&](Index first, T* factors) {
        SIMD
        for (Index r = 0; r < length_; ++r) {
          const T inverse = inverse_radii[first + r];
          factors[r] = mass[first + r] * inverse * per_pull * inverse * inverse;
        }
      });
      hessian.scale_and_shift(-nearly_one, 1);
      const Cholesky factor(rows_.team, hessian);
      if (!factor.exists) return kSingular;
      factor.solve(g_centre.get());
    }
    const Strided<T> g_x(call_, "g_x", k_);
    rows_.each([&](Index tile, Index first) {
      const Buffer<T> space(2 * length_, 0);
      T* shares = space.get();
      T* inner = shares + length_;
      T* along = &along_[first];
      const Panel<T> z = rows_[tile];
      const Panel<T> out = white_[tile];
      for (Index j = 0; free && j < p_; ++j) {
        const T shift = g_centre[j];
        SIMD
        for (Index r = 0; r < length_; ++r) inner[r] += z[j][r] * shift;
      }
      SIMD
      for (Index r = 0; r < length_; ++r) {
        const Index i = first + r;
        const T inverse = inverse_radii[i];
        const T anchored = weights[i] - mass[i];
        shares[r] = free ? mass[i] * inverse * per_pull : anchored * per_anchor;
        along[r] -= nearly_one * shares[r] * (inner[r] * inverse) * inverse;
      }
      if (free && wants_weights()) {
        SIMD
        for (Index r = 0; r < length_; ++r) {
          g_mass_[first + r] += inner[r] * inverse_radii[first + r] * per_pull;
        }
      }
      for (Index j = 0; j < p_; ++j) {
        const T shift = g_centre[j];
        SIMD
        for (Index r = 0; r < length_; ++r) out[j][r] += along[r] * z[j][r] + shares[r] * shift;
      }
      g_x.write(rows_, tile, out);
    });
    return kConverged;
  }

  const Call& call_;
  Index k_;
  Rows<T> rows_;
  Rows<T> white_;
  Sample<T> sample_;
  Index p_;
  Index length_;
  Index padded_;
  Buffer<T> distances_;
  Buffer<T> coefficients_;
  Buffer<T> inverses_;
  Buffer<T> along_;
  Buffer<T> g_mass_;  // empty unless the weights want a gradient
  Sensitivity<T> unit_sensitivity_;
  Matrix<T> whitener_;
  double unit_ = 0;
  T gain_ = 0;  // It brings the coefficients to the scatter's trace.
};

template <class T>
Status fit_backward(const Call& call, const Team& team, Index k) {
  return FitGradient<T>(call, team, k).run();
}
