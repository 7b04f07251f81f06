// BM4D's block matching. A thread holds one reference block's best candidates in registers, and its
// thread block passes the planes that they lie in through shared memory.
#include "bm4d_math.h"

namespace {

using namespace bm4d;

// A warp's reference blocks are kStep apart along x, so its reads fall in 32 different banks.
constexpr int kAcross = 32, kDown = 8, kMatchThreads = kAcross * kDown;
// Octants start at 0 and 2 within a block.
constexpr int kReach = 2 * kMaxSearch + 3;
constexpr int kRow = (kAcross - 1) * kStep + kReach;
constexpr int kPlane = ((kDown - 1) * kStep + kReach) * kRow;

struct Volume {
  const float* values;
  int nz, ny, nx;
  float inverse_sigma;

  __device__ float operator()(int z, int y, int x) const {
    return in_sigmas(__ldg(values + (static_cast<long long>(z) * ny + y) * nx + x), inverse_sigma);
  }

  __device__ float octant(int z, int y, int x) const {
    return octant_sum([&](int dz, int dy, int dx) { return (*this)(z + dz, y + dy, x + dx); });
  }

  __device__ bool is_empty(int z, int y, int x) const {
#pragma unroll 4
    for (int i = 0; i < kVoxels; ++i) {
      if ((*this)(z + i / 16, y + i / 4 % 4, x + i % 4) != 0) return false;
    }
    return true;
  }
};

// The starts of the blocks that reference blocks `first` to `last` may match, along one axis.
struct Range {
  int low, high;

  __device__ Range(int first, int last, int length, int search)
      : low(max(reference_start(first, length) - search, 0)),
        high(min(reference_start(last, length) + search, length - kSide)) {}
  __device__ int count() const { return high - low + 1; }
};

// Every index is a constant once unrolled, so `best` stays in registers.
__device__ __forceinline__ void insert(int (&best)[kGroup], int key) {
  if (key >= best[kGroup - 1]) return;
#pragma unroll
  for (int place = 0; place < kGroup; ++place) {
    const int lower = min(best[place], key);
    key = max(best[place], key);
    best[place] = lower;
  }
}

// The two planes of octant sums of the blocks that start in plane `z`, by the whole thread block.
__device__ __forceinline__ void load_octants(const Volume& guide, int z, Range rows, Range columns,
                                             float* octants) {
  __syncthreads();
#pragma unroll 1
  for (int j = threadIdx.y; j < rows.count() + 2; j += kDown) {
#pragma unroll 1
    for (int i = threadIdx.x; i < columns.count() + 2; i += kAcross) {
      octants[j * kRow + i] = guide.octant(z, rows.low + j, columns.low + i);
      octants[kPlane + j * kRow + i] = guide.octant(z + 2, rows.low + j, columns.low + i);
    }
  }
  __syncthreads();
}

// Every thread of the block must call this. Those with no `group` only help to load.
template <bool Wiener>
__device__ __forceinline__ void find_group(const Volume& guide, int search, int layer, int row,
                                           int column, float* octants, unsigned short* group) {
  const int z = reference_start(layer, guide.nz), y = reference_start(row, guide.ny),
            x = reference_start(column, guide.nx);
  const Range zs(layer, layer, guide.nz, search), ys(row, row, guide.ny, search),
      xs(column, column, guide.nx, search);
  const int top = row - threadIdx.y, left = column - threadIdx.x;
  const Range rows(top, top + kDown - 1, guide.ny, search),
      columns(left, left + kAcross - 1, guide.nx, search);
  const auto octant = [&](int j, int i, int o) {
    return octants[(j - rows.low) * kRow + i - columns.low + octant_offset(o, kPlane / 2, kRow)];
  };

  load_octants(guide, z, rows, columns, octants);
  float reference[8];
#pragma unroll
  for (int o = 0; o < 8; ++o) reference[o] = octant(y, x, o);
  int best[kGroup];
#pragma unroll
  for (int place = 0; place < kGroup; ++place) best[place] = kNoKey;

  int candidates = 0;
  for (int k = zs.low; k <= zs.high; ++k) {
    if (!is_tried(k - z)) continue;
    load_octants(guide, k, rows, columns, octants);
    if (!group) continue;
    for (int j = ys.low; j <= ys.high; ++j) {
      if (!is_tried(j - y)) continue;
      candidates += xs.count();
      const float overlaps = overlap(k - z) + overlap(j - y);
#pragma unroll 1
      for (int i = xs.low; i <= xs.high; ++i) {
        float distance = 0;
#pragma unroll
        for (int o = 0; o < 8; ++o) {
          const float difference = octant(j, i, o) - reference[o];
          distance += difference * difference;
        }
        const int bits = __float_as_int(cost<Wiener>(distance, overlaps + overlap(i - x)));
        // The reference block leads its group, even among blocks that equal it.
        insert(best, k == z && j == y && i == x ? 0 : key(bits, encode(k - z, j - y, i - x)));
      }
    }
  }
  if (!group) return;
  const int size = group_size(candidates);
  group[0] = size;
#pragma unroll
  for (int place = 1; place < kGroup; ++place) {
    group[place] = place < size ? best[place] & kCodeMask : 0;
  }
}

}  // namespace

// Fills `groups` [gridDim.z][rows][columns][kGroup], for the layers of reference blocks from
// `first_layer`. `known`, of that shape, may be null; so is `pilot` in the first stage.
extern "C" __global__ void __launch_bounds__(kMatchThreads, 2)
    bm4d_match(const float* noisy, const float* pilot, int nz, int ny, int nx, float sigma,
               int search, int first_layer, int rows, int columns,
               const unsigned short* __restrict__ known, unsigned short* __restrict__ groups) {
  __shared__ float octants[2 * kPlane];
  const int layer = first_layer + blockIdx.z, row = blockIdx.y * kDown + threadIdx.y,
            column = blockIdx.x * kAcross + threadIdx.x;
  const Volume volume{noisy, nz, ny, nx, 1 / sigma};

  unsigned short* wanted = nullptr;
  if (row < rows && column < columns) {
    const long long entry =
        ((static_cast<long long>(blockIdx.z) * rows + row) * columns + column) * kGroup;
    const bool empty = volume.is_empty(reference_start(layer, nz), reference_start(row, ny),
                                       reference_start(column, nx));
    if (empty || (known && known[entry] != 0)) {
      for (int place = 0; place < kGroup; ++place) {
        groups[entry + place] = empty ? 0 : known[entry + place];
      }
    } else {
      wanted = groups + entry;
    }
  }
  if (!__syncthreads_or(wanted != nullptr)) return;
  if (pilot) {
    find_group<true>({pilot, nz, ny, nx, 1 / sigma}, search, layer, row, column, octants, wanted);
  } else {
    find_group<false>(volume, search, layer, row, column, octants, wanted);
  }
}
