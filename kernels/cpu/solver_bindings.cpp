#include <nanobind/stl/optional.h>
#include <nanobind/stl/pair.h>

#include "bindings.h"
#include "solver.h"

namespace mpf {
namespace {

using In = nb::ndarray<const float, nb::c_contig, nb::device::cpu>;
using Out = nb::ndarray<float, nb::c_contig, nb::device::cpu>;

void same_sizes(std::size_t size, std::initializer_list<std::size_t> others) {
  for (const std::size_t other : others) require(other == size, "The arrays differ in size.");
}

Sums mann(const Out& inputs, const In& outputs, const std::optional<In>& weights, float beta,
          float rho, const Out& estimate) {
  require(inputs.ndim() > 0 && inputs.shape(0) > 1, "There must be a prior and another agent.");
  const Index poses = inputs.shape(0) - 1, voxels = estimate.size();
  same_sizes((poses + 1) * voxels, {inputs.size(), outputs.size()});
  if (weights) same_sizes(poses * voxels, {weights->size()});
  return MPF_DISPATCH(mann_update)({poses, voxels, inputs.data(), outputs.data(),
                                    weights ? weights->data() : nullptr, beta, rho,
                                    estimate.data()});
}

double turn(const Out& direction, const In& preconditioned, const In& gradient, double previous) {
  same_sizes(direction.size(), {preconditioned.size(), gradient.size()});
  const auto kernel = MPF_DISPATCH(cg_direction);
  return kernel(direction.size(), direction.data(), preconditioned.data(), gradient.data(),
                previous);
}

void step(const Out& x, const In& direction, const In& target, double precision,
          const Out& residual, const Out& projected, const In& weights) {
  same_sizes(x.size(), {direction.size(), target.size()});
  same_sizes(residual.size(), {projected.size(), weights.size()});
  const Line line{Index(x.size()),  Index(residual.size()), x.data(),
                  direction.data(), target.data(),          precision,
                  residual.data(),  projected.data(),       weights.data()};
  MPF_DISPATCH(cg_step)(line);
}

}  // namespace
}  // namespace mpf

void bind_solver(nb::module_& module) {
  const auto in = nb::arg();
  const auto out = nb::arg().noconvert();
  module.def("mann_update", mpf::mann, out, in, nb::arg().none(), in, in, out, mpf::WithoutGil());
  module.def("cg_direction", mpf::turn, out, in, in, in, mpf::WithoutGil());
  module.def("cg_step", mpf::step, out, in, in, in, out, out, in, mpf::WithoutGil());
}
