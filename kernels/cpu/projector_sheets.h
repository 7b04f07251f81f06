// A block as one view sees it: thin sheets of voxel columns, each at one depth from the source.
//
// The columns of a sheet share their magnification along z. So a sheet is stretched along z once,
// and each of its columns only trades whole vectors with two or three columns of the panel.
#pragma once

#include <cmath>

#include "projector_block.h"

namespace mpf::MPF_ISA {

constexpr int kMostThickness = 4;
constexpr int kSheetCapacity = round_up(kMostThickness * (kMostSide + 1), kLanes) + kLanes;

// The pixels that a block can reach. Positions on it count from its corner, in pixels.
struct Patch {
  Index row, col;
  int rows, cols;
};

struct Sheet {
  // The row position of the block's bottom face, and the rows to a voxel.
  double bottom, stretch;
  int count;
  // Column i starts at `column[i]` in the block. It gives `weights[t * kSheetCapacity + i]` to
  // column `first[i] + t` of the patch for each t below `taps`, and all of it to [begin, end).
  int taps, begin, end;
  alignas(64) std::int32_t column[kSheetCapacity], first[kSheetCapacity];
  float* weights;
};

class Sheets {
 public:
  Sheets(const Scanner& scanner, const Block& block) : scanner_(scanner), block_(block) {}

  // False if the block misses the panel in this view.
  bool aim(Index view) {
    cos_ = std::cos(scanner_.angles_rad[view]);
    sin_ = std::sin(scanner_.angles_rad[view]);
    ray_x_ = scanner_.x0 + block_.box.x - scanner_.source_object * sin_;
    ray_y_ = scanner_.y0 + block_.box.y + scanner_.source_object * cos_;
    slice();
    frame();
    return patch.rows > 0 && patch.cols > 0;
  }

  // Call `body(sheet)` for each. With `per_row`, the weights are divided by the stretch.
  template <class Body>
  MPF_INLINE void each(bool per_row, Body body) {
    for (int number = first_sheet_; number <= last_sheet_; ++number) {
      if (!collect(number)) continue;
      sheet_.stretch = stretch(number);
      sheet_.bottom = row_at(0, sheet_.stretch) - patch.row;
      weigh(per_row ? 1 / sheet_.stretch : 1);
      if (sheet_.end > sheet_.begin) body(sheet_);
    }
  }

  Patch patch{};

 private:
  // A column's place in the block, packed as y << kBits | x.
  static constexpr int kBits = 8;
  // Keeps regular grids and angles away from ties, which rounding would break either way.
  static constexpr double kNudge = 1.234e-4;

  // A sheet is a digital line across the block, `thickness_` columns deep along the axis nearest to
  // the central ray. Sheets are fixed in space, so a crop of the grid does not move them.
  void slice() {
    const Box& box = block_.box;
    deep_y_ = std::abs(cos_) + kNudge > std::abs(sin_);
    depth_step_ = deep_y_ ? cos_ : -sin_;
    const double slope = (deep_y_ ? -sin_ : cos_) / depth_step_;
    const double deep = deep_y_ ? scanner_.y0 + box.y : scanner_.x0 + box.x;
    const double across = deep_y_ ? scanner_.x0 + box.x : scanner_.y0 + box.y;
    thickness_ = int(std::clamp<double>(scanner_.sheet_depth / std::abs(depth_step_) + kNudge, 1,
                                        kMostThickness));
    lines_ = deep_y_ ? box.nx : box.ny;
    const double whole = std::floor(deep + 0.25 + kNudge);
    const double start =
        thickness_ * std::floor((whole + slope * across) / thickness_ - kMostSide - 1);
    middle_ = start + (thickness_ - 1) / 2.0 + deep - whole;
    const Runs& runs = this->runs();
    int low = INT32_MAX, high = 0;
    for (int line = 0; line < lines_; ++line) {
      shifts_[line] = int(whole - start + slope * (across + line) + 0.5 + kNudge);
      if (runs.begin[line] >= runs.end[line]) continue;
      low = std::min(low, shifts_[line] + runs.begin[line]);
      high = std::max(high, shifts_[line] + runs.end[line] - 1);
    }
    first_sheet_ = low / thickness_;
    last_sheet_ = high / thickness_;
  }

  void frame() {
    const Box& box = block_.box;
    double left = HUGE_VAL, right = -HUGE_VAL, nearest = HUGE_VAL, slant = 0;
    for (int corner = 0; corner < 4; ++corner) {
      const double x = ray_x_ + corner % 2 * (box.nx - 1), y = ray_y_ + corner / 2 * (box.ny - 1);
      const double depth = std::max(y * cos_ - x * sin_, kLeastDepth);
      const double tangent = (x * cos_ + y * sin_) / depth;
      left = std::min(left, tangent);
      right = std::max(right, tangent);
      nearest = std::min(nearest, depth);
      slant = std::max(slant, std::max(std::abs(x), std::abs(y)) / depth);
    }
    const double half = 0.5 * slant / nearest, focus = scanner_.source_detector_px;
    const double near = stretch(first_sheet_), far = stretch(last_sheet_);
    cover(scanner_.centre_col + 0.5 + focus * (left - half),
          scanner_.centre_col + 0.5 + focus * (right + half), scanner_.cols, patch.col, patch.cols);
    cover(std::min(row_at(0, near), row_at(0, far)),
          std::max(row_at(box.nz, near), row_at(box.nz, far)), scanner_.rows, patch.row,
          patch.rows);
  }

