#include "arena.h"

#include <fcntl.h>
#include <sys/mman.h>
#include <unistd.h>

#include <algorithm>
#include <cerrno>
#include <chrono>
#include <cstdlib>

#ifdef __APPLE__
#include <mach/mach.h>
#endif

namespace mpf {
namespace {

constexpr std::size_t kMB = 1 << 20;
constexpr auto kWatchPeriod = std::chrono::microseconds(500);
const std::size_t page = std::size_t(sysconf(_SC_PAGESIZE));

std::size_t resident_bytes() {
#ifdef __APPLE__
  mach_task_basic_info info{};
  mach_msg_type_number_t count = MACH_TASK_BASIC_INFO_COUNT;
  task_info(mach_task_self(), MACH_TASK_BASIC_INFO, reinterpret_cast<task_info_t>(&info), &count);
  return info.resident_size;
#else
  char text[128] = {}, *second = text;
  const int file = open("/proc/self/statm", O_RDONLY | O_CLOEXEC);
  if (file < 0) return 0;
  if (read(file, text, sizeof text - 1) > 0) std::strtoull(text, &second, 10);
  ::close(file);
  return std::strtoull(second, nullptr, 10) * page;
#endif
}

// Touched at once, so that what is resident and not in a block is known exactly.
void* map_memory(std::size_t bytes) {
  void* address = mmap(nullptr, bytes, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANON, -1, 0);
  if (address == MAP_FAILED) return nullptr;
#ifdef MADV_HUGEPAGE
  madvise(address, bytes, MADV_HUGEPAGE);
#endif
  for (std::size_t at = 0; at < bytes; at += page) static_cast<volatile char*>(address)[at] = 0;
  return address;
}

// The disk's room is taken here, since a mapped page that finds none kills the process.
bool fill(int file, const void* values, std::size_t bytes) {
#ifdef __linux__
  if (!values) return (errno = posix_fallocate(file, 0, off_t(bytes))) == 0;
#endif
  static char zeros[kMB];
  for (std::size_t done = 0; done < bytes;) {
    const char* from = values ? static_cast<const char*>(values) + done : zeros;
    const ssize_t wrote = write(file, from, std::min(bytes - done, kMB));
    if (wrote < 0 && errno != EINTR) return false;
    done += std::size_t(std::max<ssize_t>(wrote, 0));
  }
  return true;
}

}  // namespace

Arena::Arena(std::size_t budget, std::size_t mark, std::string folder)
    : budget_(budget),
      least_bytes_(std::clamp(budget / 1024, kMB / 4, 32 * kMB)),
      folder_(std::move(folder)),
      mark_(mark) {}

Arena::~Arena() { close(); }

bool Arena::serves(std::size_t bytes) const {
  return bytes >= least_bytes_ && !closed_ && std::this_thread::get_id() == owner_;
}

void* Arena::allocate(std::size_t bytes) {
  if (bytes > SIZE_MAX / 4) return nullptr;
  bytes = (bytes + page - 1) / page * page;
  const std::lock_guard lock(mutex_);
  if ((held_ + bytes > most_held_ || resident_bytes() + bytes > mark_) && !make_room(bytes)) {
    return nullptr;
  }
  const bool spilled = bytes > most_held_;
  void* address = spilled ? map_file(nullptr, bytes) : map_memory(bytes);
  if (!address) return nullptr;
  blocks_[address] = {bytes, made_++, spilled};
  if (!spilled) held_ += bytes;
  return address;
}

std::size_t Arena::size_of(void* address) {
  if (reinterpret_cast<std::uintptr_t>(address) & (page - 1)) return 0;
  const std::lock_guard lock(mutex_);
  const auto found = blocks_.find(address);
  return found == blocks_.end() ? 0 : found->second.bytes;
}

bool Arena::release(void* address) {
  if (!size_of(address)) return false;
  const std::lock_guard lock(mutex_);
  const Block block = blocks_.extract(address).mapped();
  if (!block.spilled) held_ -= block.bytes;
  munmap(address, block.bytes);
  return true;
}

void Arena::close() {
  closed_ = true;
  if (watcher_.joinable()) watcher_.join();
}

// What the rest of the process leaves is shared out in three: the blocks held in memory, the
// spilled pages in use, and slack for those that come in before the watcher next looks.
bool Arena::make_room(std::size_t bytes) {
  drop_pages();
  const std::size_t others = std::max(resident_bytes(), held_) - held_;
  const std::size_t room = budget_ - std::min(others, budget_);
  const std::size_t slack = std::min(room / 2, 256 * kMB + room / 16);
  mark_ = budget_ - slack;
  most_held_ = (room - slack) / 4 * 3;
  if (!watcher_.joinable()) watcher_ = std::thread([this] { watch(); });
  while (held_ + (bytes > most_held_ ? 0 : bytes) > most_held_) {
    auto& [address,
           block] = *std::min_element(blocks_.begin(), blocks_.end(), [](auto& a, auto& b) {
      return std::pair(a.second.spilled, a.second.age) < std::pair(b.second.spilled, b.second.age);
    });
    if (!map_file(address, block.bytes)) return false;
    block.spilled = true;
    held_ -= block.bytes;
  }
  return true;
}

// A new file, in place of the memory at `address` and with its values; or of zeros, anywhere.
void* Arena::map_file(void* address, std::size_t bytes) {
  std::string name = folder_ + "/.mpf-gpu-spill-XXXXXX";
  const int file = mkstemp(name.data());
  void* mapped = MAP_FAILED;
  if (file >= 0 && unlink(name.c_str()) == 0 && fill(file, address, bytes)) {
    const int flags = MAP_SHARED | (address ? MAP_FIXED : 0);
    mapped = mmap(address, bytes, PROT_READ | PROT_WRITE, flags, file, 0);
  }
  if (mapped == MAP_FAILED) disk_error_ = errno;
  if (file >= 0) ::close(file);
  if (mapped == MAP_FAILED) return nullptr;
  spilled_bytes_ += bytes;
  return mapped;
}

// Safe at any moment: the values stay in the file, or in the system's cache of it.
void Arena::drop_pages() {
  for (const auto& [address, block] : blocks_) {
    if (block.spilled) madvise(address, block.bytes, MADV_DONTNEED);
  }
}

void Arena::watch() {
  while (!closed_) {
    std::this_thread::sleep_for(kWatchPeriod);
    if (resident_bytes() <= mark_) continue;
    const std::lock_guard lock(mutex_);
    drop_pages();
  }
}

}  // namespace mpf
