// The response is real, so two real signals pass through one complex FFT without mixing.
#include "fft.h"
#include "filter.h"
#include "transpose.h"

namespace mpf::MPF_ISA {
namespace {

// Up to kLanes rows, and where their result goes.
struct Rows {
  const float* from;
  float* to;
  int count;
};

// `gains` holds a float or a vector for each place in the spectrum.
template <class Gain>
void convolve(const Fft& fft, const Gain* gains, Rows re, Rows im, Index pitch, Index cols,
              Complex* line) {
  read_columns(re.from, pitch, re.count, cols, [=](Index x, Vec column) { line[x].re = column; });
  read_columns(im.from, pitch, im.count, cols, [=](Index x, Vec column) { line[x].im = column; });
  std::fill(line + cols, line + fft.size(), Complex{});
  fft.forward(line);
  for (Index at = 0; at < fft.size(); ++at) line[at] = gains[at] * line[at];
  fft.inverse(line);
  write_columns(re.to, pitch, re.count, cols, [=](Index x) { return line[x].re; });
  write_columns(im.to, pitch, im.count, cols, [=](Index x) { return line[x].im; });
}

Index half_spectrum(const Fft& fft, Index at) {
  return std::min(fft.frequency(at), fft.size() - fft.frequency(at));
}

}  // namespace

void filter_rows(const float* values, Shape shape, const float* response, Index size, float* out) {
  const Index rows = shape[0] * shape[1], cols = shape[2];
  const Fft fft(size);
  const Buffer<float> gains(size);
  for (Index at = 0; at < size; ++at) gains[at] = response[half_spectrum(fft, at)] / size;
  const auto rows_from = [&](Index row) {
    const Index at = std::min(row, rows) * cols;
    return Rows{values + at, out + at, lanes_between(row, rows)};
  };
  constexpr Index kTaskRows = 16 * kLanes;
  parallel(ceil_div(rows, kTaskRows), [&](Tasks& tasks) {
    const Buffer<Complex> line(size);
    for (Index task; tasks.next(task);) {
      const Index end = std::min(rows, (task + 1) * kTaskRows);
      for (Index row = task * kTaskRows; row < end; row += 2 * kLanes) {
        convolve(fft, gains.data(), rows_from(row), rows_from(row + kLanes), cols, cols,
                 line.data());
      }
    }
  });
}

void filter_slices(const float* values, Shape shape, const float* response, Index size_y,
                   Index size_x, float* out) {
  const Index nz = shape[0], ny = shape[1], nx = shape[2], slice = ny * nx;
  const Index width = round_up(nx, kLanes), pitch = width | 16;
  const Fft along_y(size_y), along_x(size_x);
  const Buffer<Vec> gains(ceil_div(size_y, kLanes) * size_x);
  for (Index y = 0; y < size_y; ++y) {
    const float* row = response + along_y.frequency(y) * (size_x / 2 + 1);
    for (Index x = 0; x < size_x; ++x) {
      gains[y / kLanes * size_x + x][y % kLanes] =
          row[half_spectrum(along_x, x)] / (size_y * size_x);
    }
  }
  parallel(ceil_div(nz, 2), [&](Tasks& tasks) {
    const Buffer<Complex> line(std::max(size_y, size_x));
    const Buffer<float> re(size_y * pitch), im(size_y * pitch);
    for (Index pair; tasks.next(pair);) {
      // An odd last slice is paired with itself.
      const Index first = 2 * pair * slice, second = std::min(2 * pair + 1, nz - 1) * slice;
      for (Index x = 0; x < nx; x += kLanes) {
        const int count = lanes_between(x, nx);
        for (Index y = 0, at = x; y < ny; ++y, at += nx) {
          line[y] = {load_first(values + first + at, count),
                     load_first(values + second + at, count)};
        }
        std::fill(&line[ny], &line[size_y], Complex{});
        along_y.forward(line.data());
        for (Index y = 0, at = x; y < size_y; ++y, at += pitch) {
          store(&re[at], line[y].re);
          store(&im[at], line[y].im);
        }
      }
      for (Index y = 0; y < size_y; y += kLanes) {
        const auto rows = [&](float* at) { return Rows{at, at, lanes_between(y, size_y)}; };
        convolve(along_x, &gains[y / kLanes * size_x], rows(&re[y * pitch]), rows(&im[y * pitch]),
                 pitch, nx, line.data());
      }
      for (Index x = 0; x < nx; x += kLanes) {
        const int count = lanes_between(x, nx);
        for (Index y = 0, at = x; y < size_y; ++y, at += pitch)
          line[y] = {load(&re[at]), load(&im[at])};
        along_y.inverse(line.data());
        for (Index y = 0, at = x; y < ny; ++y, at += nx) {
          store_first(out + second + at, line[y].im, count);
          store_first(out + first + at, line[y].re, count);
        }
      }
    }
  });
}

}  // namespace mpf::MPF_ISA
