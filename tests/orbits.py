"""Orbits that are no plain circle, as rows of twelve numbers."""

import numpy as np
from scipy.spatial.transform import Rotation

from mpf_gpu.core import VectorBeam


def orbit(views, shape, pitch=1.0, turns=1.0, rise=0.0, lean=0.0, distances=(150, 150)):
    """A source that goes `turns` times around z and climbs `rise` mm, with its beam `lean`ing."""
    along = (np.arange(views) + 0.5) / views - 0.5
    first = np.array([[0, -distances[0], 0], [0, distances[1], 0], [pitch, 0, 0], [0, 0, pitch]])
    angles = np.column_stack([np.full(views, lean), 360 * turns * along])
    turned = first @ Rotation.from_euler("xz", angles, degrees=True).as_matrix().mT
    turned[:, :2, 2] += rise * along[:, None]
    return VectorBeam(turned.reshape(views, 12), shape)


def shaken(geometry, mm, seed=0):
    """The same orbit, with random shifts of the source and the detector in each view."""
    vectors = geometry.vectors.copy()
    vectors[:, :6] += np.random.default_rng(seed).uniform(-mm, mm, (len(vectors), 6))
    return VectorBeam(vectors, geometry.detector_shape)


def pixels_mm(geometry):
    """The sources `[view, 1, 1, xyz]`, and the pixels `[view, row, col, xyz]`."""
    source, middle, u, v = (a[:, None, None] for a in np.hsplit(geometry.vectors, 4))
    rows, cols = (np.arange(n) - (n - 1) / 2 for n in geometry.detector_shape)
    return source, middle + cols[:, None] * u + rows[:, None, None] * v