  static void cover(double low, double high, Index size, Index& start, int& length) {
    start = Index(std::clamp<double>(low, 0, size));
    length = int(Index(std::clamp<double>(high + 1, 0, size)) - start);
  }

  const Runs& runs() const { return deep_y_ ? block_.along_y : block_.along_x; }

  double stretch(int number) const {
    const double depth = scanner_.source_object + depth_step_ * (middle_ + number * thickness_);
    return scanner_.source_detector_px / std::max(depth, kLeastDepth);
  }

  // Where on the panel the bottom face of the block's slice `z` lands.
  double row_at(int z, double stretch) const {
    return scanner_.centre_row + 0.5 + (scanner_.z0 + block_.box.z + z - 0.5) * stretch;
  }

  // List the sheet's columns with no branch: write the most that a line can give, and keep some.
  MPF_INLINE bool collect(int number) {
    typedef std::int32_t Places __attribute__((vector_size(4 * kMostThickness), aligned(4)));
    const Runs& runs = this->runs();
    const int deep_bits = deep_y_ ? kBits : 0, lines = lines_;
    alignas(64) std::int32_t starts[kPaddedSide], counts[kPaddedSide];
    for (int line = 0; line < lines; line += kLanes) {
      const Ints from = number * thickness_ - load(shifts_ + line);
      const Ints begin = max(from, load(runs.begin + line));
      const Ints end = min(from + thickness_, load(runs.end + line));
      store(starts + line, begin << deep_bits | (lane_numbers() + line) << (kBits - deep_bits));
      store(counts + line, max(end - begin, Ints{}));
    }
    const Places steps = Places{0, 1, 2, 3} << deep_bits;
    std::int32_t* next = sheet_.column;
    _Pragma("GCC unroll 4") for (int line = 0; line < lines; ++line) {
      *reinterpret_cast<Places*>(next) = starts[line] + steps;
      next += counts[line];
    }
    sheet_.count = int(next - sheet_.column);
    // Copies of a real column fill the last vector.
    store(next, Ints{} + sheet_.column[0]);
    return sheet_.count > 0;
  }

  // A column's footprint is the shadow of its cross-section that faces the source most squarely.
  MPF_INLINE void weigh(double scale) {
    const float cos = cos_, sin = sin_, ray_x = ray_x_, ray_y = ray_y_;
    const float depth0 = ray_y_ * cos_ - ray_x_ * sin_, side0 = ray_x_ * cos_ + ray_y_ * sin_;
    const float focus = scanner_.source_detector_px, cols = patch.cols;
    const float centre = scanner_.centre_col + 0.5 - patch.col;
    const float gain = scale * scanner_.voxel_mm * scanner_.source_detector_px;
    const int count = sheet_.count, pitch = block_.pitch, height = block_.height;
    alignas(64) float lefts[kSheetCapacity], rights[kSheetCapacity], gains[kSheetCapacity];
    Vec leftmost = splat(cols), rightmost{}, widest{};
    for (int i = 0; i < count; i += kLanes) {
      const Ints place = load(sheet_.column + i);
      const Ints ix = place & ((1 << kBits) - 1), iy = place >> kBits;
      const Vec x = to_floats(ix), y = to_floats(iy);
      const Vec inverse = 1.0f / max(depth0 + y * cos - x * sin, splat(kLeastDepth));
      const Vec facing = max(abs(ray_x + x), abs(ray_y + y));
      const Vec zoom = focus * inverse, middle = centre + (side0 + x * cos + y * sin) * zoom;
      const Vec half = 0.5f * facing * inverse * zoom;
      const Vec left = clamp(middle - half, 0, cols), right = clamp(middle + half, 0, cols);
      const Ints first = truncate(left);
      const Vec reach = right - to_floats(first);
      store(sheet_.column + i, (iy * pitch + ix) * height);
      store(sheet_.first + i, first);
      store(lefts + i, left - to_floats(first));
      store(rights + i, reach);
      store(gains + i, gain / facing);
      leftmost = min(leftmost, left);
      rightmost = max(rightmost, right);
      widest = max(widest, reach);
    }
    // Fewer vectors straddle a cache line if they start at a multiple of four.
    sheet_.begin = int(-largest(-leftmost)) / 4 * 4;
    sheet_.end = int(std::ceil(largest(rightmost)));
    const int taps = sheet_.taps = std::max(2, int(std::ceil(largest(widest))));
    float* weights = sheet_.weights = weights_.reserve(Index(taps) * kSheetCapacity);
    for (int i = 0; i < count; i += kLanes) {
      Vec from = load(lefts + i);
      const Vec right = load(rights + i), gain = load(gains + i);
      for (int tap = 0; tap < taps; ++tap) {
        const Vec to = min(right, splat(tap + 1));
        store(weights + tap * kSheetCapacity + i, gain * (to - from));
        from = to;
      }
    }
  }

  static constexpr double kLeastDepth = 0.25;

  const Scanner& scanner_;
  const Block& block_;
  double cos_ = 0, sin_ = 0;
  // From the source to the block's first column.
  double ray_x_ = 0, ray_y_ = 0;
  bool deep_y_ = false;
  // Column `at` of line `line` lies in sheet (at + shifts_[line]) / thickness_.
  int thickness_ = 1, lines_ = 0, first_sheet_ = 0, last_sheet_ = 0;
  std::int32_t shifts_[kPaddedSide] = {};
  double depth_step_ = 0, middle_ = 0;
  Sheet sheet_{};
  Scratch weights_;
};

}  // namespace mpf::MPF_ISA
