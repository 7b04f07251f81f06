// The coefficients of the cubic B-spline through a volume, by one recursive filter along each axis.
#include "resample.h"
#include "transpose.h"

namespace mpf::MPF_ISA {
namespace {

// Filter `length` rows of `width` floats, a whole number of vectors, along the first axis.
// If the rows are `Far` apart, they are asked for ahead.
template <bool Far = false>
void prefilter(float* values, Index length, Index pitch, Index width) {
  const auto sweep = [&](Index row, Index from, float own, float other) {
    float* to = values + row * pitch;
    const float* last = values + from * pitch;
    for (Index x = 0; x < width; x += kLanes)
      store(to + x, own * load(to + x) + other * load(last + x));
  };
  for (Index row = 1; row < length; ++row) {
    if (Far) prefetch_row(values, (row + 3) * pitch, int(width));
    sweep(row, row - 1, 1, kPole);
  }
  sweep(length - 1, length - 1, -6 * kPole / (1 - kPole * kPole), 0);
  for (Index row = length - 2; row >= 0; --row) sweep(row, row + 1, -6 * kPole, kPole);
}

}  // namespace

void spline_coefficients(const float* volume, Shape shape, float* out, Shape out_shape) {
  // Lanes of rows go through the filter side by side, which hides the latency of its recursion.
  constexpr Index kBand = 4 * kLanes;
  const Index nz = shape[0], ny = shape[1], nx = shape[2], width = round_up(nx, kLanes);
  const Index row = out_shape[2], slice = out_shape[1] * row;
  parallel(nz, [&](Tasks& tasks) {
    const Buffer<float> band(nx * kBand);
    for (Index z; tasks.next(z);) {
      for (Index top = 0; top < ny; top += kBand) {
        const Index end = std::min(ny, top + kBand);
        for (Index y = top; y < end; y += kLanes) {
          prefetch_row(volume, (z * ny + y + kLanes) * nx, int(kLanes * nx));
          read_columns(volume + (z * ny + y) * nx, nx, lanes_between(y, ny), nx,
                       [&](Index x, Vec column) { store(&band[x * kBand + y - top], column); });
        }
        prefilter(band.data(), nx, kBand, round_up(end - top, kLanes));
        for (Index y = top; y < end; y += kLanes) {
          write_columns(out + z * slice + y * row, row, lanes_between(y, ny), width,
                        [&](Index x) { return x < nx ? load(&band[x * kBand + y - top]) : Vec{}; });
        }
      }
      prefilter(out + z * slice, ny, row, width);
    }
  });
  parallel_for(ny, [&](Index y) { prefilter<true>(out + y * row, nz, slice, width); });
}

}  // namespace mpf::MPF_ISA
