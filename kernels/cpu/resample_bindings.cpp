#include <nanobind/stl/array.h>

#include <cmath>

#include "bindings.h"
#include "resample.h"

namespace mpf {
namespace {

bool holds(Shape outer, Shape inner) {
  return outer[0] >= inner[0] && outer[1] >= inner[1] && outer[2] >= inner[2];
}

void coefficients(const Array<const float, 3>& volume, const Array<float, 3>& out) {
  require(volume.size() > 0 && holds(shape_of(out), shape_of(volume)) && out.shape(2) % 16 == 0,
          "The coefficients need the volume's room, and rows of whole cache lines.");
  MPF_DISPATCH(spline_coefficients)(volume.data(), shape_of(volume), out.data(), shape_of(out));
}

void move(const Array<const float, 3>& values, Shape shape, bool cubic,
          const std::array<double, 12>& map, const Array<float, 3>& out) {
  const Shape room = shape_of(values);
  require(holds(room, shape) && holds(shape, {4, 4, 4}) && room[0] * room[1] <= INT32_MAX,
          "The lattice is too large or too small.");
  for (const double entry : map) require(std::isfinite(entry), "The map must be finite.");
  const Lattice lattice{values.data(), shape, room[2], int(room[1])};
  const auto kernel = cubic ? MPF_DISPATCH(interpolate_cubic) : MPF_DISPATCH(interpolate_linear);
  kernel(lattice, map.data(), out.data(), shape_of(out));
}

}  // namespace
}  // namespace mpf

void bind_resample(nb::module_& module) {
  const auto in = nb::arg();
  const auto out = nb::arg().noconvert();
  module.def("spline_coefficients", mpf::coefficients, in, out, mpf::WithoutGil());
  module.def("interpolate", mpf::move, in, in, in, in, out, mpf::WithoutGil());
}
