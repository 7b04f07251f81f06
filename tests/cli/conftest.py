import signal
import sys
from types import SimpleNamespace

import pytest

from mpf_gpu.cli.main import main
from tests.jobs import write_job


@pytest.fixture
def run(monkeypatch, capsys, tmp_path):
    """Runs `mpf-gpu` in this process, in an empty folder. A traceback fails the test."""
    monkeypatch.chdir(tmp_path)
    handler = signal.getsignal(signal.SIGTERM)

    def command(*arguments):
        monkeypatch.setattr(sys, "argv", ["mpf-gpu", *map(str, arguments)])
        with pytest.raises(SystemExit) as ending:
            main()
        out, err = capsys.readouterr()
        return SimpleNamespace(code=ending.value.code, out=out, err=err)

    yield command
    signal.signal(signal.SIGTERM, handler)


@pytest.fixture
def job(tmp_path):
    """In a folder whose name Rich would take for markup."""
    return write_job(tmp_path / "[bold]part :smile: [")
