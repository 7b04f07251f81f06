"""The keys of a job file, and the way from its text to checked values."""

import difflib
import re
import tomllib
from typing import Annotated, Any, TypeVar

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from mpf_gpu.core import InputError
from mpf_gpu.io.limits import MAX_DETECTOR_SIDE, MAX_GRID_SIDE, MAX_SCANS
from mpf_gpu.io.text import as_number

FORMAT = 1


def _whole(value: object) -> object:
    return int(value) if isinstance(value, float) and value.is_integer() else value


_Integer = Annotated[int, BeforeValidator(_whole)]
_Whole = Annotated[_Integer, Field(ge=1)]
_Ends = Annotated[list[_Integer], Field(min_length=2, max_length=2)]
_Positive = Annotated[float, Field(gt=0)]
_Text = Annotated[str, Field(min_length=1, pattern=r"^[^\x00]*$")]
_Files = _Text | Annotated[list[_Text], Field(min_length=1)]
_Pair = Annotated[list[float], Field(min_length=2, max_length=2)]
_Triple = Annotated[list[float], Field(min_length=3, max_length=3)]
_Table = dict[str, Any]


def _key(must_be: str, default: Any = None) -> Any:
    return Field(default, description=must_be)


class Keys(BaseModel):
    """A table of the job file. Each key's description says what it must be."""

    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False, defer_build=True)


class JobKeys(Keys):
    """The top level."""

    format: _Whole = _key(f"{FORMAT}", FORMAT)
    grid: _Table | None = _key("a table under the line [grid]")
    scan: Annotated[list[_Table], Field(min_length=1, max_length=MAX_SCANS)] = _key(
        f"1 to {MAX_SCANS} tables, each under a line [[scan]]", ...
    )


class GridKeys(Keys):
    """`[grid]`."""

    shape: Annotated[
        list[Annotated[_Whole, Field(le=MAX_GRID_SIDE)]], Field(min_length=3, max_length=3)
    ] = _key(f"[z, y, x], three whole numbers from 1 to {MAX_GRID_SIDE}", ...)
    voxel_mm: _Positive = _key("a length above zero", ...)
    centre_mm: _Triple = _key("[x, y, z]", [0.0, 0.0, 0.0])


class StepKeys(Keys):
    """`angles_deg = { ... }`."""

    start: float = _key("the first view's angle", 0.0)
    step: float = _key("the angle from one view to the next", ...)


class PoseKeys(Keys):
    """`pose = { ... }`."""

    euler_deg: _Triple | None = _key("three angles, about x, y and z")
    rotation: list[_Triple] | None = _key("three rows of three numbers")
    translation_mm: _Triple = _key("[x, y, z]", [0.0, 0.0, 0.0])
    refine: bool = _key("true or false", False)


class CropKeys(Keys):
    """`crop = { ... }`."""

    rows: _Ends | None = _key("[first, end], two whole numbers as in a Python slice")
    cols: _Ends | None = _key("[first, end], two whole numbers as in a Python slice")


class RawKeys(Keys):
    """`raw = { ... }`."""

    shape: Annotated[
        list[Annotated[_Whole, Field(le=MAX_DETECTOR_SIDE)]], Field(min_length=2, max_length=2)
    ] = _key(f"[rows, columns], two whole numbers from 1 to {MAX_DETECTOR_SIDE}", ...)
    dtype: _Text = _key('a type in quotes, like "uint16"', "uint16")
    offset: Annotated[_Integer, Field(ge=0)] = _key("the bytes before the first pixel", 0)


