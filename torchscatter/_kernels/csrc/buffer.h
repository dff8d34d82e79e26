// Working memory. A fresh page can cost more than the work done on it, so each thread keeps some
// of the blocks that it has finished with.
#pragma once

#include <algorithm>
#include <cstdint>
#include <cstring>
#include <new>
#include <utility>
#include <vector>

#ifdef __linux__
#include <sys/mman.h>
#endif

namespace torchscatter {

using Index = std::int64_t;

class Blocks {
 public:
  struct Block {
    void* data = nullptr;
    std::size_t bytes = 0;
  };

  static Block take(std::size_t bytes) {
    Blocks& own = of_this_thread();
    for (std::size_t k = own.spare_.size(); k-- > 0;) {
      if (own.spare_[k].bytes == bytes) return own.remove(k);
    }
    void* data = ::operator new(bytes, kCacheLine);
#ifdef __linux__
    if (const std::uintptr_t page = 4096; bytes >= kHuge) {
      const std::uintptr_t start = (reinterpret_cast<std::uintptr_t>(data) / page + 1) * page;
      madvise(reinterpret_cast<void*>(start), bytes - page, MADV_HUGEPAGE);
    }
#endif
    return {data, bytes};
  }

  static void give_back(Block block) {
    Blocks& own = of_this_thread();
    if (block.bytes > kMostBytes) return release(block);
    while (own.spare_.size() == kMostBlocks || own.bytes_ + block.bytes > kMostBytes) {
      release(own.remove(0));
    }
    own.spare_.push_back(block);
    own.bytes_ += block.bytes;
  }

 private:
#ifdef __SANITIZE_ADDRESS__
  static constexpr std::size_t kMostBytes = 0;  // so that a stale pointer is caught
#else
  static constexpr std::size_t kMostBytes = 256 << 20;
#endif
  static constexpr std::size_t kMostBlocks = 64, kHuge = 4 << 20;
  static constexpr std::align_val_t kCacheLine{64};

  Blocks() { spare_.reserve(kMostBlocks); }
  ~Blocks() { std::for_each(spare_.begin(), spare_.end(), release); }

  static Blocks& of_this_thread() {
    thread_local Blocks blocks;
    return blocks;
  }

  static void release(Block block) { ::operator delete(block.data, kCacheLine); }

  Block remove(std::size_t k) {
    const Block block = spare_[k];
    spare_.erase(spare_.begin() + k);
    bytes_ -= block.bytes;
    return block;
  }

  std::vector<Block> spare_;
  std::size_t bytes_ = 0;
};

// Numbers on a block of their own, uninitialised unless a value is given.
template <class T>
class Buffer {
 public:
  Buffer() = default;
  explicit Buffer(Index size) : block_(size ? Blocks::take(size * sizeof(T)) : Blocks::Block{}) {}
  Buffer(Index size, T value) : Buffer(size) {
    if (value != 0) std::fill_n(get(), size, value);
    if (value == 0 && size) std::memset(get(), 0, size * sizeof(T));
  }
  Buffer(Buffer&& other) noexcept : block_(std::exchange(other.block_, {})) {}
  Buffer& operator=(Buffer&& other) noexcept {
    std::swap(block_, other.block_);
    return *this;
  }
  ~Buffer() {
    if (block_.data) Blocks::give_back(block_);
  }

  T* get() const { return static_cast<T*>(block_.data); }
  T& operator[](Index i) const { return get()[i]; }

 private:
  Blocks::Block block_;
};

}  // namespace torchscatter
