from .core import ConeBeam, DeviceError, Grid, InputError, Pose, Scan, VectorBeam
from .core.errors import DataWarning
from .core.result import Result
from .inspection.defects import Defects
from .io import Job, load_job, load_scan
from .operators.denoise import bm4d
from .operators.projector import Projector
from .operators.resample import resample
from .pipeline.advise import Advice, advise
from .pipeline.defects import find_defects, surface
from .pipeline.reconstruct import reconstruct
from .pipeline.register import register
from .pipeline.save import save_result
from .pipeline.single_fdk import fdk
from .pipeline.user_agents import ProximalMap, consensus
from .pipeline.user_volumes import fuse_volumes, pixel_weights

__version__: str

__all__ = [
    "Advice",
    "ConeBeam",
    "DataWarning",
    "Defects",
    "DeviceError",
    "Grid",
    "InputError",
    "Job",
    "Pose",
    "Projector",
    "ProximalMap",
    "Result",
    "Scan",
    "VectorBeam",
    "advise",
    "bm4d",
    "consensus",
    "fdk",
    "find_defects",
    "fuse_volumes",
    "load_job",
    "load_scan",
    "pixel_weights",
    "reconstruct",
    "register",
    "resample",
    "save_result",
    "surface",
]
