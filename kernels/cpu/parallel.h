// Share numbered tasks among threads. Which thread gets a task varies, so a result must depend on
// the task alone. Keep tasks short: an interrupt is noticed between them.
#pragma once

#include <algorithm>
#include <array>
#include <cstdint>
#include <functional>

namespace mpf {

using Index = std::int64_t;
using Shape = std::array<Index, 3>;

constexpr Index ceil_div(Index n, Index divisor) { return (n + divisor - 1) / divisor; }
constexpr Index round_up(Index n, Index step) { return ceil_div(n, step) * step; }

int thread_count();
void set_thread_count(int count);

// `check` is called now and then on the thread that started the work, and throws to stop it.
void set_interrupt_check(void (*check)());

struct Job;

// One thread's access to the tasks.
class Tasks {
 public:
  Tasks(Job& job, bool on_caller) : job_(job), on_caller_(on_caller) {}
  // Take a task. False when none is left, or another thread has failed.
  bool next(Index& task);

 private:
  Job& job_;
  bool on_caller_;
};

// Run `worker` on several threads, the caller's among them, with subnormal numbers flushed to zero.
// A worker makes its scratch, then loops: `for (Index task; tasks.next(task);)`. The first
// exception is thrown again here.
void parallel(Index count, const std::function<void(Tasks&)>& worker);

// Call `body(task)` for each task below `count`.
template <class Body>
void parallel_for(Index count, Body body) {
  parallel(count, [&](Tasks& tasks) {
    for (Index task; tasks.next(task);) body(task);
  });
}

// Call `body(begin, end)` for each run of `length` numbers below `count`.
template <class Body>
void parallel_runs(Index count, Index length, Body body) {
  parallel_for(ceil_div(count, length),
               [&](Index run) { body(run * length, std::min(count, (run + 1) * length)); });
}

}  // namespace mpf
