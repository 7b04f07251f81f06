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
    "Scan",
    "bm4d",
    "fdk",
    "load_job",
    "load_scan",
    "resample",
]
