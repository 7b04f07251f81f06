#include <nanobind/stl/optional.h>

#include <optional>

#include "bindings.h"
#include "bm4d.h"

namespace mpf {
namespace {

template <class Optional>
auto* data_or_null(const Optional& array) {
  return array ? array->data() : nullptr;
}

void bm4d_stage(Array<const float, 3> noisy, std::optional<Array<const float, 3>> pilot,
                Array<float, 3> out, float sigma, int search,
                std::optional<Array<const std::uint16_t, 4>> known,
                std::optional<Array<std::uint16_t, 4>> found) {
  require(search >= 1 && search <= bm4d::kMaxSearch, "The search is out of range.");
  Bm4dStage stage{{},     noisy.data(),        data_or_null(pilot), sigma,
                  search, data_or_null(known), data_or_null(found)};
  for (int axis = 0; axis < 3; ++axis) {
    const std::size_t length = noisy.shape(axis);
    require(length >= bm4d::kSide && length < 1 << 30, "A side of the volume is out of range.");
    require(out.shape(axis) == length && (!pilot || pilot->shape(axis) == length),
            "The volumes differ in shape.");
    stage.shape[axis] = int(length);
  }
  for (int axis = 0; axis < 4; ++axis) {
    const std::size_t length = axis < 3 ? stage.blocks(axis) : bm4d::kGroup;
    require((!known || known->shape(axis) == length) && (!found || found->shape(axis) == length),
            "The matches do not fit the volume.");
  }
  run_bm4d_stage(stage, out.data());
}

}  // namespace
}  // namespace mpf

void bind_bm4d(nb::module_& module) {
  module.def("bm4d_stage", mpf::bm4d_stage, nb::arg("noisy"), nb::arg("pilot").none(),
             nb::arg("out").noconvert(), nb::arg("sigma"), nb::arg("search"),
             nb::arg("known").none(), nb::arg("found").noconvert().none(), mpf::WithoutGil());
}
