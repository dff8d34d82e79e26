// The threads that work on one fit. Work is split the same way every time, so results repeat.
#pragma once

#include "simd.h"

class Team {
 public:
  Team(const Call& call, Index size) : call_(call), size_(call.pool.parallel ? size : 1) {}

  Index size() const { return size_; }
  Team alone() const { return {call_, 1}; }

  void check_for_interrupt() const {
    if (call_.is_interrupted()) throw Interrupted();
  }

  // Call work(member) for each member, and pass on any exception.
  template <class Work>
  void run(Work work) const {
    if (size_ == 1) return work(0);
    Job<Work> job{*this, work, std::vector<std::exception_ptr>(size_)};
    call_.pool.parallel(&Job<Work>::start, &job, static_cast<unsigned>(size_), 0);
    for (const auto& error : job.errors) {
      if (error) std::rethrow_exception(error);
    }
  }

  // Call work(member, item) for each item below count. A member's items are consecutive.
  template <class Work>
  void share(Index count, Work work) const {
    run([&](Index member) {
      for (Index first = count * member / size_, k = first; k < count * (member + 1) / size_; ++k) {
        if (k > first) check_for_interrupt();
        work(member, k);
      }
    });
  }

  // The width sums to which work(item, sums) adds, over all items.
  template <class Work>
  Buffer<double> sum(Index count, Index width, Work work) const {
    const Index stride = width + 8;  // so that no two members write to one cache line
    Buffer<double> sums(size_ * stride, 0);
    share(count, [&](Index member, Index k) { work(k, &sums[member * stride]); });
    for (Index member = 1; member < size_; ++member) {
      SIMD
      for (Index k = 0; k < width; ++k) sums[k] += sums[member * stride + k];
    }
    return sums;
  }

 private:
  template <class Work>
  struct Job {
    const Team& team;
    Work& work;
    std::vector<std::exception_ptr> errors;

    static void start(void* data) {
      Job& job = *static_cast<Job*>(data);
      const Pool& pool = job.team.call_.pool;
      // The runtime may grant fewer threads than were asked for.
      for (Index member = pool.thread_number(); member < job.team.size_;
           member += pool.thread_count()) {
        try {
          job.work(member);
        } catch (...) {
          job.errors[member] = std::current_exception();
        }
      }
    }
  };

  const Call& call_;
  Index size_;
};
