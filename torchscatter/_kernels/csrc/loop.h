// The converging loop of _solve/loop.py, with its Anderson mixing and its safeguards.
#pragma once

#include "products.h"
#include "team.h"

struct Policy {
  double tol;
  Index max_iter;
  Index patience = 20;         // steps without progress, at a small residual, before giving up
  bool starts_coarse = false;  // the first steps may be taken in float
};

// What a step says of itself.
struct Step {
  bool sound = true;
  double residual = -1;  // negative: the length of the move, in the loop's unit
  bool mixable = true;
};

struct Outcome {
  Status status;
  double residual;
  Index n_iter;
};

// The recent images and moves, in a ring. A vector is so many pieces of one length.
template <class T>
class History {
 public:
  History(const Team& team, Index pieces, Index length)
      : team_(team),
        pieces_(pieces),
        length_(length),
        size_(pieces * length),
        images_(kMemory * size_),
        moves_(kMemory * size_) {}

  // Where the next step is to put its image.
  T* advance() {
    slot_ = (slot_ + 1) % kMemory;
    used_[slot_] = true;
    return latest();
  }

  T* latest() const { return &images_[slot_ * size_]; }

  // Store the move from state to the latest image, and give its length.
  double record(const T* state) {
    const auto news = team_.sum(pieces_, kMemory, [&](Index piece, double* sums) {
      const Index first = piece * length_;
      const T *from = state + first, *to = latest() + first;
      T* move = &moves_[slot_ * size_ + first];
      SIMD
      for (Index r = 0; r < length_; ++r) move[r] = to[r] - from[r];
      for (int k = 0; k < kMemory; ++k) {
        if (used_[k]) sums[k] += dot(move, &moves_[k * size_ + first], length_);
      }
    });
    for (int k = 0; k < kMemory; ++k) overlaps_[k][slot_] = overlaps_[slot_][k] = news[k];
    return std::sqrt(news[slot_]);
  }

  void clear() { std::fill_n(used_, kMemory, false); }

  // Forget all but the iterate before the latest.
  void retract() {
    slot_ = (slot_ + kMemory - 1) % kMemory;
    for (int k = 0; k < kMemory; ++k) used_[k] = k == slot_;
  }

  // The next state: the latest image, or the mixture whose moves come nearest to cancelling.
  void propose(T* state, bool plain) const {
    std::array<double, kMemory> shares{};
    if (plain || !solve(shares)) (shares = {})[slot_] = 1;
    team_.share(pieces_, [&](Index, Index piece) {
      const Index first = piece * length_;
      const T* newest = latest() + first;
      T* out = state + first;
      std::copy_n(newest, length_, out);
      for (int k = 0; k < kMemory; ++k) {
        if (k == slot_ || shares[k] == 0) continue;
        const T *image = &images_[k * size_ + first], share = static_cast<T>(shares[k]);
        SIMD
        for (Index r = 0; r < length_; ++r) out[r] += share * (image[r] - newest[r]);
      }
    });
  }

 private:
  static constexpr int kMemory = 6;
  static constexpr double kDamping = 1 + 1e-10 + 4 * kEpsilon<T>;

  bool solve(std::array<double, kMemory>& shares) const {
    double system[kMemory][kMemory + 1] = {}, sum = 0;
    for (int i = 0; i < kMemory; ++i) {
      for (int j = 0; j < kMemory; ++j) system[i][j] = used_[i] && used_[j] ? overlaps_[i][j] : 0;
      system[i][i] = used_[i] ? system[i][i] * kDamping : 1;
      system[i][kMemory] = used_[i];
    }
    for (int i = 0; i < kMemory; ++i) {
      if (!(system[i][i] > 0)) return false;
      for (int k = 0; k < kMemory; ++k) {
        const double ratio = k == i ? 0 : system[k][i] / system[i][i];
        for (int j = i; j <= kMemory; ++j) system[k][j] -= ratio * system[i][j];
      }
    }
    for (int i = 0; i < kMemory; ++i) sum += shares[i] = system[i][kMemory] / system[i][i];
    for (double& share : shares) share /= sum;
    return sum > 0 && sum < kInfinity;
  }

  const Team& team_;
  Index pieces_, length_, size_;
  Buffer<T> images_, moves_;
  double overlaps_[kMemory][kMemory] = {};
  bool used_[kMemory] = {};
  int slot_ = -1;
};

// Solve state = image, where step(state, image, coarse) writes the image. State ends as the last.
template <class T, class Map>
Outcome iterate(const Team& team, Index pieces, Index length, T* state, Policy policy, double unit,
                Map step) {
  constexpr double kGrowth = 2, kCoarseFloor = 1e-6, kRounding = sizeof(T) == 4 ? 1e-2 : 1e-6;
  History<T> history(team, pieces, length);
  double best = kInfinity;
  Index idle = 0, pause = 0, rejections = 0;
  bool mixed = false, coarse = policy.starts_coarse;
  for (Index n_iter = 1;; ++n_iter) {
    team.check_for_interrupt();
    coarse = coarse && n_iter + 1 < policy.max_iter;
    const Step found = step(state, history.advance(), coarse);
    const double moved = found.sound ? history.record(state) / unit : kInfinity;
    const double measured = found.residual < 0 ? moved : found.residual;
    const double residual = std::isfinite(moved + measured) ? measured : kInfinity;
    const bool rejected = mixed && residual > kGrowth * best, last = n_iter >= policy.max_iter;
    if (residual == kInfinity && (!rejected || last)) {
      if (!std::exchange(coarse, false)) return {kSingular, residual, n_iter};
      history.clear();
      best = kInfinity;
      continue;
    }
    const double expected = residual * larger(residual / best, 0.01);  // of the next step
    idle = residual < best ? 0 : idle + 1;
    best = smaller(best, residual);
    const bool converged = residual <= policy.tol && !coarse;
    const bool stalled = idle >= policy.patience && residual < kRounding;
    if (converged || stalled || last) {
      history.propose(state, true);
      const Status failure = stalled ? kStalled : kStepLimit;
      return {converged ? kConverged : failure, residual, n_iter};
    }
    if (coarse && (expected <= larger(policy.tol, kCoarseFloor) || idle >= 4)) {
      coarse = false;
      best = larger(best, kCoarseFloor);
    }
    // Far from the solution mixing can lead backward, so back off.
    pause = rejected ? Index{1} << smaller<Index>(rejections++, 4) : pause - 1;
    if (rejected) history.retract();
    mixed = pause <= 0 && found.mixable && n_iter > 1;
    history.propose(state, !mixed);
  }
}
