import pytest

import mpf_gpu as mpf
from mpf_gpu.runtime import loop
from tests.jobs import write_job


@pytest.fixture(scope="session")
def job(tmp_path_factory):
    """Shared, so no test may change it."""
    return write_job(tmp_path_factory.mktemp("job"), n=40)


@pytest.fixture(scope="session")
def scans(job):
    return mpf.load_job(job).scans


@pytest.fixture
def every_iteration(monkeypatch):
    """A checkpoint after each iteration, whatever it costs."""
    monkeypatch.setattr(loop, "CHECKPOINT_SHARE", float("inf"))
