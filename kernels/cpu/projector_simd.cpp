// Between a sheet and the panel lies a *strip*: the panel's columns at the volume's spacing along
// z, with z contiguous. Across columns, vectors run along z. Along z they run across columns, and
// an overlap is the difference of two samples of a running sum. Neither step needs a gather.
#include "projector.h"
#include "projector_sheets.h"

namespace mpf::MPF_ISA {
namespace {

constexpr int kLineFloats = 16;
// How early a column is called up from the second-level cache.
constexpr Index kColumnsAhead = 6;

// For each pixel, a ray's length over its depth. Rows are padded for whole vectors.
class Obliquity {
 public:
  explicit Obliquity(const Scanner& scanner)
      : cols_(scanner.cols), values_(scanner.rows * cols_ + kLanes) {
    const float unit = 1 / scanner.source_detector_px, centre = scanner.centre_col;
    for (Index row = 0; row < scanner.rows; ++row) {
      const float v = (row - scanner.centre_row) * unit;
      for (int col = 0; col < int(cols_); ++col) {
        const float u = (col - centre) * unit;
        values_[row * cols_ + col] = std::sqrt(1 + u * u + v * v);
      }
    }
  }
  const float* data() const { return values_.data(); }

 private:
  Index cols_;
  Buffer<float> values_;
};

template <int Vectors, int Taps, bool Forward>
void trade(const Sheet& sheet, int tap, float* columns, float* strip) {
  constexpr int height = Vectors * kLanes;
  const float* weights = sheet.weights + tap * kSheetCapacity;
  const Index count = sheet.count, start = tap - sheet.begin;
  for (Index i = 0; i < count; ++i) {
    float* column = columns + sheet.column[i];
    float* pixels = strip + (sheet.first[i] + start) * height;
    const float* soon = columns + sheet.column[std::min(i + kColumnsAhead, count - 1)];
    for (int z = 0; z < height; z += kLineFloats) __builtin_prefetch(soon + z);
    Vec weight[Taps];
    for (int t = 0; t < Taps; ++t) weight[t] = splat(weights[t * kSheetCapacity + i]);
    MPF_UNROLL
    for (int z = 0; z < height; z += kLanes) {
      Vec voxels = load(column + z);
      MPF_UNROLL
      for (int t = 0; t < Taps; ++t) {
        float* at = pixels + t * height + z;
        if constexpr (Forward) {
          store(at, load(at) + weight[t] * voxels);
        } else {
          voxels += weight[t] * load(at);
        }
      }
      if constexpr (!Forward) store(column + z, voxels);
    }
  }
}

// Add the sheet's columns to the strip, or the strip to them.
template <bool Forward, int Vectors = kMostHeight / kLanes>
void trade_all(const Sheet& sheet, const Block& block, float* strip) {
  if constexpr (Vectors > 1) {
    if (block.height < Vectors * kLanes)
      return trade_all<Forward, Vectors - 1>(sheet, block, strip);
  }
  int tap = 0;
  if (sheet.taps % 2) trade<Vectors, 3, Forward>(sheet, 0, block.columns(), strip), tap = 3;
  for (; tap < sheet.taps; tap += 2) trade<Vectors, 2, Forward>(sheet, tap, block.columns(), strip);
}

// Evenly spaced places at which to read a running sum, clamped to its ends.
class Samples {
 public:
  // The sum has `length` + 2 entries, `pitch` apart. The last only has to be finite.
  void place(double start, double step, int count, int length, int pitch) {
    const Index padded = round_up(count, kLanes);
    if (padded > capacity_) {
      capacity_ = 2 * padded;
      offsets_ = Buffer<std::int32_t>(capacity_);
      fractions_ = Buffer<float>(capacity_);
    }
    for (int i = 0; i < count; i += kLanes) {
      const Vec at = clamp(float(start) + float(step) * to_floats(lane_numbers() + i), 0, length);
      const Ints whole = truncate(at);
      store(offsets_.data() + i, whole * pitch);
      store(fractions_.data() + i, at - to_floats(whole));
    }
  }
  const std::int32_t* offsets() const { return offsets_.data(); }
  const float* fractions() const { return fractions_.data(); }

 private:
  Index capacity_ = 0;
  Buffer<std::int32_t> offsets_{0};
  Buffer<float> fractions_{0};
};

MPF_INLINE Vec between(const float* low, const float* high, float fraction) {
  const Vec from = load(low);
  return from + fraction * (load(high) - from);
}

// One thread's work on one block at a time.
class Worker {
 public:
  Worker(const Scanner& scanner, const Obliquity& obliquity)
      : block(scanner), scanner_(scanner), obliquity_(obliquity), sheets_(scanner, block) {}

