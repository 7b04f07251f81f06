"""The largest inputs that are read. Each is far above any real scan."""

from mpf_gpu.core import InputError

MAX_TEXT_BYTES = 16_000_000
MAX_SCANS = 64
MAX_VIEWS = 200_000
MAX_DETECTOR_SIDE = 32_768
MAX_GRID_SIDE = 16_384
# No length, angle or count comes near this, and products of such numbers stay finite.
MAX_NUMBER = 1e12


def within(what: str, count: float, limit: int) -> int:
    """`count` as a whole number, if it is one from 1 to `limit`."""
    if not 1 <= count <= limit or count != int(count):
        raise InputError(f"{what} is {count:.10g}. It must be a whole number from 1 to {limit}.")
    return int(count)
