"""The array types of the simulators."""

import numpy as np
from numpy.typing import NDArray

from mpf_gpu.core import Floats as Floats

Singles = NDArray[np.float32]
Counts = NDArray[np.uint16]
Indices = NDArray[np.int64]
Mask = NDArray[np.bool_]
Triple = tuple[float, float, float]
Window = tuple[slice, ...]
