#include "bindings.h"
#include "rays.h"
#include "variation.h"

namespace mpf {
namespace {

using In = Array<const float, 3>;
using Out = Array<float, 3>;

template <class First, class... Others>
Shape common_shape(const First& first, const Others&... others) {
  require((same_shape(first, others) && ...), "The arrays differ in shape.");
  return shape_of(first);
}

void require_taps(const In& taps, Shape rays) {
  require(shape_of(taps) == Shape{rays[0], 2, kTaps}, "The taps do not match the views.");
}

void residuals(const Out& low, const Out& high, const In& target, const In& root_weights,
               const Array<const float, 2>& spectrum, const In& taps, float floor, float outlier,
               const Out& residual, const Out& gain) {
  const Shape shape = common_shape(low, high, target, root_weights, residual, gain);
  require_taps(taps, shape);
  require(spectrum.shape(0) == 3, "The spectrum must have three rows.");
  if (!low.size()) return;
  const auto kernel = MPF_DISPATCH(ray_residuals);
  kernel({shape, low.data(), high.data(), target.data(), root_weights.data(), spectrum.data(),
          Index(spectrum.shape(1)), taps.data(), floor, outlier, residual.data(), gain.data()});
}

void gradients(const In& filtered, const In& gain, const In& taps, const Out& low,
               const Out& high) {
  const Shape shape = common_shape(filtered, gain, low, high);
  require_taps(taps, shape);
  const auto kernel = MPF_DISPATCH(ray_gradients);
  kernel({shape, filtered.data(), gain.data(), taps.data(), low.data(), high.data()});
}

void row_gains(const Out& values, const In& root_weights, const In& open_rows) {
  const Shape shape = common_shape(values, root_weights);
  require(shape_of(open_rows) == Shape{shape[0], shape[1], 1}, "Each row needs one flag.");
  MPF_DISPATCH(remove_row_gains)({shape, values.data(), root_weights.data(), open_rows.data()});
}

void shrink(const In& noisy, const In& steps, const Array<float, 4>& flux, float strength,
            float knee, int sweeps, const Out& volume) {
  const Shape shape = common_shape(noisy, steps, volume);
  require(flux.size() == 3 * volume.size(), "The flux must hold three volumes.");
  const auto kernel = MPF_DISPATCH(shrink_variation);
  kernel({shape, noisy.data(), steps.data(), flux.data(), strength, knee, sweeps, volume.data()});
}

}  // namespace
}  // namespace mpf

void bind_physics(nb::module_& module) {
  const auto in = nb::arg();
  const auto out = nb::arg().noconvert();
  module.def("ray_residuals", mpf::residuals, out, out, in, in, in, in, in, in, out, out,
             mpf::WithoutGil());
  module.def("ray_gradients", mpf::gradients, in, in, in, out, out, mpf::WithoutGil());
  module.def("remove_row_gains", mpf::row_gains, out, in, in, mpf::WithoutGil());
  module.def("shrink_variation", mpf::shrink, in, in, out, in, in, in, out, mpf::WithoutGil());
}
