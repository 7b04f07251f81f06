// A task is one view, so that its image stays in the cache between the steps.
#include "elementary.h"
#include "rays.h"

namespace mpf::MPF_ISA {
namespace {

// Call `body(index, lanes)` for `count` values. Whole vectors have a copy of it to themselves.
template <class Body>
MPF_INLINE void each_vector(Index count, Body body) {
  Index at = 0;
  for (; at + kLanes <= count; at += kLanes) body(at, kLanes);
  if (at < count) body(at, int(count - at));
}

// One view with a border as wide as the blur reaches, and its separable blur.
class Image {
 public:
  Image(Index rows, Index cols)
      : rows_(rows),
        cols_(cols),
        pitch_(round_up(cols, kLanes) + 2 * kLanes),
        values_((rows + 2 * kTapReach) * pitch_ + kLanes),
        line_(pitch_ + 2 * kLanes) {}

  float* row(Index r) const { return &values_[(r + kTapReach) * pitch_ + kLanes]; }

  void repeat_edges() const {
    for (Index r = 0; r < rows_; ++r) {
      std::fill_n(row(r) - kTapReach, kTapReach, row(r)[0]);
      std::fill_n(row(r) + cols_, kTapReach, row(r)[cols_ - 1]);
    }
    for (Index k = 1; k <= kTapReach; ++k) {
      std::copy_n(row(0) - kLanes, pitch_, row(-k) - kLanes);
      std::copy_n(row(rows_ - 1) - kLanes, pitch_, row(rows_ - 1 + k) - kLanes);
    }
  }

  // Correlate with `taps` (`way` 1) or convolve (-1), and call `use(index, lanes, values)`.
  template <class Use>
  void blur(const float* taps, int way, Use use) const {
    float* const line = &line_[kLanes];
    const Index cols = cols_, pitch = pitch_;
    Vec down[kTaps], along[kTaps];
    for (int k = 0; k < kTaps; ++k) {
      const int tap = kTapReach + way * (k - kTapReach);
      down[k] = splat(taps[tap]), along[k] = splat(taps[kTaps + tap]);
    }
    for (Index r = 0; r < rows_; ++r) {
      const float* const middle = row(r);
      for (Index c = -kLanes; c < pitch - kLanes; c += kLanes) {
        store(line + c, weighted(down, middle + c, pitch));
      }
      each_vector(cols, [&](Index c, int lanes) MPF_INLINED {
        use(r * cols + c, lanes, weighted(along, line + c, 1));
      });
    }
  }

 private:
  static MPF_INLINE Vec weighted(const Vec* taps, const float* middle, Index stride) {
    Vec total{};
    MPF_UNROLL
    for (int k = 0; k < kTaps; ++k) total += taps[k] * load(middle + (k - kTapReach) * stride);
    return total;
  }

  Index rows_, cols_, pitch_;
  Buffer<float> values_, line_;
};

MPF_INLINE Vec read(const float* from, int lanes) {
  return lanes == kLanes ? load(from) : load_first(from, lanes);
}

// Call `body(image, view, first ray)` for each view.
template <class Body>
void each_view(Shape shape, Body body) {
  parallel(shape[0], [&](Tasks& tasks) {
    const Image image(shape[1], shape[2]);
    for (Index view; tasks.next(view);) body(image, view, view * shape[1] * shape[2]);
  });
}

// Fill the image with `make(index, lanes)`, and with zeros past the end of each row.
template <class Make>
void fill(const Image& image, Shape shape, Make make) {
  for (Index r = 0; r < shape[1]; ++r) {
    float* const row = image.row(r);
    const Index first = r * shape[2];
    each_vector(shape[2],
                [=](Index c, int lanes) MPF_INLINED { store(row + c, make(first + c, lanes)); });
  }
}

}  // namespace

void remove_row_gains(const RowGains& p) {
  const Index rows = p.shape[1], cols = p.shape[2];
  parallel_for(p.shape[0], [&](Index view) {
    for (Index row = view * rows; row < (view + 1) * rows; ++row) {
      if (!(p.open_rows[row] > 0)) continue;
      float* values = p.values + row * cols;
      const float* roots = p.root_weights + row * cols;
      Vec along{}, norm{};
      each_vector(cols, [&](Index c, int lanes) MPF_INLINED {
        const Vec root = read(roots + c, lanes);
        along += root * read(values + c, lanes), norm += root * root;
      });
      const float gain = sum(along) / (sum(norm) + 1e-20f);
      each_vector(cols, [=](Index c, int lanes) MPF_INLINED {
        store_first(values + c, read(values + c, lanes) - gain * read(roots + c, lanes), lanes);
      });
    }
  });
}

void ray_residuals(const RayResiduals& p) {
  const float *share = p.spectrum, *of_low = share + p.energies, *of_high = of_low + p.energies;
  const float softness = 1 / (p.outlier * p.outlier), floor = p.floor;
  const Index energies = p.energies;
  each_view(p.shape, [=](const Image& image, Index view, Index first) {
    float *low = p.low + first, *high = p.high + first;
    fill(image, p.shape, [=](Index at, int lanes) MPF_INLINED {
      const Vec a = read(low + at, lanes), b = read(high + at, lanes);
      Vec passed{}, by_low{}, by_high{};
      for (Index e = 0; e < energies; ++e) {
        const Vec part = share[e] * exp_minus(of_low[e] * a + of_high[e] * b);
        passed += part, by_low += of_low[e] * part, by_high += of_high[e] * part;
      }
      store_first(low + at, by_low, lanes);
      store_first(high + at, by_high, lanes);
      return passed;
    });
    image.repeat_edges();
    const float *target = p.target + first, *roots = p.root_weights + first;
    float *residual = p.residual + first, *gain = p.gain + first;
    // Each chain of divisions and roots is a loop of its own, so that several vectors overlap.
    image.blur(p.taps + view * 2 * kTaps, 1, [=](Index at, int lanes, Vec passed) MPF_INLINED {
      store_first(gain + at, max(passed, Vec{}) + floor, lanes);
    });
    const Index rays = p.shape[1] * p.shape[2];
    each_vector(rays, [=](Index at, int lanes) MPF_INLINED {
      const Vec model = max(read(gain + at, lanes), splat(1e-20f)), root = read(roots + at, lanes);
      const Vec measured = max(read(target + at, lanes), splat(1e-20f));
      store_first(residual + at, root * log(model / measured), lanes);
      store_first(gain + at, root / model, lanes);
    });
    each_vector(rays, [=](Index at, int lanes) MPF_INLINED {
      const Vec miss = read(residual + at, lanes);
      const Vec damping = 1 / sqrt(sqrt(1 + softness * miss * miss));
      store_first(residual + at, miss * damping, lanes);
      store_first(gain + at, read(gain + at, lanes) * damping, lanes);
    });
  });
}

void ray_gradients(const RayGradients& p) {
  each_view(p.shape, [&](const Image& image, Index view, Index first) {
    const float *filtered = p.filtered + first, *gain = p.gain + first;
    float *low = p.low + first, *high = p.high + first;
    fill(image, p.shape, [=](Index at, int lanes) MPF_INLINED {
      return -read(filtered + at, lanes) * read(gain + at, lanes);
    });
    image.blur(p.taps + view * 2 * kTaps, -1, [=](Index at, int lanes, Vec pull) MPF_INLINED {
      store_first(low + at, pull * read(low + at, lanes), lanes);
      store_first(high + at, pull * read(high + at, lanes), lanes);
    });
  });
}

}  // namespace mpf::MPF_ISA
