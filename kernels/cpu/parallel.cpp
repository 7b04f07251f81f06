#include "parallel.h"

#include <atomic>
#include <chrono>
#include <condition_variable>
#include <exception>
#include <mutex>
#include <system_error>
#include <thread>
#include <vector>

#ifndef _WIN32
#include <pthread.h>
#endif
#ifdef __SSE2__
#include <xmmintrin.h>
#endif

namespace mpf {

struct Job {
  Job(Index count, const std::function<void(Tasks&)>& worker) : count(count), worker(worker) {}

  const Index count;
  const std::function<void(Tasks&)>& worker;
  std::atomic<Index> taken{0};
  std::atomic<bool> failed{false};
  std::exception_ptr error;
  // Guarded by the pool's mutex.
  int seats = 0, running = 0;
};

namespace {

using Clock = std::chrono::steady_clock;
constexpr auto kInterruptPeriod = std::chrono::milliseconds(100);

std::atomic<int> threads{1};
std::atomic<void (*)()> interrupt_check{nullptr};

// Ray weights fall exponentially, and x86 takes a hundred times as long over a subnormal number.
class FlushSubnormals {
#ifdef __SSE2__
 public:
  FlushSubnormals() { _mm_setcsr(saved_ | kFlushAndReadAsZero); }
  ~FlushSubnormals() { _mm_setcsr(saved_); }

 private:
  static constexpr unsigned kFlushAndReadAsZero = 0x8040;
  const unsigned saved_ = _mm_getcsr();
#endif
};

void work(Job& job, bool on_caller) {
  [[maybe_unused]] FlushSubnormals flush;
  Tasks tasks(job, on_caller);
  try {
    job.worker(tasks);
  } catch (...) {
    if (!job.failed.exchange(true)) job.error = std::current_exception();
  }
}

// Sleeping threads that join the jobs of any caller. A caller works too, so it never waits for one
// to come free.
class Pool {
 public:
  void run(Job& job, int seats) {
    std::unique_lock lock(mutex_);
    grow(seats);
    job.seats = seats;
    open_.push_back(&job);
    lock.unlock();
    for (int seat = 0; seat < seats; ++seat) opened_.notify_one();
    work(job, true);
    lock.lock();
    close(job);
    finished_.wait(lock, [&] { return job.running == 0; });
  }

 private:
  void grow(int size) {
    try {
      for (; size_ < size; ++size_) std::thread([this] { serve(); }).detach();
    } catch (const std::system_error&) {
      // At the system's limit on threads, those that exist do the work.
    }
  }

  void close(Job& job) { open_.erase(std::remove(open_.begin(), open_.end(), &job), open_.end()); }

  [[noreturn]] void serve() {
    std::unique_lock lock(mutex_);
    for (;;) {
      opened_.wait(lock, [&] { return !open_.empty(); });
      Job& job = *open_.front();
      ++job.running;
      if (--job.seats == 0) close(job);
      lock.unlock();
      work(job, false);
      lock.lock();
      if (--job.running == 0) finished_.notify_all();
    }
  }

  std::mutex mutex_;
  std::condition_variable opened_, finished_;
  std::vector<Job*> open_;
  int size_ = 0;
};

// Never destroyed: its threads outlive main(), and in a forked child its mutex may be locked.
Pool* pool = [] {
#ifndef _WIN32
  pthread_atfork(nullptr, nullptr, [] { pool = new Pool; });
#endif
  return new Pool;
}();

void check_interrupt() {
  thread_local Clock::time_point due;
  const auto now = Clock::now();
  if (now < due) return;
  due = now + kInterruptPeriod;
  if (const auto check = interrupt_check.load()) check();
}

}  // namespace

int thread_count() { return threads; }

void set_thread_count(int count) { threads = std::max(count, 1); }

void set_interrupt_check(void (*check)()) { interrupt_check = check; }

bool Tasks::next(Index& task) {
  if (on_caller_) check_interrupt();
  task = job_.taken++;
  return task < job_.count && !job_.failed;
}

void parallel(Index count, const std::function<void(Tasks&)>& worker) {
  if (count <= 0) return;
  Job job(count, worker);
  const int seats = int(std::min<Index>(threads, count)) - 1;
  if (seats > 0) {
    pool->run(job, seats);
  } else {
    work(job, true);
  }
  if (job.error) std::rethrow_exception(job.error);
}

}  // namespace mpf
