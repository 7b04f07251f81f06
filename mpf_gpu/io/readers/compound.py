"""Microsoft's compound files, read by olefile once their sizes are known to be possible."""

import struct
import threading
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mpf_gpu.core import InputError
from mpf_gpu.io.readers.frames import check_holds

_MAGIC = bytes.fromhex("d0cf11e0a1b11ae1")
_HEADER = struct.Struct("<8s22xHH10xI8xI4xI4xI")


class CompoundFile:
    """Named streams of bytes. The file is open only during a read, which any thread may ask for."""

    def __init__(self, path: Path) -> None:
        import olefile

        self.path, self._lock, self._bytes = path, threading.Lock(), path.stat().st_size
        with path.open("rb") as file:
            _check_header(file.read(_HEADER.size), self._bytes)
            self._ole = olefile.OleFileIO(file)
        check_holds(self._ole.root.size, self._bytes)
        # A file that was cut short has lost the end of its table of sectors, or of its data.
        if any(
            "OLE" in str(issue) and "sector" in str(issue) for issue in self._ole.parsing_issues
        ):
            raise InputError("The file is damaged or cut short. Copy it again.")

    def size(self, name: str) -> int:
        """Return a stream's length in bytes, or 0 if there is none. Names ignore their case."""
        is_stream = self._ole.get_type(name) == 2
        size = int(self._ole.get_size(name)) if is_stream else 0
        check_holds(size, self._bytes)
        return size

    def array(self, name: str, dtype: np.dtype[Any] | str, count: int) -> NDArray[Any]:
        """Return the first `count` values of a stream."""
        wanted = count * np.dtype(dtype).itemsize
        if self.size(name) < wanted:
            raise InputError(f"Its {name} is missing or too short. Copy the file again.")
        with self._lock, self.path.open("rb") as self._ole.fp:
            data = self._ole.openstream(name).read()
        check_holds(wanted, len(data))
        return np.frombuffer(data, dtype, count)


def _check_header(header: bytes, file_bytes: int) -> None:
    """Refuse the counts that olefile would follow for ever, round a chain that loops."""
    if not header.startswith(_MAGIC) or len(header) < _HEADER.size:
        raise InputError("This is not a Zeiss file, or its start is damaged. Copy it again.")
    _, shift, mini_shift, table, cutoff, mini_table, master_table = _HEADER.unpack(header)
    if shift not in (9, 12) or (mini_shift, cutoff) != (6, 4096):
        raise InputError("Its header is damaged. Copy it again.")
    check_holds((table + mini_table + master_table) << shift, file_bytes)
    # Each sector of the table lists this many, and writers reserve few to spare.
    check_holds(max(table - 109, 0) // 2 * ((1 << shift) // 4) << shift, file_bytes)
