"""Frozen values that say where things are."""

from mpf_gpu.geometry.checks import Array
from mpf_gpu.geometry.cone_beam import ConeBeam
from mpf_gpu.geometry.grid import Grid
from mpf_gpu.geometry.pose import Pose
from mpf_gpu.geometry.scan import Scan

__all__ = ["Array", "ConeBeam", "Grid", "Pose", "Scan"]
