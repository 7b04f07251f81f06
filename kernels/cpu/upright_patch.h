// The pixels that a block can reach in one view, held group by group, with a vector for each row.
#pragma once

#include "upright_view.h"

namespace mpf::MPF_ISA {

class Patch {
 public:
  explicit Patch(const Scanner& scanner) : scanner_(scanner) {}

  // A patch that is only ever emptied by `add_to` starts as zeros.
  void reserve(const Frame& frame) {
    groups_ = frame.groups;
    // An odd number of cache lines spreads a row's groups over the cache's sets.
    pitch_ = (ceil_div(Index(frame.rows + 2) * kLanes, kLineFloats) | 1) * kLineFloats;
    pixels_ = scratch_.reserve(groups_ * pitch_);
  }

  float* group(Index number) const { return pixels_ + number * pitch_; }

  // Add the pixels to their view's image, and leave them zero.
  MPF_APART void add_to(const UprightView& view, const Frame& frame, float* image) {
    each_vector(view, frame, [=](Index at, float* pixels, Vec obliquity, int count) {
      store_first(image + at, load_first(image + at, count) + load(pixels) * obliquity, count);
      store(pixels, Vec{});
    });
  }

  // Take running sums up each column of the image. They start with zero, and a zero follows them.
  MPF_APART void sum_up(const UprightView& view, const Frame& frame, const float* image) {
    for (Index number = 0; number < groups_; ++number) {
      store(group(number), Vec{});
      store(group(number) + (frame.rows + 1) * kLanes, Vec{});
    }
    each_vector(view, frame, [=](Index at, float* sums, Vec obliquity, int count) {
      store(sums + kLanes, load(sums) + load_first(image + at, count) * obliquity);
    });
  }

  // A patch's rows are too short for the processor to foresee. So name the next one here, and let
  // `fetch` ask for a few rows at a time.
  void expect(const UprightView& view, const Frame& frame, const float* image) {
    wanted_ = {image, corner(view, frame), row_step(view), frame.seen ? frame.rows : 0, frame.cols};
  }

  MPF_INLINE void fetch(int rows) {
    for (; rows > 0 && wanted_.rows > 0; --rows, --wanted_.rows, wanted_.at += wanted_.step) {
      prefetch_row(wanted_.image, wanted_.at, wanted_.cols);
    }
  }

 private:
  Index row_step(const UprightView& view) const {
    return view.falling ? -scanner_.cols : scanner_.cols;
  }

  Index corner(const UprightView& view, const Frame& frame) const {
    return (view.falling ? scanner_.rows - 1 - frame.row : frame.row) * scanner_.cols + frame.col;
  }

  // Call `body(offset in the image, pointer into the patch, obliquity, lanes)`, row by row. The
  // obliquity is a ray's length over its depth.
  template <class Body>
  MPF_INLINE void each_vector(const UprightView& view, const Frame& frame, Body body) {
    const Index groups = groups_, pitch = pitch_, step = row_step(view);
    const Index cols = scanner_.cols - frame.col, whole = std::min(groups, cols / kLanes);
    float* const squares = squares_.reserve(groups * kLanes);
    const float left = frame.col + 0.5 - view.centre_col, per_col = 1 / view.focus_cols;
    const float bottom = frame.row + 0.5 - view.centre_row, per_row = 1 / view.focus_rows;
    for (int col = 0; col < groups * kLanes; col += kLanes) {
      const Vec u = (left + to_floats(lane_numbers() + col)) * per_col;
      store(squares + col, 1.0f + u * u);
    }
    Index at = corner(view, frame);
    float* pixels = pixels_;
    for (int row = 0, rows = frame.rows; row < rows; ++row, at += step, pixels += kLanes) {
      const Vec v = splat((bottom + row) * per_row);
      const auto visit = [&](Index group, int count) MPF_INLINED {
        const Vec obliquity = sqrt(load(squares + group * kLanes) + v * v);
        body(at + group * kLanes, pixels + group * pitch, obliquity, count);
      };
      for (Index group = 0; group < whole; ++group) visit(group, kLanes);
      if (whole < groups) visit(whole, int(cols - whole * kLanes));
    }
  }

  const Scanner& scanner_;
  Scratch<float> scratch_, squares_;
  float* pixels_ = nullptr;
  Index groups_ = 0, pitch_ = 0;
  struct {
    const float* image;
    Index at, step;
    int rows, cols;
  } wanted_{};
};

}  // namespace mpf::MPF_ISA
