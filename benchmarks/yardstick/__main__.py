"""Write simulated cases, and grade reconstructions of them."""

import argparse
import json
from collections.abc import Callable, Sequence
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

import tifffile

from benchmarks import yardstick


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command that the arguments name."""
    parser = _parser()
    options = vars(parser.parse_args(arguments))
    try:
        options.pop("run")(**options)
    except (OSError, ValueError) as error:
        parser.error(str(error))


def _print_figures(judge: Callable[[Path, Any], object], case: Path, volumes: list[Path]) -> None:
    for volume in volumes:
        print(json.dumps(judge(case, tifffile.imread(volume))))


def _print_defects(case: Path) -> None:
    for defect in yardstick.true_defects(case):
        print(json.dumps(asdict(defect)))


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("python -m benchmarks.yardstick", description=__doc__)
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(name: str, run: Callable[..., object], text: str) -> Callable[..., object]:
        subparser = commands.add_parser(name, help=text, description=text)
        subparser.set_defaults(run=run)
        return subparser.add_argument

    add = command("scan", yardstick.write_case, "scan an assembly on a scanner with faults")
    add("assembly", choices=yardstick.ASSEMBLIES)
    add("out", type=Path, help="a new folder")
    add("--size", type=int, default=160, help="voxels along a side")
    add("--seed", type=int, default=0, help="chooses the defects, poses, noise and faults")
    add(
        "--without",
        type=lambda text: [name for name in text.split(",") if name],
        default=(),
        help=f"all, or some of {','.join(yardstick.FAULT_NAMES)}",
    )
    add("--no-metal", dest="metal", action="store_false", help="scan with no metal in the part")
    add("--no-defects", dest="defects", action="store_false", help="seed none; gaps and voids stay")
    add("--dose", type=float, default=1.0, help="multiplies the photons of each view")
    add("--scanner", choices=yardstick.SCANNERS, default="standard")
    add("--poses", type=int, choices=(1, 2, 3), default=2)

    add = command("ideal", yardstick.write_ideal_case, "scan a simple part on the ideal scanner")
    add("part", choices=yardstick.PARTS)
    add("out", type=Path, help="a new folder")
    add("--bin", dest="binning", type=int, default=8, help="8 gives 112³ voxels, 2 gives 448³")
    add("--seed", type=int, default=0, help="chooses the noise")
    add("--no-metal", dest="metal", action="store_false", help="scan with the metal taken out")
    add("--askew", action="store_true", help="shift and roll the detector, unsaid")

    for name, judge, source in (
        ("grade", yardstick.grade, "scan"),
        ("score", yardstick.score, "ideal"),
    ):
        add = command(
            name, partial(_print_figures, judge), f"{name} volumes of a case from {source}"
        )
        add("case", type=Path)
        add("volumes", type=Path, nargs="+", metavar="VOLUME.tif")

    command("defects", _print_defects, "list the true defects of a case")("case", type=Path)
    return parser


if __name__ == "__main__":
    main()
