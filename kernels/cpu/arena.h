// Large arrays under a budget of resident memory.
//
// A block starts as ordinary memory. Near the budget the oldest blocks are spilled: each is written
// to an unlinked file, which is then mapped at the same address, so its users notice nothing. They
// page in what they touch, and a watcher hands those pages back before the budget is reached.
#pragma once

#include <atomic>
#include <cstddef>
#include <cstdint>
#include <map>
#include <mutex>
#include <string>
#include <thread>

namespace mpf {

class Arena {
 public:
  // `budget` is for the whole process. Once that holds `mark` bytes, blocks go to `folder`.
  Arena(std::size_t budget, std::size_t mark, std::string folder);
  ~Arena();

  // A block is spilled only while the thread that made the arena allocates, and so cannot be
  // writing to it. Other threads, small arrays and a closed arena get plain memory.
  bool serves(std::size_t bytes) const;
  // Zeros, or null where the memory or the disk has run out.
  void* allocate(std::size_t bytes);
  // A block's size; 0 for memory from elsewhere.
  std::size_t size_of(void* address);
  // False for memory from elsewhere.
  bool release(void* address);
  // Blocks live on until they are released, but the budget is no longer kept.
  void close();

  std::size_t spilled_bytes() const { return spilled_bytes_; }
  // The errno of the last file that could not be written, or 0.
  int disk_error() const { return disk_error_; }

 private:
  struct Block {
    std::size_t bytes;
    std::uint64_t age;
    bool spilled;
  };

  bool make_room(std::size_t bytes);
  void* map_file(void* address, std::size_t bytes);
  void drop_pages();
  void watch();

  const std::size_t budget_, least_bytes_;
  const std::string folder_;
  const std::thread::id owner_ = std::this_thread::get_id();
  std::mutex mutex_;
  std::map<void*, Block> blocks_;
  std::uint64_t made_ = 0;
  std::size_t held_ = 0, most_held_ = SIZE_MAX;
  std::atomic<std::size_t> mark_, spilled_bytes_{0};
  std::atomic<int> disk_error_{0};
  std::atomic<bool> closed_{false};
  std::thread watcher_;
};

}  // namespace mpf
