// Choose the rows that look clean, as Chooser in _fit/reweight.py does, which gives the constants.
// Flags are numbers, 1 for true and 0 for false, so that they fill the same vectors as the rows.
#pragma once

#include "f_distribution.h"
#include "fit.h"
#include "outlyingness.h"

// A Gaussian fit of the kept rows, as in _fit/kept.py.
template <class T>
struct Refit {
  Buffer<T> mean;
  Matrix<T> whitener;
  Buffer<T> distances;  // Squared, each from a fit without the row.
  double size = 0;      // How many rows are kept; with weights, their effective number.
  double rank = 0;      // How many dimensions they fill, or 0 if there is no fit.
};

template <class T>
class Chooser {
 public:
  Chooser(const Call& call, const Team& team, Index k)
      : call_(call),
        k_(k),
        rows_(Tiling(call), team),
        padded_(rows_.padded()),
        share_(*call.of_fit<double>("share", k)),
        tie_(1 + std::pow(double{kEpsilon<T>}, 0.6)),
        counted_(rows_.template counted<T>(call.of_fit<bool>("mask", k))),
        weights_(row_counts<T>(call, k, padded_)),
        present_(padded_),
        sizes_(padded_) {}

  Status run() {
    read_rows();
    if (!measure_rows()) return kOutOfRange;
    rescale_rows();
    Buffer<T> kept = near_in_both_lengths();
    Refit<T> fit = refit(kept);
    if (fit.rank == 0) return kSingular;
    drop_outlying(kept, fit);
    fit = refit(kept);
    for (Index round = 0; round < call_.integer("rounds") && fit.rank > 0; ++round) {
      Buffer<T> next = plausible(kept, fit, round == 0);
      if (std::equal(next.get(), next.get() + padded_, kept.get())) continue;
      kept = std::move(next);
      fit = refit(kept);
    }
    if (fit.rank == 0) return kSingular;
    std::copy_n(kept.get(), rows_.n, call_.of_fit<bool>("kept", k_));
    std::copy_n(fit.distances.get(), rows_.n, call_.of_fit<T>("held_out", k_));
    *call_.of_fit<double>("kept_count", k_) = fit.size;
    return kConverged;
  }

 private:
  // Pack the rows, about the centre if one is given. A row within rounding of it becomes zeros.
  void read_rows() const {
    rows_.read(Strided<T>(call_, "x", k_), counted_.get());
    const T* centre = call_.of_fit<T>("center", k_);
    if (!centre) return;
    const T rounding = std::pow(4 * kEpsilon<T>, 2) * dot(centre, centre, rows_.p);
    rows_.each([&](Index tile, Index first) {
      const Scratch<T> offsets = centred(tile, centre);
      const Buffer<T> squares(rows_.length);
      dot_down<T>(offsets, offsets, rows_.p, rows_.length, squares.get());
      for (Index j = 0; j < rows_.p; ++j) {
        const T* offset = offsets[j];
        T* line = rows_[tile][j];
        SIMD
        for (Index r = 0; r < rows_.length; ++r) {
          line[r] = squares[r] > rounding ? offset[r] * counted_[first + r] : 0;
        }
      }
    });
  }

  // Find the rows off the centre, and a unit that most lengths are within. False if T is strained.
  bool measure_rows() {
    constexpr T kLeastSquare = std::numeric_limits<T>::min() / (kEpsilon<T> * kEpsilon<T>);
    const Index length = rows_.length;
    const auto strained = rows_.sum(1, [&](Index tile, Index first, double* count) {
      T *present = &present_[first], *sizes = &sizes_[first];
      std::fill_n(present, length, 0);
      for (Index j = 0; j < rows_.p; ++j) {
        const T* line = rows_[tile][j];
        SIMD
        for (Index r = 0; r < length; ++r) present[r] = line[r] != 0 ? 1 : present[r];
      }
      dot_down(rows_[tile], rows_[tile], rows_.p, length, sizes);
      for (Index r = 0; r < length; ++r) {
        if (present[r] > 0 && !(sizes[r] > kLeastSquare && sizes[r] < kInfinity)) ++*count;
        sizes[r] = std::sqrt(sizes[r]);
      }
    });
    unit_ = quantile(sizes_.get(), share_);
    const T longest = *std::max_element(sizes_.get(), sizes_.get() + padded_);
    const double far = std::pow(double{std::numeric_limits<T>::max()}, 0.2);
    if (strained[0] > 0 || !(longest < far * unit_)) return false;
    const T shrink = 1 / unit_;
    SIMD
    for (Index i = 0; i < padded_; ++i) sizes_[i] *= shrink;
    return true;
  }

