"""What result.json holds. Within one format, keys may be added but never changed or dropped."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

import mpf_gpu
from mpf_gpu.core import Geometry, Pose, Scan, VectorBeam
from mpf_gpu.core.cone_beam import centre_px
from mpf_gpu.core.readout import Readout, whole_image_px
from mpf_gpu.core.result import Result, Verdict

FORMAT = 1
CIRCLE_KEYS = ("source_object_mm", "source_detector_mm", "pixel_mm", "centre_px", "roll_deg")

Record = dict[str, Any]


def record_of(result: Result, scans: Sequence[Scan]) -> Record:
    """All of `result` but its arrays, in values that strict JSON can hold."""
    details = result.details or [{}] * len(scans)
    found = zip(scans, result.geometries, result.poses, result.verdicts, details, strict=True)
    record = {
        "format": FORMAT,
        "version": mpf_gpu.__version__,
        "method": result.method,
        "grid": asdict(result.grid),
        "warnings": result.warnings,
        "notes": result.notes,
        "scans": [_scan(*entry) for entry in found],
        "settings": result.settings,
        "seconds": result.seconds,
        "history": result.history,
    }
    return {key: plain(value) for key, value in record.items()}


def _scan(
    scan: Scan, calibrated: Geometry, pose: Pose, verdict: Verdict, details: Record
) -> Record:
    return {
        "name": scan.name,
        **pose_record(pose),
        "verdict": {
            "status": verdict.status,
            "message": verdict.message,
            "fit": verdict.fit,
            "alternatives": [pose_record(other) for other in verdict.alternatives],
        },
        "scale": verdict.scale,
        **_circle(scan, calibrated),
        "bin": scan.binning,
        "views": calibrated.projections_shape[0],
        "details": details,
    }


def _circle(scan: Scan, calibrated: Geometry) -> Record:
    """Return the circle's figures, in unbinned pixels. A scan with vectors has none."""
    if isinstance(calibrated, VectorBeam) or isinstance(scan.geometry, VectorBeam):
        return {"orbit": "vectors", "angles_reversed": False} | dict.fromkeys(CIRCLE_KEYS)
    readout = scan.readout or Readout()
    scale = np.multiply(readout.pixel_scale, scan.binning)
    return {
        "orbit": "circle",
        "centre_px": whole_image_px(centre_px(calibrated), readout.origin_px, scale),
        "roll_deg": calibrated.roll_deg or 0.0,
        "angles_reversed": not np.array_equal(calibrated.angles_deg, scan.geometry.angles_deg),
        "source_object_mm": calibrated.source_object_mm,
        "source_detector_mm": calibrated.source_detector_mm,
        "pixel_mm": calibrated.pixel_mm / scan.binning,
    }


def pose_record(pose: Pose) -> Record:
    """A pose as JSON holds it."""
    return {
        "rotation": pose.rotation.tolist(),
        "euler_deg": pose.euler_deg.tolist(),
        "translation_mm": pose.translation_mm.tolist(),
    }


def plain(value: Any) -> Any:
    """Return a value that strict JSON can hold."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
