"""Scans of balls, by their exact chords, and the files that hold them."""

import json
import tracemalloc
import warnings
from contextlib import contextmanager

import numpy as np
import pytest
import tifffile

import mpf_gpu as mpf
from mpf_gpu.backends import select_backend
from mpf_gpu.core.cone_beam import view_vectors
from mpf_gpu.core.messages import collect_messages
from mpf_gpu.correction.scan import correct_scan

AIR, DARK, MU = 40_000, 200, 0.02
BALL = [((8, -5, 4), 14)]
# No mirror takes these onto themselves.
BALLS = [((9, -6, 6), 8), ((-10, -4, -5), 6), ((1, 11, -7), 5), ((-4, 7, 9), 4)]
SMALL = mpf.ConeBeam(150, 300, 8, (16, 24), np.arange(12) * 30)


def chords(source, pixels, balls):
    """The line integrals from `source` to `pixels`, whose last axes are (x, y, z)."""
    rays = pixels - source
    rays /= np.linalg.norm(rays, axis=-1, keepdims=True)
    total = 0
    for centre, radius in balls:
        to_centre = np.subtract(centre, source)
        miss = (to_centre**2).sum(-1) - (rays * to_centre).sum(-1) ** 2
        total += 2 * np.sqrt(np.maximum(radius**2 - miss, 0))
    return (MU * total).astype(np.float32)


def integrals(geometry, balls=BALL):
    source, first, col_step, row_step = (v[:, None, None] for v in view_vectors(geometry))
    rows, cols = np.indices(geometry.detector_shape)[..., None]
    return chords(source, first + cols * col_step + rows * row_step, balls)


def counts(projections, air=AIR, dark=DARK):
    return np.round(air * np.exp(-projections) + dark).astype(np.uint16)


def write_views(folder, views, name="p_{:04d}.tif", first=1, write=tifffile.imwrite):
    folder.mkdir(parents=True, exist_ok=True)
    for k, view in enumerate(views, start=first):
        write(folder / name.format(k), view)


def toml(value):
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {toml(v)}" for key, v in value.items()) + " }"
    return json.dumps(value, ensure_ascii=False)


def write_job(folder, geometry=SMALL, **keys):
    """A job for the files of `write_scan`. A key that is None is left out."""
    keys = {
        "images": "p_*.tif",
        "flat": "flat.tif",
        "dark": "dark.tif",
        "source_object_mm": geometry.source_object_mm,
        "source_detector_mm": geometry.source_detector_mm,
        "pixel_mm": geometry.pixel_mm,
        "angles_deg": {"start": 0, "step": float(geometry.angles_deg[1])},
    } | keys
    lines = [f"{key} = {toml(value)}" for key, value in keys.items() if value is not None]
    (folder / "job.toml").write_text("\n".join(["[[scan]]", *lines, ""]), encoding="utf-8")
    return folder / "job.toml"


def write_scan(folder, geometry=SMALL, views=None, **keys):
    write_views(folder, counts(integrals(geometry)) if views is None else views)
    for name, level in (("flat.tif", AIR + DARK), ("dark.tif", DARK)):
        tifffile.imwrite(folder / name, np.full(geometry.detector_shape, level, np.uint16))
    return write_job(folder, geometry, **keys)


@contextmanager
def no_warnings():
    with warnings.catch_warnings():
        warnings.simplefilter("error", mpf.DataWarning)
        yield


def corrected(scan):
    """The scan as the later stages get it, and what was said on the way."""
    with collect_messages(muted=True) as messages:
        return correct_scan(select_backend("cpu"), scan, "scan 1"), messages


def refusal(path, *words, load=mpf.load_job):
    """Loading `path` fails in one line that has all these words."""
    with pytest.raises(mpf.InputError) as caught:
        load(path)
    message = str(caught.value)
    assert "\n" not in message
    assert all(word in message for word in words), message


def with_peak_bytes(work):
    tracemalloc.start()
    try:
        return work(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def close(found, expected, tolerance=1e-4):
    np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance)


# Ways in which editors and other systems save a text.
SAVINGS = {
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "utf-16 big-endian with no mark": lambda text: text.encode("utf-16-be"),
    "cp1252": lambda text: text.encode("cp1252"),
    "carriage returns": lambda text: text.replace("\n", "\r").encode(),
    "blank lines and spaces": lambda text: ("\n" + text.replace("\n", " \t\n\n")).encode(),
}