  void rescale_rows() const {
    const T shrink = 1 / unit_;
    rows_.each([&](Index tile, Index) {
      for (Index j = 0; j < rows_.p; ++j) {
        T* line = rows_[tile][j];
        SIMD
        for (Index r = 0; r < rows_.length; ++r) line[r] *= shrink;
      }
    });
  }

  // Rows on the centre are left out of every quantile.
  T quantile(const T* values, double level) const {
    const Buffer<T> observed = only(present_.get(), values, padded_);
    return order_of(observed).quantile(level);
  }

  Order<T> order_of(const Buffer<T>& values) const {
    return Order<T>(values.get(), padded_, weights_.get());
  }

  // Each row's weight if it is kept, and otherwise zero.
  Buffer<T> kept_weights(const Buffer<T>& kept) const {
    Buffer<T> result = rows_.template pad<T>(weights_.get(), 1);
    SIMD
    for (Index i = 0; i < padded_; ++i) result[i] *= kept[i];
    return result;
  }

  // The same, scaled so that their sum is the effective number of kept rows.
  Buffer<T> kept_counts(const Buffer<T>& kept) const {
    Buffer<T> counts = kept_weights(kept);
    if (!weights_.get()) return counts;
    const double squares = dot(counts.get(), counts.get(), padded_);
    const T factor = squares > 0 ? total(counts.get(), padded_) / squares : 0;
    SIMD
    for (Index i = 0; i < padded_; ++i) counts[i] *= factor;
    return counts;
  }

  // The largest value of a view that counts as near.
  T limit_of(const Buffer<T>& view) const { return quantile(view.get(), share_) * tie_; }

  // A row on the centre is always kept.
  T flag(Index i, bool chosen) const { return present_[i] == 0 || chosen ? counted_[i] : 0; }

  // Each row's robust distance: from those of the directions if given, or else from the scatter.
  Buffer<T> robust_lengths() const {
    const T* given = call_.of_fit<T>("distances", k_);
    Buffer<T> lengths = rows_.template pad<T>(given, 0);
    if (!given) {
      const Cholesky factor(rows_.team, Square::from(call_.of_fit<T>("scatter", k_), rows_.p));
      const Matrix<T> whitener = factor.template whitener<T>();
      rows_.each(
          [&](Index tile, Index first) { rows_.squared_norms(tile, whitener, &lengths[first]); });
    }
    SIMD
    for (Index i = 0; i < padded_; ++i)
      lengths[i] = std::sqrt(lengths[i]) * (given ? sizes_[i] : 1);
    return lengths;
  }

  // Take the small share if over a quarter of the rows stand apart, as in _covariance/pilot.py.
  void settle_share(const Buffer<T>& robust) {
    const double small_share = call_.number("small_share");
    if (small_share >= share_) return;
    const auto log_square_at = [&](double level) {
      return 2 * std::log(double{quantile(robust.get(), level)});
    };
    const double middle = log_square_at(0.5);
    const double below = middle - log_square_at(0.25);
    const double above = log_square_at(call_.number("upper_level")) - middle;
    if (above > call_.number("lopsided") * below && above > std::log(call_.number("least_ratio"))) {
      share_ = small_share;
    }
  }

