"""defects.csv, and indications.npz, from which `mpf-gpu inspect` makes the list again."""

import json
import zipfile
import zlib
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from mpf_gpu.backends.chunks import even_slices
from mpf_gpu.core import Grid, InputError
from mpf_gpu.inspection.survey import MAPS, MEASURES, NOISES, Survey

_FORMAT = 1
_ROWS_AT_ONCE = 20_000


def write_csv(path: Path, table: np.recarray[Any, Any]) -> None:
    """Write a row for each defect. No cell holds a user's text, which could pass for a formula."""
    names = table.dtype.names or ()
    places = dict.fromkeys(("x_mm", "y_mm", "z_mm"), "%.6g")
    cells = (places.get(n, "%.4g") if table.dtype[n].kind == "f" else "%s" for n in names)
    line = ",".join(cells) + "\n"
    with path.open("w", encoding="ascii", newline="") as file:
        file.write(",".join(names) + "\n")
        for some in even_slices(len(table), _ROWS_AT_ONCE):
            file.writelines(line % row for row in table[some].tolist())


def write_survey(path: Path, survey: Survey) -> None:
    """Write a survey as plain arrays."""
    about = {"format": _FORMAT, "cells": asdict(survey.cells), "facts": survey.facts}
    arrays: dict[str, Any] = {f"map_{name}": cells for name, cells in survey.maps.items()}
    arrays |= survey.columns | {"kind": survey.columns["kind"].astype("S")}
    np.savez(
        path, about=json.dumps(about), amplitudes=survey.amplitudes, errors=survey.errors, **arrays
    )


def read_survey(path: Path) -> Survey:
    """Undo `write_survey`."""
    try:
        with path.open("rb") as file, np.load(file) as stored:
            about = json.loads(str(stored["about"]))
            if about["format"] != _FORMAT:
                raise ValueError(f"its format is {about['format']}")
            columns = {name: stored[name] for name in MEASURES + NOISES}
            return Survey(
                columns | {"kind": stored["kind"].astype(str)},
                stored["amplitudes"],
                stored["errors"],
                Grid(**about["cells"]),
                {name: stored[f"map_{name}"] for name in MAPS},
                about["facts"],
            )
    except (
        OSError,
        EOFError,
        ValueError,
        KeyError,
        TypeError,
        zipfile.BadZipFile,
        zlib.error,
    ) as e:
        raise InputError(
            f"{path} cannot be read ({e}). Name the job or the scans after the folder, and the "
            "volume is searched again."
        ) from None
