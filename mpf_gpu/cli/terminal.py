"""What the user sees. Text is shown as it is, never as markup, since it holds users' file names."""

import io
import logging
import re
import sys
import time
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from rich import progress as bars
from rich.console import Console
from rich.text import Text

from mpf_gpu.core import DeviceError, InputError, Progress
from mpf_gpu.core.errors import DataWarning
from mpf_gpu.core.messages import LOGGER

_stdout, _stderr = (Console(stderr=stderr, soft_wrap=True) for stderr in (False, True))
_CONTROL_CODES = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]")


def print_line(text: str = "", style: str = "") -> None:
    """Print on the standard output."""
    _output().print(_text(text, style))


def print_rows(rows: Iterable[tuple[str, str]]) -> None:
    """Print names and their values, in two columns."""
    rows = list(rows)
    width = max((len(name) for name, _ in rows), default=0)
    for name, value in rows:
        _output().print(Text.assemble(_text(f"  {name:{width}}  ", "dim"), _text(value)))


@contextmanager
def plain_messages() -> Iterator[None]:
    """Show each warning once, and a failure of known cause as a message with no traceback."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    shown: set[str] = set()

    def show(message: Warning | str, *_: object, **__: object) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            _complain("Warning: ", "bold yellow", str(message))

    LOGGER.setLevel(logging.INFO)
    LOGGER.addHandler(printer := _NotePrinter())
    with warnings.catch_warnings(action="always", category=DataWarning):
        warnings.showwarning = show
        try:
            yield
        except (InputError, DeviceError) as error:
            _complain("Error: ", "bold red", str(error))
            sys.exit(2)
        except MemoryError:
            _complain("Error: ", "bold red", "The memory ran out. Bin the images, as with --bin 2.")
            sys.exit(2)
        finally:
            LOGGER.removeHandler(printer)


@contextmanager
def showing_progress() -> Iterator[Progress]:
    """Show a bar for each stage on a terminal; in a log, a line as each stage ends."""
    if not (sys.stderr.isatty() and _stderr.is_interactive):
        yield _Log()
        return
    display = bars.Progress(
        bars.TextColumn("{task.description}", markup=False),
        bars.BarColumn(),
        bars.MofNCompleteColumn(),
        bars.TimeRemainingColumn(elapsed_when_finished=True),
        console=_stderr,
        refresh_per_second=4,
        speed_estimate_period=3600,  # One iteration on a real scan may take minutes.
        redirect_stdout=False,
    )
    running: dict[str, bars.TaskID] = {}

    def advance(stage: str, done: int, total: int) -> None:
        if stage not in running:
            running[stage] = display.add_task(_text(stage).plain, total=total)
        display.update(running[stage], completed=done, total=total)
        if done >= total:
            del running[stage]

    with display:
        yield advance


class _NotePrinter(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        print_line(f"Note: {record.getMessage()}", "dim")


class _Log:
    _PATIENCE_S = 30

    def __init__(self) -> None:
        self._began: dict[str, float] = {}
        self._spoke = time.monotonic()

    def __call__(self, stage: str, done: int, total: int) -> None:
        now = time.monotonic()
        seconds = now - self._began.setdefault(stage, now)
        if done >= total or now - self._spoke > self._PATIENCE_S:
            print_line(f"{stage}: {done}/{total} in {seconds:.1f} s")
            self._spoke = now
        if done >= total:
            del self._began[stage]


def _output() -> Console:
    # On a shared screen, only the bars' own console can print without tearing them.
    return _stderr if sys.stdout.isatty() and _stderr.file.isatty() else _stdout


def _complain(kind: str, style: str, message: str) -> None:
    _stderr.print(Text.assemble((kind, style), _text(message)))


def _text(text: str, style: str = "") -> Text:
    return Text(_CONTROL_CODES.sub(" ", text), style)