  Buffer<T> near_in_both_lengths() {
    const Buffer<T> robust = robust_lengths();
    settle_share(robust);
    const T size_limit = limit_of(sizes_);
    const T robust_limit = limit_of(robust);
    Buffer<T> kept(padded_);
    SIMD
    for (Index i = 0; i < padded_; ++i) {
      kept[i] = flag(i, (sizes_[i] <= size_limit) & (robust[i] <= robust_limit));
    }
    return kept;
  }

  void drop_outlying(Buffer<T>& kept, const Refit<T>& fit) const {
    // The rows are whitened in place and read again afterwards, which spares a copy of them.
    rows_.each([&](Index tile, Index) {
      multiply_into<T>(fit.whitener.factors(Factors<T>::kLower), centred(tile, fit.mean.get()),
                       rows_.length, rows_[tile]);
    });
    const Buffer<T> counts = kept_weights(kept);
    const Outlyingness<T> worst(call_, rows_, present_.get(), counts.get(), weights_.get());
    read_rows();
    rescale_rows();
    const T plain_limit = limit_of(worst.plain);
    const T sharp_limit = limit_of(worst.sharp);
    const T gap = call_.number("gap");
    SIMD
    for (Index i = 0; i < padded_; ++i) {
      const bool in_no_cluster = (worst.sharp[i] <= sharp_limit) | (worst.sharp[i] < gap);
      kept[i] *= flag(i, (worst.plain[i] <= plain_limit) & in_no_cluster);
    }
  }

  Scratch<T> centred(Index tile, const T* mean) const {
    Scratch<T> result(rows_);
    for (Index j = 0; j < rows_.p; ++j) {
      const T *line = rows_[tile][j], shift = mean[j];
      T* out = result[j];
      SIMD
      for (Index r = 0; r < rows_.length; ++r) out[r] = line[r] - shift;
    }
    return result;
  }

  Refit<T> refit(const Buffer<T>& kept) const {
    const Index p = rows_.p;
    const Index length = rows_.length;
    const bool find_mean = call_.integer("find_mean");
    const Buffer<T> counts = kept_counts(kept);
    const auto sums = rows_.sum(p + 1, [&](Index tile, Index first, double* sums) {
      for (Index j = 0; j < p; ++j) sums[j] += dot(rows_[tile][j], &counts[first], length);
      sums[p] += total(&counts[first], length);
    });
    Refit<T> fit;
    fit.size = larger(sums[p], 1.0);
    fit.mean = Buffer<T>(p, 0);
    for (Index j = 0; find_mean && j < p; ++j) fit.mean[j] = sums[j] / fit.size;

    const double ridge = auto_ridge(call_, fit.size, p);
    const Square covariance = regularised_covariance(counts, fit, ridge);
    if (covariance.p == 0) return fit;
    const Cholesky factor(rows_.team, covariance);
    if (!factor.exists) return fit;
    fit.whitener = factor.template whitener<T>();

    // The distance of a kept row from a fit of the others follows from Sherman-Morrison.
    // A row with a tenth of the weight leaves as one of ten equal rows would.
    fit.distances = Buffer<T>(padded_);
    const auto kept_total = rows_.sum(1, [&](Index tile, Index first, double* sum) {
      const Scratch<T> white(rows_);
      multiply_into<T>(fit.whitener.factors(Factors<T>::kLower), centred(tile, fit.mean.get()),
                       length, white);
      T* distances = &fit.distances[first];
      dot_down<T>(white, white, p, length, distances);
      *sum += dot(distances, &counts[first], length);
      SIMD
      for (Index r = 0; r < length; ++r) {
        const double count = counts[first + r];
        const double one_in = fit.size / (count > 0 ? count : 1);
        const double others = larger(one_in - 1, 1.0);
        const double leverage = (1 - ridge) * distances[r] / (find_mean ? others : one_in);
        const double stretch = find_mean ? one_in / others : others / one_in;
        const double held_out = distances[r] * stretch / larger(1 - leverage, 1e-12);
        distances[r] = count > 0 ? held_out : distances[r];
      }
    });
    fit.rank = larger((1 - ridge) * kept_total[0] / fit.size, 1.0);
    return fit;
  }

