// The rows of one fit, packed feature by feature into tiles that fit a cache.
#pragma once

#include "matrix.h"
#include "team.h"

// Row i is at place i % length of tile i / length. The places past row n hold zeros.
struct Tiling {
  Index n, p, tiles, length, stride;

  explicit Tiling(const Call& call)
      : n(call.integer("n")),
        p(call.integer("p")),
        tiles(call.integer("tiles")),
        length(call.integer("length")),
        stride(call.integer("stride")) {}

  Index padded() const { return tiles * length; }
  Index rows_in(Index tile) const { return smaller(larger<Index>(n - tile * length, 0), length); }

  // A padded copy of one number a row. Null stands for the padding value throughout.
  template <class T, class U>
  Buffer<T> pad(const U* values, T padding) const {
    Buffer<T> copy(padded(), padding);
    if (values) std::copy_n(values, n, copy.get());
    return copy;
  }

  // 1 for a row that the mask lets count, and 0 for any other place.
  template <class T>
  Buffer<T> counted(const bool* mask) const {
    Buffer<T> flags = pad<T>(mask, 0);
    if (!mask) std::fill_n(flags.get(), n, 1);
    return flags;
  }
};

// The rows as torch holds them: a tensor (fits, outer, features, inner) with any strides.
template <class T>
class Strided {
 public:
  Strided(const Call& call, const char* name, Index fit)
      : data_(call.of_fit<T>(name, fit)), inner_(call.integer("inner")) {
    if (data_) std::copy_n(&call[name].strides.at(3) - 2, 3, strides_);
  }

  explicit operator bool() const { return data_; }

  // A row that is not counted becomes zeros, whatever it held.
  void read(const Tiling& tiling, Index tile, const T* counted, Panel<T> to) const {
    copy<true>(tiling, tile, to);
    if (total(counted, tiling.length) == tiling.length) return;
    for (Index j = 0; j < tiling.p; ++j) {
      T* line = to[j];
      std::fill(line + tiling.rows_in(tile), line + tiling.length, 0);
      SIMD
      for (Index r = 0; r < tiling.length; ++r) line[r] = counted[r] > 0 ? line[r] : 0;
    }
  }

  void write(const Tiling& tiling, Index tile, Panel<T> from) const {
    copy<false>(tiling, tile, from);
  }

 private:
  template <bool kReading>
  void copy(const Tiling& tiling, Index tile, Panel<T> panel) const {
    const auto [between, across, along] = strides_;
    for (Index done = 0, count, rows = tiling.rows_in(tile); done < rows; done += count) {
      const Index row = tile * tiling.length + done;
      count = smaller(rows - done, inner_ - row % inner_);
      T* start = data_ + row / inner_ * between + row % inner_ * along;
      const Panel<T> part{panel.data + done, panel.stride};
      if (along == 1) {
        for (Index j = 0; j < tiling.p; ++j) {
          T *theirs = start + j * across, *ours = part[j];
          std::memcpy(kReading ? ours : theirs, kReading ? theirs : ours, count * sizeof(T));
        }
      } else if (across == 1 && kReading) {
        transpose_into<T>({start, along}, count, tiling.p, part);
      } else if (across == 1) {
        transpose_into<T>(part, tiling.p, count, {start, along});
      } else {
        for (Index j = 0; j < tiling.p; ++j) {
          for (Index r = 0; r < count; ++r) {
            T &theirs = start[j * across + r * along], &ours = part[j][r];
            (kReading ? ours : theirs) = kReading ? theirs : ours;
          }
        }
      }
    }
  }

  T* data_;
  Index inner_, strides_[3] = {};
};

// Space for one tile.
template <class T>
struct Scratch : Panel<T> {
  explicit Scratch(const Tiling& tiling) : memory(tiling.p * tiling.stride) {
    this->data = memory.get();
    this->stride = tiling.stride;
  }
  Buffer<T> memory;
};

template <class T>
class Rows : public Tiling {
 public:
  // On the given memory, or else on its own.
  Rows(const Tiling& tiling, const Team& team, T* memory = nullptr)
      : Tiling(tiling),
        team(team),
        own_(memory ? 0 : tiles * p * stride),
        data_(memory ? memory : own_.get()) {}

  Panel<T> operator[](Index tile) const { return {data_ + tile * p * stride, stride}; }

  void read(const Strided<T>& source, const T* counted) const {
    each(
        [&](Index tile, Index first) { source.read(*this, tile, counted + first, (*this)[tile]); });
  }

  // Call work(tile, its first row) for each tile.
  template <class Work>
  void each(Work work) const {
    team.share(tiles, [&](Index, Index tile) { work(tile, tile * length); });
  }

  // The width sums to which work(tile, its first row, sums) adds.
  template <class Work>
  Buffer<double> sum(Index width, Work work) const {
    return team.sum(tiles, width,
                    [&](Index tile, double* sums) { work(tile, tile * length, sums); });
  }

  // Call work(panel) for a tile in the type U.
  template <class U, class Work>
  void with_tile(Index tile, Work work) const {
    if constexpr (std::is_same_v<T, U>) {
      work((*this)[tile]);
    } else {
      const Scratch<U> copy(*this);
      for (Index j = 0; j < p; ++j) std::copy_n((*this)[tile][j], length, copy[j]);
      work(Panel<U>(copy));
    }
  }

  // The sum of weight * row row', where weigh(first row, weights) fills in a tile's weights.
  template <class U = T, class Weigh>
  Square gram(Weigh weigh) const {
    const auto lower = sum(p * p, [&](Index tile, Index first, double* sums) {
      const Buffer<U> weights(length);
      weigh(first, weights.get());
      with_tile<U>(tile,
                   [&](Panel<U> in) { add_cross(in, in, weights.get(), p, length, {sums, p}); });
    });
    return Square(p, [at = lower.get(), p = p](Index i, Index j) {
      return at[larger(i, j) * p + smaller(i, j)];
    });
  }

  Square gram_by(const T* weights) const {
    return gram([&](Index first, T* out) { std::copy_n(weights + first, length, out); });
  }

  // |lower row|^2 for each row of a tile.
  template <class U>
  void squared_norms(Index tile, const Matrix<U>& lower, U* out) const {
    const auto add_squares = [out](Index, Index at, const Vector<U>* images, int count) {
      Vector<U> sum = load(out + at);
      UNROLL
      for (int j = 0; j < count; ++j) sum += images[j] * images[j];
      store(out + at, sum);
    };
    std::fill_n(out, length, 0);
    with_tile<U>(tile, [&](Panel<U> in) {
      multiply(lower.factors(Factors<U>::kLower), in, length, add_squares);
    });
  }

  // row' M row for each row of a tile, given M by folded().
  void quadratic(Index tile, const Matrix<T>& lower, T* out) const {
    std::fill_n(out, length, 0);
    const Panel<T> in = (*this)[tile];
    multiply(lower.factors(Factors<T>::kLower), in, length,
             [in, out](Index line, Index at, const Vector<T>* images, int count) {
               Vector<T> sum = load(out + at);
               UNROLL
               for (int j = 0; j < count; ++j) sum += images[j] * load(in[line + j] + at);
               store(out + at, sum);
             });
  }

  const Team& team;

 private:
  Buffer<T> own_;
  T* data_;
};

// The lower triangular matrix with the quadratic form of a symmetric one, at half the work.
template <class T>
Matrix<T> folded(const Square& matrix) {
  return Matrix<T>(matrix.p, [in = matrix.panel()](Index i, Index j) {
    return in[i][j] * ((j <= i) + (j < i));
  });
}
