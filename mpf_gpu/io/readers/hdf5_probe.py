"""Try an HDF5 file's metadata in a process of its own.

On some damaged files the HDF5 library loops for ever or crashes, and Python can stop neither.
This file is also that process's script, so it imports nothing of the package.
"""

import faulthandler
import subprocess
import sys
from collections import deque
from contextlib import suppress
from pathlib import Path
from typing import Any

# No sound group or attribute takes this long to read, even from a network disk.
PATIENCE_S = 5.0
_MOST_NODES, _MOST_TEXTS = 5000, 16
_STARTED = "started"


def is_safe_to_open(path: Path) -> bool:
    """Return whether the library came through the file. If it cannot be tried, assume so."""
    command = [sys.executable, "-P", __file__, str(path), str(PATIENCE_S)]
    try:
        trial = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, check=False)
    except OSError:
        return True
    return trial.returncode == 0 or _STARTED.encode() not in trial.stdout


def _walk(path: str, patience_s: float) -> None:
    """Read the top of the tree, links and all. Errors are left for the real reader to report."""
    import h5py

    print(_STARTED, flush=True)
    faulthandler.dump_traceback_later(patience_s, exit=True)
    with suppress(Exception), h5py.File(path, "r") as root:
        waiting = deque([(root, "/")])
        for _ in range(_MOST_NODES):
            if not waiting:
                break
            faulthandler.dump_traceback_later(patience_s, exit=True)
            parent, name = waiting.popleft()
            with suppress(Exception):
                node = parent[name]
                _read_texts(node)
                if isinstance(node, h5py.Group):
                    waiting.extend((node, child) for child in node)


def _read_texts(node: Any) -> None:
    for name in node.attrs:
        with suppress(Exception):
            node.attrs[name]
    if hasattr(node, "dtype") and node.size <= _MOST_TEXTS:
        node[()]


if __name__ == "__main__":
    _walk(sys.argv[1], float(sys.argv[2]))