  void forward(Index view, float* projections) {
    if (!aim(view, projections)) return;
    const Patch& patch = sheets_.patch;
    std::fill_n(pixels_, Index(patch.rows) * pitch_, 0.0f);
    sheets_.each(false, [&](const Sheet& sheet) {
      fetch_ahead();
      float* strip = strip_for(sheet);
      trade_all<true>(sheet, block, strip);
      strip_to_patch(sheet, strip);
    });
    float* image = projections + view * scanner_.rows * scanner_.cols;
    each_vector([&](Index at, const float* pixels, int count) {
      const Vec lengths = load(pixels) * load(obliquity_.data() + at);
      store_first(image + at, load_first(image + at, count) + lengths, count);
    });
  }

  void back(Index view, const float* projections) {
    if (!aim(view, projections)) return;
    const float* image = projections + view * scanner_.rows * scanner_.cols;
    const int pitch = pitch_;
    std::fill_n(pixels_, pitch, 0.0f);
    each_vector([&](Index at, float* sums, int count) {
      store(sums + pitch,
            load(sums) + load_first(image + at, count) * load(obliquity_.data() + at));
    });
    std::fill_n(pixels_ + Index(sheets_.patch.rows + 1) * pitch, pitch, 0.0f);
    sheets_.each(true, [&](const Sheet& sheet) {
      fetch_ahead();
      float* strip = strip_for(sheet);
      patch_to_strip(sheet, strip);
      trade_all<false>(sheet, block, strip);
    });
  }

  Block block;

 private:
  bool aim(Index view, const float* projections) {
    if (!sheets_.aim(view)) return false;
    pitch_ = int(round_up(sheets_.patch.cols, kLanes) + kLanes);
    pixels_ = patch_.reserve(Index(sheets_.patch.rows + 2) * pitch_);
    const Patch& patch = sheets_.patch;
    ahead_ = projections +
             (std::min(view + 1, scanner_.views - 1) * scanner_.rows + patch.row) * scanner_.cols +
             patch.col;
    rows_fetched_ = 0;
    return true;
  }

  // The next view's patch lies about where this one does. Its rows are too short for the processor
  // to foresee, so a few are asked for with each sheet.
  MPF_INLINE void fetch_ahead() {
    constexpr int kRows = 4;
    const int cols = sheets_.patch.cols, end = std::min(rows_fetched_ + kRows, sheets_.patch.rows);
    for (; rows_fetched_ < end; ++rows_fetched_) {
      const float* row = ahead_ + rows_fetched_ * scanner_.cols;
      for (int col = 0; col < cols; col += kLineFloats) prefetch(row + col, 0);
      prefetch(row + cols, 0);
    }
  }

  // Call `body(offset in the view, pointer into the patch, lanes)`, row by row.
  template <class Body>
  MPF_INLINE void each_vector(Body body) {
    const Patch patch = sheets_.patch;
    for (Index row = 0; row < patch.rows; ++row) {
      const Index at = (patch.row + row) * scanner_.cols + patch.col;
      float* pixels = pixels_ + row * pitch_;
      int col = 0;
      for (; col + kLanes <= patch.cols; col += kLanes) body(at + col, pixels + col, kLanes);
      if (col < patch.cols) body(at + col, pixels + col, patch.cols - col);
    }
  }

  // Taps of no weight may reach past the sheet's end.
  float* strip_for(const Sheet& sheet) {
    return strip_.reserve(Index(sheet.end - sheet.begin + sheet.taps + kLanes) * block.height);
  }

  void patch_to_strip(const Sheet& sheet, float* strip) {
    const Index height = block.height;
    samples_.place(sheet.bottom, sheet.stretch, height + 1, sheets_.patch.rows, pitch_);
    const std::int32_t* offsets = samples_.offsets();
    const float* fractions = samples_.fractions();
    for (int col = sheet.begin; col < sheet.end; col += kLanes, strip += kLanes * height) {
      const float *low = pixels_ + col, *high = low + pitch_;
      Vec below = between(low + offsets[0], high + offsets[0], fractions[0]);
      for (Index z = 0; z < height; z += kLanes) {
        Vec square[kLanes];
        MPF_UNROLL
        for (int k = 0; k < kLanes; ++k) {
          const Index offset = offsets[z + k + 1];
          const Vec above = between(low + offset, high + offset, fractions[z + k + 1]);
          square[k] = above - below;
          below = above;
        }
        transpose(square);
        MPF_UNROLL
        for (int k = 0; k < kLanes; ++k) store(strip + k * height + z, square[k]);
      }
    }
  }

