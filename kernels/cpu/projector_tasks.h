// Share a projection among threads, so that no bit of it depends on how.
//
// A worker's `Voxels` hold one block: `read(block, volume)` before a forward projection, or
// `clear(block)` before a back projection and `add_to(volume)` after it. Its `project` takes a
// range of views.
#pragma once

#include "survey.h"

namespace mpf::MPF_ISA {

// A task owns some views. A pixel sums the blocks in one order, however the views are shared out.
template <class Worker, class Views>
void forward_in_tasks(const Scanner& scanner, const Views& views, const std::vector<Block>& blocks,
                      const float* volume, float* projections) {
  // Each task reads every block, which costs as much as projecting a few views.
  constexpr Index kMostViews = 64, kBlocksPerRound = 64;
  const Index total = views.size();
  const Index wanted = round_up(ceil_div(total, kMostViews), thread_count());
  const Index groups = std::min(total, wanted), count = blocks.size();
  // Rounds keep the tasks short, so that an interrupt is noticed.
  for (Index start = 0; start < count; start += kBlocksPerRound) {
    parallel(groups, [&](Tasks& tasks) {
      Worker worker(scanner, views);
      typename Worker::Voxels voxels(scanner);
      for (Index group; tasks.next(group);) {
        const Index first = group * total / groups;
        const Index end = (group + 1) * total / groups;
        for (Index at = start; at < std::min(count, start + kBlocksPerRound); ++at) {
          voxels.read(blocks[at], volume);
          worker.project(voxels, first, end, projections);
        }
      }
    });
  }
}

// A task owns a block. Where those are few, it takes only some of the views, and the shares are
// added in order at the end.
template <class Worker, class Views>
void back_in_tasks(const Scanner& scanner, const Views& views, std::vector<Block> blocks,
                   const float* projections, float* volume) {
  constexpr Index kEnoughTasks = 8, kLeastViews = 32;
  const Index total = views.size(), count = blocks.size();
  if (!total || !count) return;
  const Index groups = std::max<Index>(1, std::min(kEnoughTasks / count, total / kLeastViews));
  // The largest go first, so that the threads end together.
  std::stable_sort(blocks.begin(), blocks.end(), [](const Block& a, const Block& b) {
    return a.columns * a.nz > b.columns * b.nz;
  });
  std::vector<typename Worker::Voxels> shares;
  while (groups > 1 && Index(shares.size()) < groups * count) shares.emplace_back(scanner);
  parallel(groups * count, [&](Tasks& tasks) {
    Worker worker(scanner, views);
    typename Worker::Voxels own(scanner);
    for (Index task; tasks.next(task);) {
      auto& voxels = groups > 1 ? shares[task] : own;
      const Index group = task % groups;
      voxels.clear(blocks[task / groups]);
      worker.project(voxels, group * total / groups, (group + 1) * total / groups, projections);
      if (groups == 1) voxels.add_to(volume);
    }
  });
  parallel_for(groups > 1 ? count : 0, [&](Index block) {
    for (Index group = 0; group < groups; ++group) shares[block * groups + group].add_to(volume);
  });
}

}  // namespace mpf::MPF_ISA
