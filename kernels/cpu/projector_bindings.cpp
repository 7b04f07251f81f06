#include <nanobind/stl/array.h>
#include <nanobind/stl/optional.h>

#include "bindings.h"
#include "projector.h"

namespace mpf {
namespace {

using Angles = Array<const double, 1>;
using Support = std::optional<Array<const bool, 3>>;
// The numbers of a Scanner, from `source_object` to `sheet_depth`.
using Lengths = std::array<double, 9>;

template <class Volume, class Projections>
Scanner scanner_of(const Angles& angles, const Lengths& lengths, const Support& support,
                   const Volume& volume, const Projections& projections) {
  require(angles.size() == projections.shape(0), "There must be one angle for each view.");
  require(!support || same_shape(*support, volume), "The support must be shaped like the volume.");
  const auto [views, rows, cols] = shape_of(projections);
  const auto [nz, ny, nx] = shape_of(volume);
  const auto [source, focus, row, col, x0, y0, z0, voxel_mm, sheet_depth] = lengths;
  const auto* flags = support ? reinterpret_cast<const std::uint8_t*>(support->data()) : nullptr;
  return {views, rows, cols, nz, ny, nx,       angles.data(), source, focus,
          row,   col,  x0,   y0, z0, voxel_mm, sheet_depth,   flags};
}

void forward(const Angles& angles, const Lengths& lengths, const Support& support,
             const Array<const float, 3>& volume, const Array<float, 3>& projections) {
  const Scanner scanner = scanner_of(angles, lengths, support, volume, projections);
  MPF_DISPATCH(project_forward)(scanner, volume.data(), projections.data());
}

void back(const Angles& angles, const Lengths& lengths, const Support& support,
          const Array<const float, 3>& projections, const Array<float, 3>& volume) {
  const Scanner scanner = scanner_of(angles, lengths, support, volume, projections);
  MPF_DISPATCH(project_back)(scanner, projections.data(), volume.data());
}

}  // namespace
}  // namespace mpf

void bind_projector(nb::module_& module) {
  const auto bind = [&](const char* name, auto function) {
    module.def(name, function, nb::arg(), nb::arg(), nb::arg().none(), nb::arg(),
               nb::arg().noconvert(), mpf::WithoutGil());
  };
  bind("project_forward", &mpf::forward);
  bind("project_back", &mpf::back);
}