  // Leaves the strip zero.
  void strip_to_patch(const Sheet& sheet, float* strip) {
    const Index height = block.height, pitch = pitch_;
    const double top = sheet.bottom + block.box.nz * sheet.stretch;
    const int first = int(std::clamp<double>(sheet.bottom, 0, sheets_.patch.rows));
    const int rows = int(std::clamp<double>(top + 1, 0, sheets_.patch.rows)) - first;
    samples_.place((first - sheet.bottom) / sheet.stretch, 1 / sheet.stretch, rows + 1, height,
                   kLanes);
    const std::int32_t* offsets = samples_.offsets();
    const float* fractions = samples_.fractions();
    float* const sums = sums_;
    for (int col = sheet.begin; col < sheet.end; col += kLanes, strip += kLanes * height) {
      Vec total{};
      for (Index z = 0; z < height; z += kLanes) {
        Vec square[kLanes];
        MPF_UNROLL
        for (int k = 0; k < kLanes; ++k) {
          square[k] = load(strip + k * height + z);
          store(strip + k * height + z, Vec{});
        }
        transpose(square);
        MPF_UNROLL
        for (int k = 0; k < kLanes; ++k) store(sums + (z + k + 1) * kLanes, total += square[k]);
      }
      float* pixels = pixels_ + first * pitch + col;
      Vec below = between(sums + offsets[0], sums + offsets[0] + kLanes, fractions[0]);
      _Pragma("GCC unroll 4") for (Index row = 1; row <= rows; ++row, pixels += pitch) {
        const float* at = sums + offsets[row];
        const Vec above = between(at, at + kLanes, fractions[row]);
        store(pixels, load(pixels) + (above - below));
        below = above;
      }
    }
  }

  const Scanner& scanner_;
  const Obliquity& obliquity_;
  Sheets sheets_;
  Samples samples_;
  Scratch patch_, strip_;
  float* pixels_ = nullptr;
  const float* ahead_ = nullptr;
  int pitch_ = 0, rows_fetched_ = 0;
  alignas(64) float sums_[(kMostHeight + 2) * kLanes] = {};
};

}  // namespace

// A task owns some views. A pixel sums the blocks in one order, however the views are shared out.
void project_forward(const Scanner& scanner, const float* volume, float* projections) {
  constexpr Index kMostViews = 64, kBlocksPerRound = 64;
  const Obliquity obliquity(scanner);
  const auto boxes = boxes_of(scanner);
  const Index threads = thread_count();
  const Index wanted = round_up(ceil_div(scanner.views, kMostViews), threads);
  const Index groups = std::min(scanner.views, wanted), count = boxes.size();
  // Rounds keep the tasks short, so that an interrupt is noticed.
  for (Index start = 0; start < count; start += kBlocksPerRound) {
    parallel(groups, [&](Tasks& tasks) {
      Worker worker(scanner, obliquity);
      for (Index group; tasks.next(group);) {
        for (Index box = start; box < std::min(count, start + kBlocksPerRound); ++box) {
          if (!worker.block.survey(boxes[box], volume)) continue;
          worker.block.read(volume);
          const Index end = (group + 1) * scanner.views / groups;
          for (Index view = group * scanner.views / groups; view < end; ++view) {
            worker.forward(view, projections);
          }
        }
      }
    });
  }
}

// A task owns a block. A small volume has too few, so groups of views fill volumes of their own.
void project_back(const Scanner& scanner, const float* projections, float* volume) {
  constexpr Index kEnoughTasks = 8, kLeastViews = 32;
  const Obliquity obliquity(scanner);
  const auto boxes = boxes_of(scanner);
  const Index count = boxes.size(), size = scanner.nz * scanner.ny * scanner.nx;
  const Index groups =
      std::max<Index>(1, std::min(kEnoughTasks / count, scanner.views / kLeastViews));
  const Buffer<float> parts((groups - 1) * size);
  parallel(groups * count, [&](Tasks& tasks) {
    Worker worker(scanner, obliquity);
    for (Index task; tasks.next(task);) {
      if (!worker.block.survey(boxes[task / groups], scanner.support)) continue;
      worker.block.clear();
      const Index group = task % groups, end = (group + 1) * scanner.views / groups;
      for (Index view = group * scanner.views / groups; view < end; ++view) {
        worker.back(view, projections);
      }
      worker.block.add_to(group ? &parts[(group - 1) * size] : volume);
    }
  });
  for (Index group = 1; group < groups; ++group) {
    for (Index at = 0; at < size; ++at) volume[at] += parts[(group - 1) * size + at];
  }
}

}  // namespace mpf::MPF_ISA
