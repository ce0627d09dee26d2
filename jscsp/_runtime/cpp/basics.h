// What every part of the engine shares: indices, checks, and the choice of vector instructions.
#pragma once

#include <algorithm>
#include <array>
#include <atomic>
#include <cstddef>
#include <cstdint>
#include <cstring>
#include <memory>
#include <mutex>
#include <new>
#include <stdexcept>
#include <thread>
#include <type_traits>
#include <utility>
#include <vector>

#define JSCSP_INLINE __attribute__((always_inline))

// Tells the compiler that no trip of the next loop reads what another trip writes.
#ifdef __clang__
#define JSCSP_INDEPENDENT _Pragma("clang loop vectorize(assume_safety)")
#else
#define JSCSP_INDEPENDENT _Pragma("GCC ivdep") _Pragma("GCC unroll 4")
#endif

// Writes the next loop out, so that an array of vectors can stay in registers.
#define JSCSP_UNROLLED _Pragma("GCC unroll 16")

namespace jscsp {

using Index = std::int64_t;
using Indices = std::vector<Index>;

// Bounds what a caller may ask for, far enough below 2^63 that sums of such numbers are safe.
constexpr Index kLargest = Index{1ULL << 48U};
constexpr Index kWidestVector = 64;  // in bytes, and a cache line

inline void require(bool condition, const char* message) {
  if (!condition) throw std::invalid_argument(message);
}

inline bool below(Index value, Index end) { return value >= 0 && value < end; }

inline Index times(Index a, Index b) {
  require(a >= 0 && b >= 0 && (b == 0 || a <= kLargest / b), "a size is out of range");
  return a * b;
}

inline Index product(const Indices& factors) {
  Index total = 1;
  for (const Index factor : factors) total = times(total, factor);
  return total;
}

inline Index parts(Index total, Index size) { return (total + size - 1) / size; }

template <class Container>
Index length(const Container& items) {
  return static_cast<Index>(items.size());
}

// The first flag of 1 from `start` on, of which there must be one.
inline Index next_flag(const std::vector<char>& flags, Index start) {
  const void* found = std::memchr(&flags[start], 1, flags.size() - start);
  return static_cast<const char*>(found) - flags.data();
}

// Memory that the caller owns.
template <class T>
struct View {
  T* data = nullptr;
  Index size = 0;
};

// Working memory that starts on a cache line, and only ever grows.
template <class T>
class Scratch {
 public:
  // New memory is cleared, unless the threads that will write all of it are to fault it in.
  T* hold(Index size, bool clear = true) {
    if (size > size_) {
      data_.reset(static_cast<T*>(::operator new(times(size, sizeof(T)), kAlignment)));
      if (clear) std::memset(data_.get(), 0, size * sizeof(T));
      size_ = size;
    }
    return data_.get();
  }

 private:
  static constexpr std::align_val_t kAlignment{kWidestVector};
  struct Free {
    void operator()(T* data) const { ::operator delete(data, kAlignment); }
  };
  std::unique_ptr<T, Free> data_;
  Index size_ = 0;
};

// How often Python has cancelled the running jobs. A job stops when it sees this change.
inline std::atomic<Index> cancellations{0};

class Cancellable {
 protected:
  void stop_if_cancelled() const {
    if (cancellations.load() != known_) throw std::runtime_error("interrupted");
  }

 private:
  Index known_ = cancellations.load();
};

// Work that any number of threads share, each taking the next task until none is left.
class Job : Cancellable {
 public:
  virtual ~Job() = default;
  [[nodiscard]] virtual Index tasks() const = 0;
  virtual void work() = 0;
  // Runs once, after every thread has left `work`.
  virtual void finish() {}

 protected:
  bool take(Index& task) { return take(task, tasks()); }

  bool take(Index& task, Index count) {
    stop_if_cancelled();
    task = next_.fetch_add(1, std::memory_order_relaxed);
    return task < count;
  }

 private:
  std::atomic<Index> next_{0};
};

// Tasks that must all be done before any thread goes on. A thread waits only for those that a
// running thread has taken.
class Phase : Cancellable {
 public:
  template <class Action>
  void share_out(Index tasks, const Action& action) {
    for (Index task = 0; (task = next_++) < tasks; ++done_) {
      try {
        stop_if_cancelled();
        action(task);
      } catch (...) {
        has_failed_ = true;  // or the others would wait for ever
        throw;
      }
    }
    while (done_ < tasks && !has_failed_) std::this_thread::yield();
    stop_if_cancelled();
    if (has_failed_) throw std::runtime_error("another thread has failed");
  }

 private:
  std::atomic<Index> next_{0}, done_{0};
  std::atomic<bool> has_failed_{false};
};

// Jobs that the threads go through in order. The last to leave one finishes it and frees it.
class Series final : public Job {
 public:
  explicit Series(std::vector<std::shared_ptr<Job>> jobs)
      : jobs_(std::move(jobs)), inside_(jobs_.size()) {
    for (const auto& job : jobs_) tasks_ += job->tasks();
  }

  [[nodiscard]] Index tasks() const override { return tasks_; }

  void work() override {
    std::unique_lock lock(mutex_);
    while (open_ < length(jobs_)) {
      const Index number = open_;
      ++inside_[number];
      lock.unlock();
      jobs_[number]->work();
      lock.lock();
      open_ = std::max(open_, number + 1);
      if (--inside_[number] > 0) continue;
      lock.unlock();
      std::exchange(jobs_[number], nullptr)->finish();
      lock.lock();
    }
  }

 private:
  std::vector<std::shared_ptr<Job>> jobs_;
  Indices inside_;              // how many threads work on each
  Index tasks_ = 0, open_ = 0;  // `open_` is the first that may have tasks left
  std::mutex mutex_;
};

template <class T, int kBytes>
struct Vectors {
  typedef T Type __attribute__((vector_size(kBytes)));  // NOLINT(modernize-use-using)
  static constexpr Index kLanes = kBytes / sizeof(T);
};

template <class V, class T>
JSCSP_INLINE inline V load(const T* from) {
  V vector;
  std::memcpy(&vector, from, sizeof vector);
  return vector;
}

template <class V, class T>
JSCSP_INLINE inline void store(T* to, const V& vector) {
  std::memcpy(to, &vector, sizeof vector);
}

template <int kBytes>
using Bytes = std::integral_constant<int, kBytes>;

#ifdef __x86_64__
inline int widest_vector() {
  if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma")) return 16;
  return __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") ? 64 : 32;
}

// Only these two are compiled for more than the baseline. Their bodies are inlined into them.
template <class Body>
__attribute__((target("avx2,fma"))) void with_avx2(const Body& body) {
  body(Bytes<32>{});
}

template <class Body>
__attribute__((target("avx2,fma,avx512f,avx512dq"))) void with_avx512(const Body& body) {
  body(Bytes<64>{});
}
#else
inline int widest_vector() { return 16; }
#endif

// Runs `body(Bytes<n>)` with the instructions for vectors of `bytes`.
template <class Body>
void vectorised([[maybe_unused]] Index bytes, const Body& body) {
#ifdef __x86_64__
  if (bytes == 64) return with_avx512(body);
  if (bytes == 32) return with_avx2(body);
#endif
  body(Bytes<16>{});
}

}  // namespace jscsp
