"""The named values in a scanner's file, whatever their letter case, spacing and decimal mark."""

import re
from collections.abc import Iterable

from mpf_gpu.core import InputError
from mpf_gpu.io.limits import MAX_NUMBER, within
from mpf_gpu.io.text import as_number

_YES, _NO = ("true", "yes", "on", "1"), ("false", "no", "off", "0")
_MOST_DEPTH = 32
_TAG = re.compile(r"<(/?)([^<>]*)>(.*)")


def _plain(name: str) -> str:
    return re.sub(r"[^a-z0-9]", "", name.casefold().replace("μ", "u"))


class Fields:
    """Values by their path, which is written "Section/Key"."""

    def __init__(self, entries: Iterable[tuple[tuple[str, ...], str]]) -> None:
        self._values: dict[tuple[str, ...], list[str]] = {}
        for path, value in entries:
            if value := value.strip().strip('"').strip():
                self._values.setdefault(path, []).append(value)

    def every(self, path: str) -> list[str]:
        """Return all the values of a key that may repeat."""
        return self._values.get(tuple(map(_plain, path.split("/"))), [])

    def has(self, path: str) -> bool:
        """Return whether the key is there, with a value."""
        return bool(self.every(path))

    def has_section(self, name: str) -> bool:
        """Return whether a section at the top holds any value."""
        return any(path[0] == _plain(name) for path in self._values)

    def text(self, path: str, default: str | None = None) -> str:
        """Return the key's value. With no default, it must be there."""
        values = list(dict.fromkeys(self.every(path)))
        if len(values) > 1:
            raise InputError(f'{path} is both "{values[0]:.30}" and "{values[1]:.30}". Keep one.')
        if values:
            return values[0]
        if default is None:
            raise InputError(f"{path} is missing. Add it, or copy the file from the scanner again.")
        return default

    def numbers(self, path: str, count: int) -> list[float]:
        """Return `count` numbers that have spaces between them."""
        text = self.text(path)
        found = [as_number(word) for word in re.split(r"\s[;#]", text)[0].split()]
        numbers = [n for n in found if n is not None]
        if not len(found) == len(numbers) == count:
            wanted = "a number" if count == 1 else f"{count} numbers"
            raise InputError(f'{path} must be {wanted}, not "{text:.40}". Mend that line.')
        return numbers

    def number(self, path: str, default: float | None = None) -> float:
        """Return one finite number."""
        return self.numbers(path, 1)[0] if default is None or self.has(path) else default

    def positive(self, path: str) -> float:
        """Return a number above zero."""
        if (number := self.number(path)) < 1 / MAX_NUMBER:
            raise InputError(f"{path} must be above zero, not {number:g}. Mend that line.")
        return number

    def count(self, path: str, limit: int) -> int:
        """Return a whole number from 1 to `limit`."""
        return within(path, self.number(path), limit)

    def flag(self, path: str, default: bool = False) -> bool:
        """Return a yes or a no, in any of the vendors' words."""
        word = self.text(path, str(default)).split()[0].casefold()
        if word not in _YES + _NO:
            raise InputError(f'{path} must be True or False, not "{word:.40}". Mend that line.')
        return word in _YES


def parse_ini(text: str) -> Fields:
    """Parse `[Section]` and `Key=value` lines. configparser refuses what scanners write."""
    entries, section = [], ""
    for line in map(str.strip, text.split("\n")):
        key, equals, value = line.partition("=")
        if line.startswith("[") and "]" in key:
            section = _plain(line.partition("]")[0])
        elif equals and not line.startswith((";", "#")):
            entries.append(((section, _plain(key)), value))
    return Fields(entries)


def parse_tags(text: str, root: str = "") -> Fields:
    """Parse North Star's `<key>value` lines, in sections closed by `</name>`. Paths omit `root`."""
    matches = (_TAG.match(line.strip()) for line in text.split("\n"))
    tags = [(bool(m[1]), _plain(m[2]), m[3]) for m in matches if m and _plain(m[2]) != _plain(root)]
    # A key with an empty value looks like the start of a section, but nothing ever closes it.
    sections = {name for closes, name, _ in tags if closes}
    entries = []
    path: tuple[str, ...] = ()
    for closes, name, value in tags:
        if closes and name in path:
            path = path[: len(path) - 1 - path[::-1].index(name)]
        elif value:
            entries.append(((*path, name), value.partition("</")[0]))
        elif not closes and name in sections:
            path += (name,)
            within("The depth of the sections", len(path), _MOST_DEPTH)
    return Fields(entries)
