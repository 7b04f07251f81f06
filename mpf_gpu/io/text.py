"""Text files and the numbers in them, however they were saved."""

import codecs
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from mpf_gpu.core import InputError
from mpf_gpu.io.limits import MAX_NUMBER, MAX_TEXT_BYTES

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# What editors slip in unseen: byte-order marks, DOS's end of file, hard spaces, a true minus.
_PLAIN = str.maketrans(
    {"\ufeff": "", "\u200b": "", "\x1a": "", "\xa0": " ", "\u202f": " ", "\u2212": "-"}
)
_FENCE = re.compile(r"^```\w*$", re.MULTILINE)
_NUMBER = re.compile(r"[+-]?(\d+([.,]\d*)?|[.,]\d+)([eE][+-]?\d+)?", re.ASCII)


@contextmanager
def blaming(where: object) -> Iterator[None]:
    """Put `where` before the message of bad input, and keep the message to one line."""
    try:
        yield
    except InputError as error:
        raise InputError(" ".join(f"{where}: {error}".splitlines())) from None
    except OSError as error:
        raise InputError(
            f"{where}: {error.filename or 'it'} cannot be read ({error.strerror or error}). "
            "Check the path and its permissions."
        ) from None


def read_text(path: Path) -> str:
    """The file's text, with `\\n` for every line end."""
    if path.exists() and not path.is_file():
        raise InputError("This is not a file. Name a text file.")
    if path.stat().st_size > MAX_TEXT_BYTES:
        raise InputError(f"The file is over {MAX_TEXT_BYTES // 10**6} MB, the limit for text.")
    text = _decode(path.read_bytes()).translate(_PLAIN).rstrip("\0")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(f"Line {line} is not text. Save the file as plain text, in UTF-8.")
    # A text that was copied from a page may bring its code fence. Line numbers stay as they are.
    return _FENCE.sub("", text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n"))


def _decode(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return data.decode(encoding, errors="replace")
    even, odd = data[0:200:2], data[1:200:2]
    if max(even.count(0), odd.count(0)) > len(even) / 2:
        order = "le" if odd.count(0) > even.count(0) else "be"
        return data.decode(f"utf-16-{order}", errors="replace")
    try:
        return data.decode()
    except UnicodeDecodeError:
        # Keys and numbers are ASCII in every code page. A wrong guess can only spoil a name.
        return data.decode("cp1252", errors="replace")


def as_number(text: str) -> float | None:
    """The number that `text` spells, with a decimal point or comma, or else `None`."""
    text = text.strip()
    if not _NUMBER.fullmatch(text):
        return None
    number = float(text.replace(",", "."))
    return number if abs(number) < MAX_NUMBER else None
