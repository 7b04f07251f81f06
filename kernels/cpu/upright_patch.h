// The pixels that a block can reach in one view, held as columns with the rows contiguous.
#pragma once

#include "upright_stretch.h"
#include "upright_view.h"

namespace mpf::MPF_ISA {

class Patch {
 public:
  explicit Patch(const Scanner& scanner) : scanner_(scanner) {}

  // A patch that is only ever emptied by `add_to` starts as zeros.
  void reserve(const Frame& frame) {
    // An odd number of cache lines spreads the columns over the cache's sets.
    pitch_ = (ceil_div(frame.rows, kLineFloats) | 1) * kLineFloats;
    pixels_ = scratch_.reserve(round_up(frame.cols, kLanes) * pitch_ + 2 * kOverread) + kOverread;
  }

  Cells cells(int first_col, int begin, int end) const {
    return {pixels_ + first_col * pitch_, pitch_, begin, end};
  }

  // Add the pixels to their view's image, and leave them zero.
  MPF_APART void add_to(const UprightView& view, const Frame& frame, float* image) {
    const Index pitch = pitch_, step = row_step(view);
    each_square(
        view, frame, [=](Index at, float* pixels, auto obliquity, int rows, int cols) MPF_INLINED {
          Vec square[kLanes];
          MPF_UNROLL
          for (int k = 0; k < kLanes; ++k) {
            square[k] = load(pixels + k * pitch);
            store(pixels + k * pitch, Vec{});
          }
          transpose(square);
          MPF_UNROLL
          for (int k = 0; k < kLanes; ++k, at += step) {
            if (k >= rows) break;
            store_first(image + at, load_first(image + at, cols) + square[k] * obliquity(k), cols);
          }
        });
  }

  MPF_APART void read(const UprightView& view, const Frame& frame, const float* image) {
    const Index pitch = pitch_, step = row_step(view);
    each_square(view, frame,
                [=](Index at, float* pixels, auto obliquity, int rows, int cols) MPF_INLINED {
                  Vec square[kLanes];
                  MPF_UNROLL
                  for (int k = 0; k < kLanes; ++k, at += step) {
                    square[k] = k < rows ? load_first(image + at, cols) * obliquity(k) : Vec{};
                  }
                  transpose(square);
                  MPF_UNROLL
                  for (int k = 0; k < kLanes; ++k) store(pixels + k * pitch, square[k]);
                });
  }

  // A patch's rows are too short for the processor to foresee. So name the next one here, and let
  // `fetch` ask for a row at a time.
  void expect(const UprightView& view, const Frame& frame, const float* image) {
    wanted_ = {image, corner(view, frame), row_step(view), frame.seen ? frame.rows : 0, frame.cols};
  }

  MPF_INLINE void fetch() {
    if (wanted_.rows <= 0) return;
    prefetch_row(wanted_.image, wanted_.at, wanted_.cols);
    --wanted_.rows, wanted_.at += wanted_.step;
  }

 private:
  Index row_step(const UprightView& view) const {
    return view.falling ? -scanner_.cols : scanner_.cols;
  }

  Index corner(const UprightView& view, const Frame& frame) const {
    return (view.falling ? scanner_.rows - 1 - frame.row : frame.row) * scanner_.cols + frame.col;
  }

  // For each square of pixels, call `body(offset in the image, pointer into the patch, obliquity of
  // a row, rows, columns)`. The obliquity is a ray's length over its depth.
  template <class Body>
  MPF_INLINE void each_square(const UprightView& view, const Frame& frame, Body body) {
    const Index pitch = pitch_, step = row_step(view), first = corner(view, frame);
    const float left = frame.col + 0.5 - view.centre_col, per_col = 1 / view.focus_cols;
    const float bottom = frame.row + 0.5 - view.centre_row, per_row = 1 / view.focus_rows;
    const int rows = frame.rows, cols = frame.cols, room = int(scanner_.cols) - frame.col;
    float* const pixels = pixels_;
    for (int row = 0; row < rows; row += kLanes) {
      const Vec v = (bottom + to_floats(lane_numbers() + row)) * per_row;
      alignas(64) float squares[kLanes];
      store(squares, 1.0f + v * v);
      for (int col = 0; col < cols; col += kLanes) {
        const Vec u = (left + to_floats(lane_numbers() + col)) * per_col;
        const auto obliquity = [&](int k) MPF_INLINED { return sqrt(u * u + squares[k]); };
        const Index at = first + row * step + col;
        if (row + kLanes <= rows && col + kLanes <= room) {
          body(at, pixels + col * pitch + row, obliquity, kLanes, kLanes);
        } else {
          body(at, pixels + col * pitch + row, obliquity, lanes_between(row, rows),
               lanes_between(col, room));
        }
      }
    }
  }

  const Scanner& scanner_;
  Scratch<float> scratch_;
  float* pixels_ = nullptr;
  Index pitch_ = 0;
  struct {
    const float* image;
    Index at, step;
    int rows, cols;
  } wanted_{};
};

}  // namespace mpf::MPF_ISA