  // With the jitter of tied columns and the ridge. It is empty if the kept rows coincide.
  Square regularised_covariance(const Buffer<T>& counts, const Refit<T>& fit, double ridge) const {
    const Index p = rows_.p;
    const auto lower = rows_.sum(p * p, [&](Index tile, Index first, double* sums) {
      const Scratch<T> rows = centred(tile, fit.mean.get());
      add_cross<T>(rows, rows, &counts[first], p, rows_.length, {sums, p});
    });
    Square covariance(p, [at = lower.get(), p, size = fit.size](Index i, Index j) {
      return at[larger(i, j) * p + smaller(i, j)] / size;
    });
    const double variance = covariance.trace() / p;
    const double rounding = std::pow(10.0 * kEpsilon<T>, 2) + 1e-24;
    if (!(variance > rounding)) return Square();
    const double* jitter = call_.of_fit<double>("jitter", k_);
    for (Index j = 0; j < p; ++j) covariance[j][j] += std::pow(jitter[j] / unit_, 2);
    covariance.scale_and_shift(1 - ridge, ridge * variance);
    return covariance;
  }

  // The rows that the fit finds plausible, and at least the clean share.
  Buffer<T> plausible(const Buffer<T>& kept, const Refit<T>& fit, bool is_core) const {
    const Buffer<T> observed = only(present_.get(), fit.distances.get(), padded_);
    const Order<T> all = order_of(observed);
    const Buffer<T> of_kept = only(kept.get(), observed.get(), padded_);
    // The core is a biased sample of distances. Later sets lack only the far tail.
    const double by_theory = is_core
                                 ? cutoff_by_theory(all, 1, fit)
                                 : cutoff_by_theory(order_of(of_kept), call_.number("level"), fit);
    const double cutoff = std::fmax(by_theory, least_cutoff(all, fit));
    Buffer<T> result(padded_);
    SIMD
    for (Index i = 0; i < padded_; ++i) result[i] = flag(i, fit.distances[i] <= cutoff);
    return result;
  }

  // A quantile of the scaled F distribution, given the lowest `coverage` of the distances.
  double cutoff_by_theory(const Order<T>& sample, double coverage, const Refit<T>& fit) const {
    constexpr double kNormalQuartile = 0.6744897501960817;
    const auto at = [&](double level) {
      return sample.count() ? larger<double>(sample.quantile(level / coverage), 1e-12) : 1;
    };
    const double p = rows_.p;
    const double middle = at(0.5);
    double numerator_df = fit.rank;
    double denominator_df = larger(fit.size - fit.rank, 1.0);
    if (fit.size < 2 * p) {  // The ridge matters, so go by the spread of the logarithms.
      const double deviation = std::log(middle / at(0.25)) / kNormalQuartile;
      numerator_df = 4 / smaller(larger(deviation * deviation, 2 / p), 4.0);
      denominator_df = numerator_df;
    }
    return middle * f_quantile(numerator_df, denominator_df, call_.number("level")) /
           f_quantile(numerator_df, denominator_df, 0.5);
  }

  // The quantile of the clean share; further where rows are few, as each then adds a direction.
  double least_cutoff(const Order<T>& distances, const Refit<T>& fit) const {
    const double middle = distances.quantile(share_ / 1.5);
    const double upper = distances.quantile(share_);
    const double shortage = smaller(larger(2 - fit.size / rows_.p, 0.0), 1.0);
    return upper * tie_ * std::pow(smaller(upper / middle, 4.0), shortage / 2);
  }

  const Call& call_;
  Index k_;
  Rows<T> rows_;
  Index padded_;
  double share_;  // Of the rows that are taken to be clean.
  T tie_;         // A factor just over 1, so that rounding does not split equal distances.
  Buffer<T> counted_, weights_, present_, sizes_;  // Without row weights, weights_ is empty.
  T unit_ = 1;
};

template <class T>
Status select_rows(const Call& call, const Team& team, Index k) {
  return Chooser<T>(call, team, k).run();
}
