"""The commands and their flags. Each imports its work only when it runs, so that help is quick."""

import os
import signal
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from mpf_gpu import __version__
from mpf_gpu.cli import terminal

if TYPE_CHECKING:
    from mpf_gpu.core.options import Options

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)

Sources = Annotated[
    list[Path],
    typer.Argument(metavar="JOB_OR_SCAN", help="A job file, or a scanner's folder for each pose."),
]
Out = Annotated[Path, typer.Option("--out", "-o", metavar="OUT", help="The folder for the result.")]
Method = Annotated[
    str,
    typer.Option(
        metavar="NAME",
        help="fdk, pnp, average, pixel-average, mpf, pixel-mpf, ray-mpf or poly-mpf. auto takes "
        "poly-mpf, or ray-mpf with a setting that only it has.",
    ),
]
Device = Annotated[
    str,
    typer.Option(
        metavar="NAME", help="cpu, cuda, cuda:N or cuda:all; auto takes a GPU if one works."
    ),
]
Iterations = Annotated[
    int | None,
    typer.Option(metavar="N", help="Run exactly N outer iterations, converged or not."),
]
Binning = Annotated[
    int | None,
    typer.Option("--bin", metavar="N", help="Average N x N pixels, in place of each scan's bin."),
]
Format = Annotated[
    Literal["tif", "nrrd", "vgi", "zarr"],
    typer.Option(
        "--format", help="tif for Fiji; nrrd for 3D Slicer; vgi for VGSTUDIO; zarr for napari."
    ),
]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace an earlier result in OUT.")]
Memory = Annotated[
    str | None,
    typer.Option(metavar="SIZE", help="The most memory to use, as 8GB. By default, what is free."),
]
Scratch = Annotated[
    Path | None,
    typer.Option(metavar="FOLDER", help="Where to spill what does not fit. By default, by OUT."),
]
Resume = Annotated[bool, typer.Option("--resume", help="Go on from the last checkpoint in OUT.")]
Scheduler = Annotated[
    str | None,
    typer.Option(metavar="ADDRESS", help="Share the solve among this Dask scheduler's workers."),
]


def _options(
    method: str,
    iterations: int | None,
    device: str,
    memory: str | None = None,
    scratch: Path | None = None,
    checkpoints: Path | None = None,
    resume: bool = False,
) -> "Options":
    from mpf_gpu.core.options import Options, Settings
    from mpf_gpu.core.resources import Resources

    resources = Resources(memory, scratch, checkpoints, resume, owns_process=True)
    return Options(Settings(method, iterations), resources=resources, device=device)


def _show_version(asked: bool) -> None:
    if asked:
        print(f"mpf-gpu {__version__}")
        raise typer.Exit


@app.callback()
def _about(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Fuse X-ray CT scans of one part, in several poses, into one volume free of metal streaks."""


@app.command()
def demo(
    out: Out = Path("demo-out"),
    method: Method = "auto",
    device: Device = "auto",
    iterations: Iterations = None,
    format: Format = "tif",
    overwrite: Overwrite = False,
) -> None:
    """Simulate a part, fuse its scans, and write the report."""
    from mpf_gpu.cli.demo import run_demo

    run_demo(_options(method, iterations, device), out, format, overwrite)


@app.command()
def fuse(
    sources: Sources,
    out: Out,
    method: Method = "auto",
    device: Device = "auto",
    iterations: Iterations = None,
    binning: Binning = None,
    format: Format = "tif",
    overwrite: Overwrite = False,
    memory: Memory = None,
    scratch: Scratch = None,
    resume: Resume = False,
    scheduler: Scheduler = None,
) -> None:
    """Fuse scans into one volume, and write it with its report."""
    from mpf_gpu.cli.fuse import run_fuse
    from mpf_gpu.io.writers.folder import work_folder
    from mpf_gpu.pipeline.output import open_output

    output = open_output(out, format, overwrite, resume)
    options = _options(method, iterations, device, memory, scratch, work_folder(out), resume)
    run_fuse(sources, binning, options, output, scheduler)


@app.command()
def info(
    sources: Sources,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON, and nothing else.")] = False,
    method: Method = "auto",
    device: Device = "auto",
    iterations: Iterations = None,
    binning: Binning = None,
    memory: Memory = None,
) -> None:
    """Show what would be read, and what memory, disk and time `fuse` would need."""
    from mpf_gpu.cli.info import run_info, run_plan

    job = run_info(sources, binning, as_json)
    if not as_json:
        run_plan(job, _options(method, iterations, device, memory))


@app.command()
def inspect(
    out: Annotated[Path, typer.Argument(metavar="OUT", help="A folder that `fuse` wrote.")],
    sources: Annotated[
        list[Path] | None,
        typer.Argument(metavar="[JOB_OR_SCAN]...", help="Its scans, to search the volume anew."),
    ] = None,
    significance: Annotated[
        float, typer.Option(metavar="N", help="List what is N times the local noise; 3 or more.")
    ] = 5.0,
    min_contrast: Annotated[
        float, typer.Option(metavar="FRACTION", help="Leave out what is fainter; 0.04 or more.")
    ] = 0.06,
    min_diameter: Annotated[
        float, typer.Option(metavar="MM", help="Leave out what is smaller.")
    ] = 0.0,
    max_pore: Annotated[
        float | None, typer.Option(metavar="MM", help="A wider closed space is part of the design.")
    ] = None,
    max_inclusion: Annotated[
        float | None, typer.Option(metavar="MM", help="A wider dense body is an insert.")
    ] = None,
    mesh: Annotated[
        bool, typer.Option("--mesh", help="Write the surfaces of the part and of its metal.")
    ] = False,
    mesh_format: Annotated[
        Literal["ply", "stl"] | None, typer.Option(help="By default ply. It implies --mesh.")
    ] = None,
    device: Device = "auto",
    memory: Memory = None,
    scratch: Scratch = None,
) -> None:
    """List a result's defects again with other thresholds, with no new solve."""
    from mpf_gpu.cli.inspect import run_inspect
    from mpf_gpu.core.resources import Resources
    from mpf_gpu.inspection.defects import Thresholds

    thresholds = Thresholds(significance, min_contrast, min_diameter, max_pore, max_inclusion)
    resources = Resources(memory, scratch or (out if out.is_dir() else None))
    suffix = mesh_format or ("ply" if mesh else None)
    run_inspect(out, sources or [], thresholds, suffix, device, resources)


@app.command()
def advise(
    source: Annotated[
        Path, typer.Argument(metavar="SCAN", help="A scanner's folder, or a job file.")
    ],
    device: Device = "auto",
    binning: Binning = None,
) -> None:
    """From a first scan, tell how to place the part for the next."""
    from mpf_gpu.cli.advise import run_advise

    run_advise(source, binning, device)


@app.command()
def doctor() -> None:
    """Show what this machine can run, and test each of its devices."""
    from mpf_gpu.cli.doctor import run_doctor

    raise typer.Exit(0 if run_doctor() else 1)


def main() -> None:
    """Run the command in `sys.argv`, and exit."""
    # Our matrices are small. On a busy machine, BLAS's threads would mostly wait for each other.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # A job scheduler's signal must clear away half-written files, as Ctrl-C does.
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    with terminal.plain_messages():
        app(prog_name="mpf-gpu")
