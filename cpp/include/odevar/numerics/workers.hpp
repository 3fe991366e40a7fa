// Threads, and the means to interrupt them.
#pragma once

#include <pthread.h>

#include <atomic>
#include <chrono>
#include <exception>
#include <functional>
#include <thread>
#include <vector>

#ifdef _OPENMP
#include <omp.h>
#endif

#include "odevar/numerics/callback.hpp"
#include "odevar/numerics/input_error.hpp"
#include "odevar/numerics/ready_built.hpp"
#include "odevar/numerics/rows.hpp"

#if defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__
#error "odevar finds failed particles by their NaN and infinity: drop -ffast-math and -Ofast"
#endif

namespace odevar {

// Subnormal numbers, as in a state that decays to nothing, are a hundred times slower.
class FlushSubnormals {
#if defined(__x86_64__)
 public:
  FlushSubnormals() { _mm_setcsr(saved_ | 0x8040); }
  ~FlushSubnormals() { _mm_setcsr(saved_); }

 private:
  unsigned saved_ = _mm_getcsr();
#elif defined(__aarch64__)
 public:
  FlushSubnormals() {
    asm volatile("mrs %0, fpcr" : "=r"(saved_));
    set(saved_ | kFlushToZero);
  }
  ~FlushSubnormals() { set(saved_); }

 private:
  static constexpr std::uint64_t kFlushToZero = 1 << 24;
  static void set(std::uint64_t control) { asm volatile("msr fpcr, %0" ::"r"(control) : "memory"); }

  std::uint64_t saved_;
#endif
};

class Workers {
 public:
  // `poll` runs now and then on the calling thread, and stops the work by throwing.
  explicit Workers(int threads = 1, std::function<void()> poll = {})
      : threads_(threads), poll_(std::move(poll)) {
    require(threads >= 1 && threads <= 4096, "threads must be from 1 to 4096");
  }

  int threads() const { return threads_; }

  // Wall time spent in loops of several tasks. The rest of a run is its serial share.
  double parallel_seconds() const { return parallel_seconds_; }

  using Task = detail::Callback<void(Index index, int thread)>;

  // Calls task(index, thread) for every index below `count`, and rethrows the first exception.
  void for_each(Index count, Task task);

  // Long loops inside a task call this, so that a stop need not wait for the task's end.
  static void check_for_stop() {
    const Context& context = current();
    if (!context.loop) return;
    if (context.poller) context.poller->poll_if_due();
    if (context.loop->stopped.load(std::memory_order_relaxed)) throw Stopped{};
  }

 private:
  using Clock = std::chrono::steady_clock;
  struct Stopped {};
  struct Loop {
    std::atomic<Index> next{0};
    std::atomic<int> busy{0};
    std::atomic<bool> stopped{false};
    std::exception_ptr failure;
  };
  struct Context {
    Loop* loop = nullptr;
    Workers* poller = nullptr;
  };

  static Context& current() {
    static thread_local Context context;
    return context;
  }

  void poll_if_due() {
    if (!poll_ || Clock::now() < next_poll_) return;
    next_poll_ = Clock::now() + std::chrono::milliseconds(50);
    poll_();
  }

  static bool is_forked_with_a_pool() {
    static std::atomic<bool> is_forked{false};
    static const int registered = pthread_atfork(nullptr, nullptr, [] { is_forked = true; });
    (void)registered;
    return is_forked;
  }

  void run_team(Loop& loop, Index count, Task task);

  void work(Loop& loop, Index count, Task task, int thread) noexcept;

  int threads_;
  std::function<void()> poll_;
  Clock::time_point next_poll_{};
  double parallel_seconds_ = 0;
};

#if ODEVAR_DEFINES(SOLVING)
ODEVAR_ENTRY void Workers::for_each(Index count, Task task) {
  if (current().loop) {
    for (Index index = 0; index < count; ++index) task(index, 0);
    return;
  }
  const auto start = Clock::now();
  Loop loop;
  const int threads = static_cast<int>(std::min<Index>(threads_, count));
  if (threads <= 1) {
    work(loop, count, task, 0);
  } else {
    run_team(loop, count, task);
  }
  if (count > 1) parallel_seconds_ += std::chrono::duration<double>(Clock::now() - start).count();
  if (loop.failure) std::rethrow_exception(loop.failure);
}

ODEVAR_ENTRY void Workers::run_team(Loop& loop, Index count, Task task) {
#ifdef _OPENMP
  // A forked child has none of the pool's threads, and would wait for them for ever.
#if defined(__clang__) || __GNUC__ >= 9
  static const int registered =
      pthread_atfork([] { omp_pause_resource_all(omp_pause_hard); }, nullptr, nullptr);
  (void)registered;
#else
  // This OpenMP cannot give up its pool. A new thread has none yet, so one leads the team.
  if (is_forked_with_a_pool()) {
    std::thread leader([&] {
#pragma omp parallel num_threads(threads_ - 1)
      work(loop, count, task, 1 + omp_get_thread_num());
    });
    work(loop, count, task, 0);
    return leader.join();
  }
#endif
#pragma omp parallel num_threads(threads_)
  work(loop, count, task, omp_get_thread_num());
#else
  work(loop, count, task, 0);
#endif
}

ODEVAR_ENTRY void Workers::work(Loop& loop, Index count, Task task, int thread) noexcept {
  [[maybe_unused]] const FlushSubnormals flush;
  current() = {&loop, thread == 0 ? this : nullptr};
  if (thread != 0) ++loop.busy;
  try {
    for (Index index = loop.next++; index < count; index = loop.next++) {
      check_for_stop();
      task(index, thread);
    }
    // Only the calling thread can poll, so it goes on doing so while others finish.
    while (thread == 0 && loop.busy > 0) {
      check_for_stop();
      std::this_thread::yield();
    }
  } catch (...) {
    if (!loop.stopped.exchange(true)) loop.failure = std::current_exception();
  }
  if (thread != 0) --loop.busy;
  current() = {};
}
#endif

// One object for each thread, made by the thread that first needs it.
template <class T>
class PerThread {
 public:
  explicit PerThread(const Workers& workers) : objects_(workers.threads()) {}

  template <class... Arguments>
  T& get(int thread, Arguments&&... arguments) {
    auto& object = objects_[thread];
    if (!object) object = std::make_unique<T>(std::forward<Arguments>(arguments)...);
    return *object;
  }

 private:
  std::vector<std::unique_ptr<T>> objects_;
};

}  // namespace odevar
