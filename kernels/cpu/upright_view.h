// A view with an upright detector, and what it sees of a block.
//
// Space is cut into thin *sheets* that face the detector. The voxel columns in a sheet share one
// magnification along z. Sheets are counted from the source, so a crop does not move them.
#pragma once

#include <cmath>

#include "survey.h"

namespace mpf::MPF_ISA {

// Columns nearer to the source's plane than this many voxels, or behind it, are not seen.
constexpr double kLeastDepth = 0.25;
// A column's sheet is found in whole numbers of this many bits to a sheet. They are exact, so the
// answer does not depend on the block that holds the column.
constexpr int kSheetBits = 22;
constexpr double kSheetUnit = 1 << kSheetBits;

// Positions on the detector count from its edge, in pixels, and rows count upward.
struct UprightView {
  UprightView(const View& view, Index rows) : falling(view.row_step[2] < 0) {
    // How far sharing a magnification may move a voxel along z, at the detector's top or bottom.
    constexpr double kSheetError = 0.3, kThinnest = 0.7, kThickest = 6;
    std::copy_n(view.source, 3, source);
    const double x = view.first_pixel[0] - source[0], y = view.first_pixel[1] - source[1];
    const double pitch = std::hypot(view.col_step[0], view.col_step[1]);
    across[0] = view.col_step[0] / pitch, across[1] = view.col_step[1] / pitch;
    const double distance = y * across[0] - x * across[1], sign = distance < 0 ? -1 : 1;
    ahead[0] = -sign * across[1], ahead[1] = sign * across[0];
    focus_cols = std::abs(distance) / pitch;
    focus_rows = std::abs(distance / view.row_step[2]);
    centre_col = 0.5 - (x * across[0] + y * across[1]) / pitch;
    centre_row = 0.5 - (view.first_pixel[2] - source[2]) / view.row_step[2];
    if (falling) centre_row = rows - centre_row;
    const double reach = std::max(centre_row, rows - centre_row);
    sheet_depth = std::max(kThinnest, std::min(kThickest, 2 * kSheetError * focus_rows / reach));
    // Voxels near the axis have one depth in every view, so the sheets move from view to view.
    // They move slowly, or an FDK's views would no longer cancel each other beside a level face.
    sheet_phase = 2 * std::abs(ahead[0] * ahead[1]);
    for (int k : {0, 1}) sheet_step[k] = int(std::lrint(ahead[k] / sheet_depth * kSheetUnit));
  }

  // How far a sheet's middle is from the source, in sheets.
  double middle(double sheet) const { return sheet + 0.5 + sheet_phase; }
  // The rows to a voxel.
  double stretch(double sheet) const { return focus_rows / (middle(sheet) * sheet_depth); }

  // Whether the rows are stored from the top down.
  bool falling;
  double source[3];
  // Unit vectors (x, y): along a row, and from the source squarely to the detector.
  double across[2], ahead[2];
  // The length of that normal, in columns and in rows, and where it lands.
  double focus_cols, focus_rows, centre_col, centre_row;
  // The first sheet starts `sheet_phase` of its depth from the source. Nothing nearer is seen.
  double sheet_depth, sheet_phase;
  // The sheets to a voxel along x and y, times kSheetUnit.
  std::int32_t sheet_step[2];
};

inline std::vector<UprightView> upright_views(const Scanner& scanner) {
  std::vector<UprightView> views;
  for (Index k = 0; k < scanner.views; ++k) views.emplace_back(scanner.vectors[k], scanner.rows);
  return views;
}

// The sheets that a block fills, and the *patch* of pixels that it can reach.
struct Frame {
  Frame() = default;
  Frame(const Scanner& scanner, const UprightView& view, const Block& block)
      : ray{block.x - view.source[0], block.y - view.source[1]},
        rise(block.z - 0.5 - view.source[2]) {
    count_sheets(view, block);
    find_cols(view, block, scanner.cols);
    const double near = view.stretch(std::max(first_sheet, 0.0));
    const double far = view.stretch(std::max(first_sheet + sheets - 1, 0.0)), top = rise + block.nz;
    row = within(view.centre_row + std::min(rise * near, rise * far), scanner.rows);
    rows = within(view.centre_row + std::max(top * near, top * far) + 1, scanner.rows) - row;
    const double below = -view.centre_row, above = scanner.rows - view.centre_row;
    const int first = within((std::min(below / near, below / far) - rise) / kLanes, kMostLayers);
    const int end = within((std::max(above / near, above / far) - rise) / kLanes + 1, kMostLayers);
    seen = rows > 0 && cols > 0 && end > first ? (1u << end) - (1u << first) : 0;
    if (first_sheet + sheets <= 0) seen = 0;
  }

  // About how many of the detector's columns a voxel of the block covers.
  double pixels_per_voxel(const UprightView& view) const {
    return view.focus_cols / ((first_sheet + 0.5 * sheets) * view.sheet_depth);
  }

  // Where on the patch the bottom face of the block's slice `z` lands.
  double row_at(const UprightView& view, int z, double stretch) const {
    return view.centre_row + (rise + z) * stretch - row;
  }

  // From the source to the block's first column, and to its bottom face.
  double ray[2], rise;
  double first_sheet;
  int sheets;
  // How far the first column lies past the start of the first sheet, times kSheetUnit.
  std::int32_t sheet_origin;
  int row, col, rows, cols;
  // The pixels to a sheet: whole vectors that reach one past the last, for a tap of no weight.
  int pitch;
  // The block's layers that can land on the detector, as bits.
  unsigned seen;

 private:
  void count_sheets(const UprightView& view, const Block& block) {
    // Keeps regular grids and angles away from ties, which rounding would break either way.
    constexpr double kNudge = 517.37;
    const int along_x = view.sheet_step[0] * (block.nx - 1);
    const int along_y = view.sheet_step[1] * (block.ny - 1);
    const double corner = std::floor(ray[0] * view.sheet_step[0] + ray[1] * view.sheet_step[1] +
                                     kNudge - view.sheet_phase * kSheetUnit);
    first_sheet = std::floor((corner + std::min(along_x, 0) + std::min(along_y, 0)) / kSheetUnit);
    sheet_origin = within(corner - first_sheet * kSheetUnit, 1 << 30);
    sheets = ((sheet_origin + std::max(along_x, 0) + std::max(along_y, 0)) >> kSheetBits) + 1;
  }

  void find_cols(const UprightView& view, const Block& block, Index all) {
    double left = HUGE_VAL, right = -HUGE_VAL, nearest = HUGE_VAL, slant = 0;
    for (int corner = 0; corner < 4; ++corner) {
      const double x = ray[0] + corner % 2 * (block.nx - 1);
      const double y = ray[1] + corner / 2 * (block.ny - 1);
      const double depth = x * view.ahead[0] + y * view.ahead[1], inverse = 1 / depth;
      const double tangent = (x * view.across[0] + y * view.across[1]) * inverse;
      left = std::min(left, tangent), right = std::max(right, tangent);
      nearest = std::min(nearest, depth);
      slant = std::max(slant, std::max(std::abs(x), std::abs(y)) * inverse);
    }
    const double half = 0.5 * slant / nearest;
    col = within(view.centre_col + view.focus_cols * (left - half), all);
    cols = within(view.centre_col + view.focus_cols * (right + half) + 1, all) - col;
    if (nearest < kLeastDepth) col = 0, cols = int(all);
    pitch = (cols / kLanes + 1) * kLanes;
  }
};

}  // namespace mpf::MPF_ISA
