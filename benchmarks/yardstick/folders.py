"""Write a case's folder, whole or not at all."""

import itertools
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

import tifffile

from mpf_gpu.simulate.arrays import Counts


@contextmanager
def new_folder(out: Path) -> Iterator[Path]:
    """Yield an empty folder, which becomes `out` if the block ends without an error."""
    out = out.resolve()
    if out.exists() and (not out.is_dir() or any(out.iterdir())):
        raise FileExistsError(f"{out} is in the way. Name a new folder, or an empty one.")
    out.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=f".{out.name}-", dir=out.parent) as staging:
        folder = Path(staging, "case")
        folder.mkdir()
        yield folder
        folder.replace(out)


def write_images(folder: Path, images: Iterable[Counts]) -> None:
    """Write a flat, a dark and the views, which come in that order, as TIFF files."""
    folder.mkdir()
    names = itertools.chain(("flat", "dark"), (f"view_{k:04d}" for k in itertools.count()))
    for name, image in zip(names, images, strict=False):
        tifffile.imwrite(folder / f"{name}.tif", image, metadata=None)
