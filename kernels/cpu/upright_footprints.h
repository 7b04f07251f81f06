// Where the columns of a block land in one view.
//
// A column's footprint is the shadow of its cross-section that faces the source most squarely.
#pragma once

#include "upright_columns.h"
#include "upright_view.h"

namespace mpf::MPF_ISA {

// Those of kLanes columns. Only `lands` and `end` mean anything for one that misses the detector.
struct Footprints {
  Ints lands;
  // The first pixel, counted along all the sheets in turn, with `Frame::pitch` to a sheet.
  Ints pixel;
  // How far each reaches from the start of that pixel, or zero.
  Vec end;
  // Of the first two pixels.
  Vec weights[2];
};

// The weight of a third or later pixel. The second is then wholly covered.
MPF_INLINE float later_weight(int tap, float end, float second) {
  return second * std::min(std::max(end - tap, 0.0f), 1.0f);
}

// Call `body(first column, footprints)` for each vector of columns. With `PerRow`, the weights are
// divided by their sheet's stretch.
template <bool PerRow, class Body>
MPF_INLINE void each_footprint(const Scanner& scanner, const UprightView& view, const Frame& frame,
                               const Columns& columns, Body body) {
  // All is measured from the block's corner, so that floats lose nothing to a distant source.
  const double corner = frame.ray[0] * view.ahead[0] + frame.ray[1] * view.ahead[1];
  const double side = frame.ray[0] * view.across[0] + frame.ray[1] * view.across[1];
  const double tangent = corner < kLeastDepth ? 0 : side / corner, focus = view.focus_cols;
  const float centre = view.centre_col + focus * tangent - frame.col;
  const float side_0 = focus * (side - tangent * corner);
  const float side_x = focus * (view.across[0] - tangent * view.ahead[0]);
  const float side_y = focus * (view.across[1] - tangent * view.ahead[1]);
  const float depth_0 = corner, ahead_x = view.ahead[0], ahead_y = view.ahead[1];
  const float ray_x = frame.ray[0], ray_y = frame.ray[1], half_focus = focus / 2;
  const float gain_0 = scanner.voxel_mm * (PerRow ? view.sheet_depth : view.focus_rows);
  const float middle_0 = view.middle(frame.first_sheet), cols = frame.cols;
  const int sheet_0 = frame.sheet_origin, sheet_x = view.sheet_step[0],
            sheet_y = view.sheet_step[1];
  const int unseen = within(-frame.first_sheet, frame.sheets);
  const int pitch = frame.pitch;
  const std::int32_t *xs = columns.x, *ys = columns.y;
  for (int i = 0, count = columns.block->columns; i < count; i += kLanes) {
    const Vec x = to_floats(load(xs + i)), y = to_floats(load(ys + i));
    const Ints sheet = (sheet_0 + load(xs + i) * sheet_x + load(ys + i) * sheet_y) >> kSheetBits;
    const Vec depth = depth_0 + x * ahead_x + y * ahead_y, inverse = 1.0f / depth;
    const Vec facing = max(abs(ray_x + x), abs(ray_y + y));
    const Vec middle = centre + (side_0 + x * side_x + y * side_y) * inverse;
    const Vec half = half_focus * inverse * (facing * inverse);
    const Vec left = max(middle - half, Vec{}), right = min(middle + half, splat(cols));
    const Ints lands = (right > left) & (depth >= float(kLeastDepth)) & (sheet >= unseen);
    const Ints pixel = truncate(only(lands, left));
    const Vec start = left - to_floats(pixel), end = only(lands, right - to_floats(pixel));
    const Vec gain = (PerRow ? gain_0 * (middle_0 + to_floats(sheet)) : splat(gain_0)) / facing;
    const Vec one = min(end, splat(1)), two = min(end, splat(2));
    body(i,
         Footprints{lands, sheet * pitch + pixel, end, {gain * (one - start), gain * (two - one)}});
  }
}

}  // namespace mpf::MPF_ISA
