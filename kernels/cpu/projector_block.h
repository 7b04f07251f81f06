// A block of the volume, small enough for the second-level cache, and held with z contiguous.
#pragma once

#include <vector>

#include "projector.h"
#include "transpose.h"

namespace mpf::MPF_ISA {

constexpr int kMostSide = kLanes == 16 ? 48 : 44;
constexpr int kMostHeight = 64;
constexpr int kPaddedSide = round_up(kMostSide, kLanes);

struct Box {
  Index z, y, x;
  int nz, ny, nx;
};

// The volume cut into boxes of nearly equal size. The cut does not depend on the threads.
inline std::vector<Box> boxes_of(const Scanner& scanner) {
  const auto cuts = [](Index size, Index most, Index step) {
    const Index units = ceil_div(size, step), pieces = ceil_div(units, most / step);
    std::vector<Index> at;
    for (Index k = 0; k <= pieces; ++k) at.push_back(std::min(size, k * units / pieces * step));
    return at;
  };
  const auto z = cuts(scanner.nz, kMostHeight, kLanes);
  const auto y = cuts(scanner.ny, kMostSide, 1), x = cuts(scanner.nx, kMostSide, 1);
  std::vector<Box> boxes;
  for (std::size_t k = 1; k < z.size(); ++k) {
    for (std::size_t j = 1; j < y.size(); ++j) {
      for (std::size_t i = 1; i < x.size(); ++i) {
        boxes.push_back({z[k - 1], y[j - 1], x[i - 1], int(z[k] - z[k - 1]), int(y[j] - y[j - 1]),
                         int(x[i] - x[i - 1])});
      }
    }
  }
  return boxes;
}

// For each line of columns along one axis, the run that needs work.
struct Runs {
  std::int32_t begin[kPaddedSide], end[kPaddedSide];

  void clear() {
    std::fill_n(begin, kPaddedSide, kMostSide);
    std::fill_n(end, kPaddedSide, 0);
  }
  void include(int line, int at) {
    begin[line] = std::min(begin[line], at);
    end[line] = std::max(end[line], at + 1);
  }
};

class Block {
 public:
  explicit Block(const Scanner& scanner) : scanner_(scanner) {}

  // Take the part of `whole` in which `values` is not zero, or all if it is null. False if none.
  template <class T>
  bool survey(const Box& whole, const T* values) {
    box = whole;
    std::uint8_t used[kMostSide][kMostSide] = {};
    int bottom = whole.nz, top = 0;
    for (int z = 0; z < whole.nz; ++z) {
      std::uint8_t any = !values;
      for (int y = 0; values && y < whole.ny; ++y) {
        const T* row = values + offset(z, y, 0);
        for (int x = 0; x < whole.nx; ++x) {
          const std::uint8_t found = row[x] != 0;
          used[y][x] |= found;
          any |= found;
        }
      }
      if (any) bottom = std::min(bottom, z), top = z + 1;
    }
    along_x.clear();
    along_y.clear();
    for (int y = 0; y < whole.ny; ++y) {
      for (int x = 0; x < whole.nx; ++x) {
        if (!values || used[y][x]) along_x.include(y, x), along_y.include(x, y);
      }
    }
    box.z += bottom;
    box.nz = top - bottom;
    height = int(round_up(box.nz, kLanes));
    // An odd pitch keeps a walk along y from landing in a few sets of the cache.
    pitch = box.nx | 1;
    return top > 0;
  }

  void clear() { std::fill_n(columns(), box.ny * pitch * height, 0.0f); }

  void read(const float* volume) {
    each_square([&](int z, int y, int x, int count, float* column) {
      Vec square[kLanes];
      MPF_UNROLL
      for (int k = 0; k < kLanes; ++k) {
        const Index at = offset(z + k, y, x);
        square[k] = z + k < box.nz ? supported(load_first(volume + at, count), at, count) : Vec{};
      }
      transpose(square);
      for (int k = 0; k < count; ++k) store(column + k * height, square[k]);
    });
  }

  void add_to(float* volume) {
    each_square([&](int z, int y, int x, int count, const float* column) {
      Vec square[kLanes];
      MPF_UNROLL
      for (int k = 0; k < kLanes; ++k) square[k] = k < count ? load(column + k * height) : Vec{};
      transpose(square);
      for (int k = 0; k < std::min(kLanes, box.nz - z); ++k) {
        const Index at = offset(z + k, y, x);
        const Vec total = load_first(volume + at, count) + supported(square[k], at, count);
        store_first(volume + at, total, count);
      }
    });
  }

  // Column (y, x) starts at (y * pitch + x) * height.
  float* columns() const { return columns_.data(); }

  Box box{};
  int height = 0, pitch = 0;
  Runs along_x, along_y;

 private:
  Index offset(int z, int y, int x) const {
    return ((box.z + z) * scanner_.ny + box.y + y) * scanner_.nx + box.x + x;
  }

  template <class Body>
  MPF_INLINE void each_square(Body body) {
    for (int z = 0; z < height; z += kLanes) {
      for (int y = 0; y < box.ny; ++y) {
        for (int x = 0; x < box.nx; x += kLanes) {
          body(z, y, x, lanes_between(x, box.nx), columns() + (y * pitch + x) * height + z);
        }
      }
    }
  }

  MPF_INLINE Vec supported(Vec values, Index at, int count) const {
    if (!scanner_.support) return values;
    const std::uint8_t* flags = scanner_.support + at;
    Ints inside{};
    if (count == kLanes) {
      for (int lane = 0; lane < kLanes; ++lane) inside[lane] = flags[lane];
    } else {
      for (int lane = 0; lane < count; ++lane) inside[lane] = flags[lane];
    }
    return inside != 0 ? values : Vec{};
  }

  const Scanner& scanner_;
  Buffer<float> columns_{kMostSide * (kMostSide + 1) * kMostHeight};
};

}  // namespace mpf::MPF_ISA
