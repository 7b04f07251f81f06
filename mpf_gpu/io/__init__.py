"""Jobs, images and scanners' files in; volumes out."""

from mpf_gpu.io.info import JobInfo, ScanInfo
from mpf_gpu.io.job.load import Job, describe, load, load_job, load_scan, read_job

__all__ = ["Job", "JobInfo", "ScanInfo", "describe", "load", "load_job", "load_scan", "read_job"]
