#include <nanobind/stl/optional.h>

#include <cmath>

#include "bindings.h"
#include "projector.h"

namespace mpf {
namespace {

using Views = Array<const double, 2>;
using Support = std::optional<Array<const bool, 3>>;

template <class Volume, class Projections>
Scanner scanner_of(const Views& views, double voxel_mm, const Support& support,
                   const Volume& volume, const Projections& projections) {
  require(views.shape(0) == projections.shape(0) && views.shape(1) == 12,
          "There must be twelve numbers for each view.");
  require(std::all_of(views.data(), views.data() + views.size(),
                      [](double v) { return std::isfinite(v); }),
          "The views' vectors must be finite.");
  require(!support || same_shape(*support, volume), "The support must be shaped like the volume.");
  const auto [count, rows, cols] = shape_of(projections);
  const auto [nz, ny, nx] = shape_of(volume);
  const auto* flags = support ? reinterpret_cast<const std::uint8_t*>(support->data()) : nullptr;
  return {count,    rows, cols, nz, ny, nx, reinterpret_cast<const View*>(views.data()),
          voxel_mm, flags};
}

void forward(bool upright, const Views& views, double voxel_mm, const Support& support,
             const Array<const float, 3>& volume, const Array<float, 3>& projections) {
  const Scanner scanner = scanner_of(views, voxel_mm, support, volume, projections);
  const auto kernel = upright ? MPF_DISPATCH(upright_forward) : MPF_DISPATCH(joseph_forward);
  kernel(scanner, volume.data(), projections.data());
}

void back(bool upright, const Views& views, double voxel_mm, const Support& support,
          const Array<const float, 3>& projections, const Array<float, 3>& volume) {
  const Scanner scanner = scanner_of(views, voxel_mm, support, volume, projections);
  const auto kernel = upright ? MPF_DISPATCH(upright_back) : MPF_DISPATCH(joseph_back);
  kernel(scanner, projections.data(), volume.data());
}

}  // namespace
}  // namespace mpf

void bind_projector(nb::module_& module) {
  const auto bind = [&](const char* name, auto function) {
    module.def(name, function, nb::arg(), nb::arg(), nb::arg(), nb::arg().none(), nb::arg(),
               nb::arg().noconvert(), mpf::WithoutGil());
  };
  bind("project_forward", &mpf::forward);
  bind("project_back", &mpf::back);
}
