// What the *_bindings.cpp files share.
#pragma once

#include <nanobind/nanobind.h>
#include <nanobind/ndarray.h>

#include <array>
#include <stdexcept>

#include "parallel.h"

namespace nb = nanobind;

namespace mpf {

// Bind an array that is written to with `.noconvert()`, or a copy may take the result.
template <class T, int Dimensions>
using Array = nb::ndarray<T, nb::ndim<Dimensions>, nb::c_contig, nb::device::cpu>;

using WithoutGil = nb::call_guard<nb::gil_scoped_release>;

inline void require(bool condition, const char* message) {
  if (!condition) throw std::invalid_argument(message);
}

template <class T>
Shape shape_of(const Array<T, 3>& array) {
  return {Index(array.shape(0)), Index(array.shape(1)), Index(array.shape(2))};
}

template <class A, class B>
bool same_shape(const A& a, const B& b) {
  return shape_of(a) == shape_of(b);
}

}  // namespace mpf

void bind_arena(nb::module_& module);
void bind_bm4d(nb::module_& module);
void bind_filter(nb::module_& module);
void bind_physics(nb::module_& module);
void bind_projector(nb::module_& module);
void bind_resample(nb::module_& module);
void bind_solver(nb::module_& module);
