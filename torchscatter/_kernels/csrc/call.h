// What the Python binding and the kernels share. Every standard header is included here, before
// any instruction set is chosen, so that no shared template is compiled for one.
#pragma once

#include <algorithm>
#include <array>
#include <atomic>
#include <cmath>
#include <cstdint>
#include <cstring>
#include <exception>
#include <functional>
#include <limits>
#include <map>
#include <memory>
#include <new>
#include <stdexcept>
#include <string>
#include <thread>
#include <type_traits>
#include <utility>
#include <vector>

#include "buffer.h"

namespace torchscatter {

// As in _solve/stopping.py.
enum Status : std::int32_t { kConverged, kStepLimit, kStalled, kSingular, kOutOfRange };

// Entry points of the OpenMP runtime that torch has loaded, so that both use one pool.
struct Pool {
  void (*parallel)(void (*)(void*), void*, unsigned, unsigned);
  int (*thread_number)();
  int (*thread_count)();
};

struct Interrupted : std::exception {};

// A tensor's memory and strides, or a number.
struct Argument {
  void* data = nullptr;
  std::vector<Index> strides;
  double number = 0;
};

struct Call {
  std::string routine;
  std::map<std::string, Argument> arguments;
  Pool pool{};
  std::function<bool()> is_interrupted;

  const Argument& operator[](const char* name) const { return arguments.at(name); }
  double number(const char* name) const { return arguments.at(name).number; }
  Index integer(const char* name) const {
    return static_cast<Index>(std::min(number(name), 0x1p62));  // a larger limit is none
  }

  // The part of a tensor that belongs to one fit, or null if the argument is None.
  template <class T>
  T* of_fit(const char* name, Index fit) const {
    const Argument& tensor = arguments.at(name);
    return tensor.data ? static_cast<T*>(tensor.data) + fit * tensor.strides.at(0) : nullptr;
  }
};

namespace portable {
void run(const Call& call);
}
namespace avx2 {
void run(const Call& call);
}
namespace avx512 {
void run(const Call& call);
}

}  // namespace torchscatter
