// Memory binds these loops, so they are left to the compiler to vectorise.
#include <vector>

#include "solver.h"

namespace mpf::MPF_ISA {
namespace {

constexpr Index kRun = 1 << 15;

// Add up what `body(begin, end)` returns for each run, in an order that no thread count changes.
template <class Body>
Sums sum_runs(Index count, Body body) {
  std::vector<Sums> parts(ceil_div(count, kRun));
  parallel_runs(count, kRun,
                [&](Index begin, Index end) { parts[begin / kRun] = body(begin, end); });
  Sums total{};
  for (const Sums& part : parts) total.first += part.first, total.second += part.second;
  return total;
}

// Short enough that the second pass over the agents finds them in the first-level cache.
constexpr Index kPiece = 512;

void mann_piece(const Consensus& c, Index start, Index count, Sums& sums) {
  float shares[kPiece], z[kPiece] = {}, spread[kPiece] = {};
  float* estimate = c.estimate + start;
  const float scale = 1 / (1 + c.beta), step = 2 * c.rho;
  const auto each_agent = [&](auto body) {
    for (Index k = 0, at = start; k <= c.poses; ++k, at += c.voxels) {
      if (k < c.poses && c.weights) {
        for (Index i = 0; i < count; ++i) shares[i] = scale * c.weights[at + i];
      } else {
        std::fill_n(shares, count, k < c.poses ? scale / c.poses : scale * c.beta);
      }
      body(c.inputs + at, c.outputs + at);
    }
  };
  std::fill_n(estimate, count, 0.0f);
  each_agent([&](const float* w, const float* x) {
#pragma omp simd
    for (Index i = 0; i < count; ++i) {
      estimate[i] += shares[i] * x[i];
      z[i] += shares[i] * (2 * x[i] - w[i]);
    }
  });
  each_agent([&](float* w, const float* x) {
#pragma omp simd
    for (Index i = 0; i < count; ++i) {
      const float miss = z[i] - x[i];
      w[i] += step * miss;
      spread[i] += shares[i] * miss * miss;
    }
  });
  double gap = 0, size = 0;
#pragma omp simd reduction(+ : gap, size)
  for (Index i = 0; i < count; ++i) {
    gap += spread[i];
    size += double(estimate[i]) * estimate[i];
  }
  sums.first += gap, sums.second += size;
}

}  // namespace

Sums mann_update(const Consensus& consensus) {
  return sum_runs(consensus.voxels, [&](Index begin, Index end) {
    Sums sums{};
    for (; begin < end; begin += kPiece)
      mann_piece(consensus, begin, std::min(kPiece, end - begin), sums);
    return sums;
  });
}

double cg_direction(Index voxels, float* direction, const float* preconditioned,
                    const float* gradient, double previous) {
  const Sums sums = sum_runs(voxels, [=](Index begin, Index end) {
    double product = 0;
#pragma omp simd reduction(+ : product)
    for (Index i = begin; i < end; ++i) product += double(preconditioned[i]) * gradient[i];
    return Sums{product, 0};
  });
  parallel_runs(voxels, kRun, [=](Index begin, Index end) {
    if (previous == 0) {
      std::copy(preconditioned + begin, preconditioned + end, direction + begin);
      return;
    }
    const float kept = sums.first / previous;
    for (Index i = begin; i < end; ++i) direction[i] = preconditioned[i] + kept * direction[i];
  });
  return sums.first;
}

void cg_step(const Line& line) {
  float *x = line.x, *residual = line.residual, *projected = line.projected;
  const float *direction = line.direction, *target = line.target, *weights = line.weights;
  const Sums data = sum_runs(line.rays, [=](Index begin, Index end) {
    double slope = 0, curvature = 0;
#pragma omp simd reduction(+ : slope, curvature)
    for (Index i = begin; i < end; ++i) {
      const double weighted = weights[i] * projected[i];
      slope += weighted * residual[i];
      curvature += weighted * projected[i];
    }
    return Sums{slope, curvature};
  });
  const Sums prior = sum_runs(line.voxels, [=](Index begin, Index end) {
    double slope = 0, curvature = 0;
#pragma omp simd reduction(+ : slope, curvature)
    for (Index i = begin; i < end; ++i) {
      const double along = direction[i];
      slope += along * (target[i] - x[i]);
      curvature += along * along;
    }
    return Sums{slope, curvature};
  });
  const double curvature = data.second + line.precision * prior.second;
  const float step = curvature > 0 ? (data.first + line.precision * prior.first) / curvature : 0;
  parallel_runs(line.voxels, kRun, [=](Index begin, Index end) {
    for (Index i = begin; i < end; ++i) x[i] += step * direction[i];
  });
  parallel_runs(line.rays, kRun, [=](Index begin, Index end) {
    for (Index i = begin; i < end; ++i) {
      residual[i] -= step * projected[i];
      projected[i] = weights[i] * residual[i];
    }
  });
}

}  // namespace mpf::MPF_ISA