class ScanKeys(Keys):
    """`[[scan]]`."""

    images: _Text | None = _key('a glob or a file in quotes, like "views/*.tif"')
    scanner: _Text | None = _key("a scanner's folder or file, in quotes")
    flat: _Files | None = _key("a file or a glob in quotes, or a list of them")
    dark: _Files | None = _key("a file or a glob in quotes, or a list of them")
    air: _Positive | None = _key("the count in air, a number above zero (an image goes in flat)")
    line_integrals: bool = _key("true or false", False)
    transpose: bool | None = _key("true or false")
    flip_rows: bool | None = _key("true or false")
    flip_cols: bool | None = _key("true or false")
    source_object_mm: _Positive | None = _key("a length above zero")
    source_detector_mm: _Positive | None = _key("a length above zero")
    pixel_mm: _Positive | Annotated[list[_Positive], Field(min_length=2, max_length=2)] | None = (
        _key("one length above zero, or [between rows, between columns]")
    )
    angles_deg: _Table | list[float] | _Text | None = _key(
        "{ start = 0, step = 0.5 }, a list of numbers, or a text file's name in quotes"
    )
    vectors: _Text | None = _key("the name, in quotes, of a file with twelve numbers for each view")
    centre_px: _Pair | None = _key("[row, column]")
    roll_deg: float | None = _key("an angle")
    crop: _Table | None = _key("{ rows = [first, end], cols = [first, end] }")
    raw: _Table | None = _key('{ shape = [rows, columns], dtype = "uint16", offset = 0 }')
    bin: Annotated[_Whole, Field(le=MAX_DETECTOR_SIDE)] = _key("a whole number, 1 or more", 1)
    pose: _Table | None = _key("{ euler_deg = [0, 90, 0], translation_mm = [0, 0, 0] }")


K = TypeVar("K", bound=Keys)


def checked(keys: type[K], table: _Table) -> K:
    """Return `table` as `keys`, or raise its first fault in one line."""
    fields = keys.model_fields
    for key in table:
        if key not in fields:
            raise InputError(f'"{key:.60}" is not a key. {_suggestion(key, keys)}')
    try:
        return keys.model_validate(table)
    except ValidationError as error:
        key = str(error.errors()[0]["loc"][0])
    if key not in table:
        raise InputError(f"{key} is missing. It must be {fields[key].description}.")
    quoted = isinstance(table[key], str) and as_number(table[key]) is not None
    raise InputError(
        f"{key} must be {fields[key].description}, not {table[key]!r:.60}."
        + " Write numbers without quotes." * quoted
    )


def _suggestion(key: str, keys: type[Keys]) -> str:
    known = list(keys.model_fields)
    if keys is not ScanKeys and key in ScanKeys.model_fields:
        return "It belongs under a line [[scan]]."
    if keys is not JobKeys and key in JobKeys.model_fields:
        return "It belongs at the top of the file."
    near = difflib.get_close_matches(key.lower(), known, n=1)
    near = near or [name for name in known if name.startswith(key.lower()[:3])]
    return f'Did you mean "{near[0]}"?' if near else f"The keys here are {', '.join(known)}."


_PATH_LINE = re.compile(
    r"^[ \t]*(images|scanner|flat|dark|angles_deg|vectors)[ \t]*=.*", re.MULTILINE
)
_MEANT_ESCAPES = re.compile(r"\\\\|\\u[0-9a-fA-F]{4}")


def _keep_backslashes(line: re.Match[str]) -> str:
    """Keep a Windows path as typed, where TOML would read a form feed in "a\\flat.tif"."""
    return line[0].replace("\\", "/") if "\\" in _MEANT_ESCAPES.sub("", line[0]) else line[0]


def parse_job(text: str) -> JobKeys:
    """Parse and check the top level of a job file."""
    try:
        table = tomllib.loads(_PATH_LINE.sub(_keep_backslashes, text))
    except (ValueError, RecursionError) as error:
        raise InputError(_syntax_fault(text, str(error))) from None
    version = table.get("format")
    if isinstance(version, int) and version > FORMAT:
        raise InputError(
            f"format = {version} is newer than this mpf-gpu, which reads format {FORMAT}. "
            "Upgrade mpf-gpu."
        )
    return checked(JobKeys, table)


def _syntax_fault(text: str, fault: str) -> str:
    place = re.search(r"at line (\d+)", fault)
    line = text.split("\n")[int(place[1]) - 1] if place else text.rstrip().rpartition("\n")[2]
    if re.search("[“”‘’„]", line):
        advice = 'Use straight quotes (").'
    elif "Unescaped" in fault or "hex" in fault:
        advice = "Write / or \\\\ for a backslash, and save the file as UTF-8."
    elif re.search(r"= *-?\d+,\d", line):
        advice = "Write numbers with a decimal point."
    elif "overwrite" in fault or "twice" in fault:
        advice = "Give each key once, and start each scan with a line [[scan]]."
    else:
        advice = "Write key = value, with texts in quotes, and true or false in lower case."
    return f"`{line.strip():.80}` is not TOML: {fault:.100}. {advice}"
