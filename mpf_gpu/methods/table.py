"""The table of methods, and the only place that chooses among them."""

from collections.abc import Sequence

from mpf_gpu.core import Geometry, warn
from mpf_gpu.core.options import Settings, check_choice
from mpf_gpu.methods.average import Average
from mpf_gpu.methods.fdk import Fdk
from mpf_gpu.methods.mpf import Mpf
from mpf_gpu.methods.poly_mpf.method import PolyMpf
from mpf_gpu.methods.protocol import Method
from mpf_gpu.methods.ray_mpf.method import RayMpf

_ALL: tuple[Method, ...] = (
    Fdk(),
    Average("pnp", one_scan=True),
    Average("average"),
    Average("pixel-average", pixel_weighted=True),
    Mpf("mpf"),
    Mpf("pixel-mpf", pixel_weighted=True),
    RayMpf(),
    PolyMpf(),
)
METHODS = {method.name: method for method in _ALL}

AUTO = ("poly-mpf", "ray-mpf")
"""`auto` takes the first of these that heeds every setting that was given, or else the last."""
_AUTO_OF_UNNAMED_CHECKPOINTS = "ray-mpf"


def choose_method(settings: Settings, begun_by: Sequence[str | None] = ()) -> Method:
    """Return the method that `settings` ask for.

    `begun_by` has the method of each checkpoint that is being resumed, and `auto` keeps to that.
    It is `None` for a checkpoint of release 0.1.0, which did not record it.
    """
    check_choice("method", settings.method, ["auto", *METHODS])
    if settings.method != "auto":
        return METHODS[settings.method]
    if begun_by:
        name = begun_by[0] or _AUTO_OF_UNNAMED_CHECKPOINTS
        check_choice("The checkpoint's method", name, METHODS)
        return METHODS[name]
    methods = [METHODS[name] for name in AUTO]
    return next((method for method in methods if not _ignored(method, settings)), methods[-1])


def check_method(method: Method, geometries: Sequence[Geometry], settings: Settings) -> None:
    """Refuse what `method` cannot do, and warn of the settings that it ignores."""
    method.check(geometries, settings)
    if ignored := _ignored(method, settings):
        them = "them" if len(ignored) > 1 else "it"
        warn(
            f"The method {method.name} ignores {', '.join(ignored)}. Leave {them} out, or choose "
            "another method."
        )


def _ignored(method: Method, settings: Settings) -> list[str]:
    return [name for name in settings.given() if name not in method.uses]
