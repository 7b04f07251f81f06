"""Our BM4D's PSNR beside that of the bm4d package, at several levels of noise.

python -m benchmarks.denoiser [--size N]
"""

import argparse
from pathlib import Path

import numpy as np
import tifffile

import mpf_gpu as mpf
from benchmarks.contest import Unavailable
from mpf_gpu import simulate as sim
from mpf_gpu.backends import select_backend
from mpf_gpu.core import Array
from mpf_gpu.operators.denoise import tampere_bm4d
from tests.backends.bm4d_cases import part
from tests.parts import PARTS

VOLUMES = ("bone", "cement", "flat", "housing")
_REAL = Path(__file__).resolve().parents[2] / "shared" / "data" / "volumes"


def clean_volume(name: str, size: int) -> Array:
    """A cube of a real scan, or of a made-up part, on a scale from 0 to 1."""
    if name == "flat":
        return part((size,) * 3)
    if name == "housing":
        volume = sim.truth(PARTS[name], sim.fitting_grid(PARTS[name], size)).attenuation
        return (volume / volume.max()).astype(np.float32)
    path = _REAL / f"{name}_128x128x128.tif"
    if not path.is_file():
        raise Unavailable(f"{path} is absent")
    return tifffile.imread(path)[-size:, -size:, -size:] / np.float32(255)


def with_noise(volume: Array, sigma: float) -> Array:
    """The same white noise in every run."""
    return volume + sigma * np.random.default_rng(0).standard_normal(volume.shape, np.float32)


def psnr_db(found: Array, clean: Array) -> float:
    """For a peak of 1."""
    return float(-10 * np.log10(np.mean(np.square(found - clean, dtype=np.float64))))


def main() -> None:
    """Print a row for each volume and level."""
    parser = argparse.ArgumentParser("python -m benchmarks.denoiser", description=__doc__)
    parser.add_argument("--size", type=int, default=40, help="the side of each cube")
    size, backend = parser.parse_args().size, select_backend("cpu")
    print("volume   sigma    ours  package  ours - package (dB)")
    for name in VOLUMES:
        try:
            clean = clean_volume(name, size)
        except Unavailable as error:
            print(f"{name:8} skipped: {error}")
            continue
        for sigma in (0.02, 0.08, 0.25):
            noisy = with_noise(clean, sigma)
            ours = psnr_db(mpf.bm4d(noisy, sigma, device="cpu"), clean)
            theirs = psnr_db(tampere_bm4d(backend, noisy, sigma), clean)
            print(f"{name:8} {sigma:5} {ours:7.2f} {theirs:8.2f} {ours - theirs:+7.2f}", flush=True)


if __name__ == "__main__":
    main()
