// The extension mpf_gpu.backends._cpu.
#include <nanobind/stl/string.h>
#include <nanobind/stl/vector.h>

#include "bindings.h"
#include "isa.h"
#include "parallel.h"

namespace {

void raise_pending_signal() {
  nb::gil_scoped_acquire gil;
  if (PyErr_CheckSignals() != 0) throw nb::python_error();
}

}  // namespace

NB_MODULE(_cpu, module) {
  mpf::set_interrupt_check(raise_pending_signal);
  module.def("isa", mpf::isa_name);
  module.def("supported_isas", mpf::supported_isas);
  module.def("set_isa", mpf::set_isa);
  module.def("thread_count", mpf::thread_count);
  module.def("set_thread_count", mpf::set_thread_count);
  bind_arena(module);
  bind_bm4d(module);
  bind_filter(module);
  bind_physics(module);
  bind_projector(module);
  bind_resample(module);
  bind_solver(module);
}
