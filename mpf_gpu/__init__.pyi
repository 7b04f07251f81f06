from .errors import DataWarning, DeviceError, InputError
from .geometry import ConeBeam, Grid, Pose, Scan
from .io import Job, load_job, load_scan
from .operators.denoise import bm4d
from .operators.fdk import fdk
from .operators.projector import Projector
from .operators.resample import resample
from .pipeline.advice import Advice, advise
from .pipeline.own_agents import ProximalMap, consensus
from .pipeline.own_volumes import fuse_volumes, pixel_weights
from .pipeline.reconstruct import reconstruct
from .pipeline.register import register
from .pipeline.result import Result
from .report.saving import save_result

__version__: str

__all__ = [
    "Advice",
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
    "advise",
    "bm4d",
    "consensus",
    "fdk",
    "fuse_volumes",
    "load_job",
    "load_scan",
    "pixel_weights",
    "reconstruct",
    "register",
    "resample",
    "save_result",
]
