"""Our BM4D beside the bm4d package, each with its defaults and on all cores."""

from functools import partial

import mpf_gpu as mpf
from benchmarks.contest import Contest, Options, Run
from benchmarks.denoiser import clean_volume, psnr_db, with_noise
from mpf_gpu.core import Array

_SIGMA = 0.1
# For a reference block, of which there is one in 27 voxels: two searches of 9 x 9 x 15 candidates,
# and five transforms of a group's 1024 voxels, at 11 operations each and about 4 to filter and sum.
_FLOPS_A_VOXEL = (2 * 9 * 9 * 15 * 24 + 5 * 1024 * 15) / 27


def denoising(name: str, options: Options) -> Contest:
    """The side is a quarter of the other cases', since the package would need half an hour."""
    clean = clean_volume(name, max(options.size // 4, 16))
    noisy = with_noise(clean, _SIGMA)

    def package() -> Run:
        import bm4d

        return partial(bm4d.bm4d, noisy, _SIGMA)

    def compare(ours: Array, theirs: Array | None) -> dict[str, float]:
        figures = {"psnr_db": psnr_db(options.backend.to_host(ours), clean)}
        if theirs is not None:
            figures["db_above_peer"] = figures["psnr_db"] - psnr_db(theirs, clean)
        return figures

    return Contest(
        f"{len(clean)}³ voxels of {name}, sigma {_SIGMA}",
        partial(mpf.bm4d, options.backend.asarray(noisy), _SIGMA, device=options.device),
        "the bm4d package",
        package,
        target=600,
        flops=_FLOPS_A_VOXEL * clean.size,
        bytes_moved=5 * clean.nbytes,
        compare=compare,
    )


# The first needs no data from outside.
CASES = {f"bm4d-{name}": partial(denoising, name) for name in ("flat", "bone", "cement")}
