// An arena as NumPy's allocator (NEP 49). The two structs and the slot are part of NumPy's stable
// ABI, so its headers are not needed.
#include <algorithm>
#include <cstdlib>
#include <cstring>

#include "arena.h"
#include "bindings.h"

namespace {

using mpf::Arena;

constexpr int kSetHandlerSlot = 304;
constexpr const char* kCapsuleName = "mem_handler";

struct Allocator {
  void* context;
  void* (*malloc)(void*, std::size_t);
  void* (*calloc)(void*, std::size_t, std::size_t);
  void* (*realloc)(void*, void*, std::size_t);
  void (*free)(void*, void*, std::size_t);
};

struct Handler {
  char name[127];
  std::uint8_t version;
  Allocator allocator;
};

Arena& arena_at(void* context) { return *static_cast<Arena*>(context); }

void* take(void* context, std::size_t bytes, bool zeros) noexcept {
  try {
    if (arena_at(context).serves(bytes)) return arena_at(context).allocate(bytes);
  } catch (const std::exception&) {
    return nullptr;
  }
  return zeros ? std::calloc(bytes, 1) : std::malloc(bytes);
}

void give_back(void* context, void* address, std::size_t) {
  if (!arena_at(context).release(address)) std::free(address);
}

void* resize(void* context, void* address, std::size_t bytes) {
  const std::size_t before = arena_at(context).size_of(address);
  if (!before) return std::realloc(address, bytes);
  void* moved = take(context, bytes, false);
  if (!moved) return nullptr;
  std::memcpy(moved, address, std::min(before, bytes));
  give_back(context, address, before);
  return moved;
}

// Each array holds the capsule, so the arena lasts as long as the last of them.
nb::capsule new_arena(std::size_t budget, std::size_t mark, const nb::bytes& folder) {
  const Allocator allocator{
      new Arena(budget, mark, folder.c_str()),
      [](void* context, std::size_t bytes) { return take(context, bytes, false); },
      [](void* context, std::size_t n, std::size_t each) { return take(context, n * each, true); },
      resize, give_back};
  return nb::capsule(new Handler{"mpf_gpu", 1, allocator}, kCapsuleName, [](void* made) noexcept {
    delete &arena_at(static_cast<Handler*>(made)->allocator.context);
    delete static_cast<Handler*>(made);
  });
}

Arena& arena_of(const nb::capsule& handler) {
  return arena_at(static_cast<Handler*>(handler.data())->allocator.context);
}

nb::object set_allocator(const nb::handle& handler) {
  const nb::capsule api(nb::module_::import_("numpy._core._multiarray_umath").attr("_ARRAY_API"));
  const auto set =
      reinterpret_cast<PyObject* (*)(PyObject*)>(static_cast<void**>(api.data())[kSetHandlerSlot]);
  PyObject* before = set(handler.is_none() ? nullptr : handler.ptr());
  if (!before) throw nb::python_error();
  return nb::steal(before);
}

}  // namespace

void bind_arena(nb::module_& module) {
  using Capsule = const nb::capsule&;
  module.def("new_arena", new_arena);
  module.def("set_allocator", set_allocator, nb::arg().none());
  module.def("close_arena", [](Capsule handler) { arena_of(handler).close(); });
  module.def("spilled_bytes", [](Capsule handler) { return arena_of(handler).spilled_bytes(); });
  module.def("disk_error", [](Capsule handler) { return arena_of(handler).disk_error(); });
}
