// Projected gradient ascent on the dual. Only the span of each row that has free voxels is visited.
#include <vector>

#include "elementary.h"
#include "variation.h"

namespace mpf::MPF_ISA {
namespace {

struct Span {
  Index begin, end;
};

// `lanes` values from `at`, with zeros where they would lie outside the `size` values of the array.
MPF_INLINE Vec read(const float* values, Index at, int lanes, Index size) {
  if (at >= 0 && at + kLanes <= size) return load(values + at);
  Vec value{};
  for (int k = 0; k < lanes; ++k) value[k] = at + k >= 0 && at + k < size ? values[at + k] : 0;
  return value;
}

}  // namespace

void shrink_variation(const Variation& p) {
  const Index nz = p.shape[0], ny = p.shape[1], nx = p.shape[2], size = nz * ny * nx;
  const Index strides[3] = {ny * nx, nx, 1};
  std::vector<Span> spans(nz * ny);
  parallel_for(nz, [&](Index z) {
    for (Index row = z * ny; row < (z + 1) * ny; ++row) {
      Span& span = spans[row] = {0, nx};
      const float* steps = p.steps + row * nx;
      while (span.begin < nx && !(steps[span.begin] > 0)) ++span.begin;
      while (span.end > span.begin && !(steps[span.end - 1] > 0)) --span.end;
      std::fill_n(p.volume + row * nx, nx, 0.0f);
    }
  });
  const auto each_vector = [&](auto body) {
    parallel_for(nz, [&](Index z) {
      for (Index y = 0; y < ny; ++y) {
        const Span span = spans[z * ny + y];
        for (Index x = span.begin; x < span.end; x += kLanes) {
          body(z, y, x, (z * ny + y) * nx + x, lanes_between(x, span.end));
        }
      }
    });
  };
  const auto update_volume = [=](Index, Index, Index, Index at, int lanes) {
    Vec outflow{};
    // The flux across the volume's far faces is zero, so a read that wraps around adds nothing.
    for (int axis = 0; axis < 3; ++axis) {
      const float* flux = p.flux + axis * size;
      outflow += read(flux, at, lanes, size) - read(flux, at - strides[axis], lanes, size);
    }
    const Vec step = read(p.steps, at, lanes, size);
    const Vec value = max(read(p.noisy, at, lanes, size) + step * outflow, Vec{});
    store_first(p.volume + at, step > 0 ? value : Vec{}, lanes);
  };
  const float slack = 1 / p.knee;
  const auto update_flux = [=](Index z, Index y, Index x, Index at, int lanes) {
    const Vec here = read(p.volume, at, lanes, size), step = read(p.steps, at, lanes, size);
    const Ints inside[3] = {Ints{} - (z + 1 < nz), Ints{} - (y + 1 < ny),
                            lane_numbers() < int(nx - 1 - x)};
    Vec rise[3], flux[3], longest = step, slope{}, total{};
    Ints joined[3];
    for (int axis = 0; axis < 3; ++axis) {
      const Vec next = read(p.steps, at + strides[axis], lanes, size);
      joined[axis] = inside[axis] & (step > 0) & (next > 0);
      rise[axis] = joined[axis] ? read(p.volume, at + strides[axis], lanes, size) - here : Vec{};
      longest = joined[axis] ? max(longest, next) : longest;
      slope += rise[axis] * rise[axis];
    }
    const Vec rate = 1 / (7 * max(longest, splat(1e-30f)));
    for (int axis = 0; axis < 3; ++axis) {
      const Vec before = read(p.flux + axis * size, at, lanes, size);
      flux[axis] = joined[axis] ? before + rate * rise[axis] : Vec{};
      total += flux[axis] * flux[axis];
    }
    const Vec ratio = sqrt(total) * (1 + slack * sqrt(slope));
    const Vec scale = ratio > p.strength ? p.strength / ratio : splat(1);
    for (int axis = 0; axis < 3; ++axis) {
      store_first(p.flux + axis * size + at, flux[axis] * scale, lanes);
    }
  };
  each_vector(update_volume);
  for (int sweep = 0; sweep < p.sweeps; ++sweep) {
    each_vector(update_flux);
    each_vector(update_volume);
  }
}

}  // namespace mpf::MPF_ISA
