"""Find how the part lay in each scan, from the scans alone."""

from mpf_gpu.registration.poses import find_poses

__all__ = ["find_poses"]
