"""Multi-pose fusion for X-ray CT: scans of one part in several poses go in, one volume comes out.

The names here are the public interface. Modules below them may change.
"""

from mpf_gpu.errors import DataWarning, DeviceError, InputError
from mpf_gpu.geometry import ConeBeam, Grid, Pose, Scan
from mpf_gpu.io import Job, load_job, load_scan
from mpf_gpu.operators.denoise import bm4d
from mpf_gpu.operators.fdk import fdk
from mpf_gpu.operators.projector import Projector
from mpf_gpu.operators.resample import resample
from mpf_gpu.pipeline.own_agents import ProximalMap, consensus
from mpf_gpu.pipeline.own_volumes import fuse_volumes, pixel_weights
from mpf_gpu.pipeline.reconstruct import reconstruct
from mpf_gpu.pipeline.result import Result

__version__ = "0.1.0"

__all__ = [
    "ConeBeam",
    "DataWarning",
    "DeviceError",
    "Grid",
    "InputError",
    "Job",
    "Pose",
    "Projector",
    "ProximalMap",
    "Result",
    "Scan",
    "bm4d",
    "consensus",
    "fdk",
    "fuse_volumes",
    "load_job",
    "load_scan",
    "pixel_weights",
    "reconstruct",
    "resample",
]
