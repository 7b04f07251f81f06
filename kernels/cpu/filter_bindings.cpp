#include "bindings.h"
#include "filter.h"

namespace mpf {
namespace {

using Values = Array<const float, 3>;

void check_size(Index size, Index length) {
  require(size >= std::max<Index>(length, 1), "The FFT must be as long as the signal.");
  for (const int factor : {2, 3, 5}) {
    while (size % factor == 0) size /= factor;
  }
  require(size == 1, "The FFT's length may have no factors but 2, 3 and 5.");
}

void check_rows(const Values& values, Index frequencies, Index size, const Array<float, 3>& out) {
  check_size(size, values.shape(2));
  require(frequencies == size / 2 + 1, "The response must be a real FFT of that length.");
  require(same_shape(values, out), "The result must be shaped like the input.");
}

void rows(const Values& values, const Array<const float, 1>& response, Index size,
          const Array<float, 3>& out) {
  check_rows(values, response.shape(0), size, out);
  MPF_DISPATCH(filter_rows)(values.data(), shape_of(values), response.data(), size, out.data());
}

void slices(const Values& values, const Array<const float, 2>& response, Index size,
            const Array<float, 3>& out) {
  check_rows(values, response.shape(1), size, out);
  check_size(response.shape(0), values.shape(1));
  const auto kernel = MPF_DISPATCH(filter_slices);
  kernel(values.data(), shape_of(values), response.data(), response.shape(0), size, out.data());
}

}  // namespace
}  // namespace mpf

void bind_filter(nb::module_& module) {
  const auto in = nb::arg();
  const auto out = nb::arg().noconvert();
  module.def("filter_rows", mpf::rows, in, in, in, out, mpf::WithoutGil());
  module.def("filter_slices", mpf::slices, in, in, in, out, mpf::WithoutGil());
}
