// A task is one view, so that its image stays in the cache between the steps.
#include "elementary.h"
#include "rays.h"

namespace mpf::MPF_ISA {
namespace {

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
    float* line = &line_[kLanes];
    for (Index r = 0; r < rows_; ++r) {
      for (Index c = -kLanes; c < pitch_ - kLanes; c += kLanes) {
        store(line + c, weighted(taps, row(r) + c, way * pitch_));
      }
      for (Index c = 0; c < cols_; c += kLanes) {
        use(r * cols_ + c, lanes_between(c, cols_), weighted(taps + kTaps, line + c, way));
      }
    }
  }

 private:
  static MPF_INLINE Vec weighted(const float* taps, const float* middle, Index stride) {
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
    for (Index c = 0; c < shape[2]; c += kLanes) {
      store(image.row(r) + c, make(r * shape[2] + c, lanes_between(c, shape[2])));
    }
  }
}

}  // namespace

void ray_residuals(const RayResiduals& p) {
  const float *share = p.spectrum, *of_low = share + p.energies, *of_high = of_low + p.energies;
  const float softness = 1 / (p.outlier * p.outlier), floor = p.floor;
  each_view(p.shape, [&](const Image& image, Index view, Index first) {
    float *low = p.low + first, *high = p.high + first;
    fill(image, p.shape, [&](Index at, int lanes) {
      const Vec a = read(low + at, lanes), b = read(high + at, lanes);
      Vec passed{}, by_low{}, by_high{};
      for (Index e = 0; e < p.energies; ++e) {
        const Vec part = share[e] * exp_minus(of_low[e] * a + of_high[e] * b);
        passed += part, by_low += of_low[e] * part, by_high += of_high[e] * part;
      }
      store_first(low + at, by_low, lanes);
      store_first(high + at, by_high, lanes);
      return passed;
    });
    image.repeat_edges();
    image.blur(p.taps + view * 2 * kTaps, 1, [&](Index at, int lanes, Vec passed) {
      at += first;
      const Vec model = max(passed, Vec{}) + floor, root = read(p.root_weights + at, lanes);
      const Vec miss = root * log(model / max(read(p.target + at, lanes), splat(1e-20f)));
      const Vec damping = 1 / sqrt(sqrt(1 + softness * miss * miss));
      store_first(p.residual + at, miss * damping, lanes);
      store_first(p.gain + at, root * damping / model, lanes);
    });
  });
}

void ray_gradients(const RayGradients& p) {
  each_view(p.shape, [&](const Image& image, Index view, Index first) {
    fill(image, p.shape, [&](Index at, int lanes) {
      return -read(p.filtered + first + at, lanes) * read(p.gain + first + at, lanes);
    });
    image.blur(p.taps + view * 2 * kTaps, -1, [&](Index at, int lanes, Vec pull) {
      for (float* slopes : {p.low + first + at, p.high + first + at}) {
        store_first(slopes, pull * read(slopes, lanes), lanes);
      }
    });
  });
}

}  // namespace mpf::MPF_ISA
