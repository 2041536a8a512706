// The threads that help a kernel. They are not OpenMP's, whose barriers wait for every thread of a
// team, and spin while they do: beside other work, that is many times slower than one thread.
//
// Here the caller takes whatever part no helper has claimed, and sleeps if it has to wait. If help
// still costs more time than it saves, the caller does without for a while.
#include <pthread.h>

#include <algorithm>
#include <atomic>
#include <chrono>
#include <condition_variable>
#include <ctime>
#include <mutex>
#include <system_error>
#include <thread>

#include "cpu/parallel.h"

namespace gsbog {
namespace {

using namespace std::chrono_literals;
using Clock = std::chrono::steady_clock;
using Time = std::chrono::nanoseconds;

// About what it takes to fall asleep and be woken.
constexpr Time kSpin = 60us;
// The time that help has saved counts up to `kCredit`. At a loss of `kDebt`, help rests.
constexpr Time kCredit = 10ms, kDebt = 2ms, kLongestRest = 1s;
constexpr int kRestPerLoss = 30;

Time thread_time() {
  timespec now;
  clock_gettime(CLOCK_THREAD_CPUTIME_ID, &now);
  return std::chrono::seconds(now.tv_sec) + Time(now.tv_nsec);
}

// A wait for something that mostly happens within microseconds.
class Signal {
 public:
  template <typename Ready>
  void wait(Ready ready) {
    for (const auto end = Clock::now() + kSpin; Clock::now() < end;) {
      if (ready()) return;
    }
    std::unique_lock lock(mutex_);
    ++sleepers_;
    condition_.wait(lock, ready);
    --sleepers_;
  }

  void wake(int64_t count) {
    if (!sleepers_) return;
    { const std::lock_guard lock(mutex_); }  // a sleeper that has looked is now waiting
    for (count = std::min<int64_t>(count, sleepers_); count > 0; --count) condition_.notify_one();
  }

 private:
  std::mutex mutex_;
  std::condition_variable condition_;
  std::atomic<int64_t> sleepers_{0};
};

class Helpers {
 public:
  // Returns false, with nothing done, if they are resting or serve another caller.
  bool run(int64_t parts, Task task) {
    const std::unique_lock turn(caller_, std::try_to_lock);
    if (!turn || Clock::now() < rest_until_ || !hire(parts - 1)) return false;
    const auto begun = Clock::now();
    task_ = task, parts_ = parts, worked_ = 0, unfinished_ = parts, unclaimed_ = parts - 1;
    posted_.wake(parts - 1);
    perform(0);
    claim_parts();
    finished_.wait([&] { return unfinished_ == 0; });

    const auto now = Clock::now();
    saved_ = std::min(saved_ + Time(worked_) - Time(now - begun), kCredit);
    if (saved_ < -kDebt) {
      rest_until_ = now + std::min(-kRestPerLoss * saved_, kLongestRest);
      saved_ = 0s;
    }
    return true;
  }

 private:
  bool hire(int64_t count) try {
    for (; hired_ < count; ++hired_) std::thread(&Helpers::serve, this).detach();
    return true;
  } catch (const std::system_error&) {
    return hired_ > 0;
  }

  void serve() {
    for (;; claim_parts()) posted_.wait([&] { return unclaimed_ > 0; });
  }

  void claim_parts() {
    for (int64_t left = unclaimed_; left > 0; left = unclaimed_) {
      if (unclaimed_.compare_exchange_weak(left, left - 1)) perform(parts_ - left);
    }
  }

  void perform(int64_t part) {
    const Time before = thread_time();
    task_.run(task_.context, part);
    worked_ += (thread_time() - before).count();
    if (--unfinished_ == 0) finished_.wake(1);
  }

  std::mutex caller_;
  int64_t hired_ = 0;
  Time saved_ = kCredit;
  Clock::time_point rest_until_;

  // These hold still while any part is unfinished.
  Task task_{};
  int64_t parts_ = 0;

  std::atomic<int64_t> unclaimed_{0}, unfinished_{0}, worked_{0};
  Signal posted_, finished_;
};

// Never freed, since its threads never end. A forked process has none of them, and starts anew.
Helpers* helpers = (pthread_atfork(nullptr, nullptr, [] { helpers = new Helpers; }), new Helpers);

}  // namespace

void run_parts(int64_t parts, Task task) {
  if (parts > 1 && helpers->run(parts, task)) return;
  for (int64_t part = 0; part < parts; ++part) task.run(task.context, part);
}

}  // namespace gsbog
