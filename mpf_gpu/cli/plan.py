"""A plan in words, for `info` and `fuse`."""

from mpf_gpu.backends.tiers import Tier
from mpf_gpu.cli.terminal import print_line, print_rows
from mpf_gpu.core.resources import size_text
from mpf_gpu.runtime.plan import Plan


def print_plan(plan: Plan) -> None:
    """Print what the run needs."""
    print_line(
        "Plan" if all(plan.extents) else "Plan, for a part that fills the field of view", "bold"
    )
    disk = f"up to {size_text(plan.output_bytes)} for the result and its checkpoints"
    if plan.spill_bytes and not plan.refusal():
        disk += f", and about {size_text(plan.spill_bytes)} spilled"
        disk += f" to {plan.spill_folder}" if plan.resources.checkpoints else ""
    rows = [("Host memory", _host(plan)), ("Device memory", _gpu(plan)), ("Disk", disk)]
    if plan.resources.client is not None and plan.cost.worker_bytes:
        each, least = size_text(plan.cost.worker_bytes), size_text(plan.least_bytes)
        rows.append(("Workers", f"up to {each} for each scan; one that spills needs {least}"))
    print_rows([*rows, ("Time", _time(plan))])


def _host(plan: Plan) -> str:
    budget, whole = size_text(plan.budget), size_text(plan.host_bytes)
    if plan.refusal():
        return f"about {whole} without spilling; the budget is {budget}"
    text = f"about {size_text(plan.peak_bytes)}, of {budget}"
    return f"{text}; it would be {whole} without spilling" if plan.spill_bytes else text


def _gpu(plan: Plan) -> str:
    needed = size_text(plan.gpu_bytes)
    if plan.gpu_free is None:
        return f"none; a GPU would hold the whole run in {needed}"
    text = f"about {size_text(plan.gpu_peak_bytes)}, of {size_text(plan.gpu_free)}"
    if plan.tier is Tier.OFFLOADED:
        text += f", and {size_text(plan.pinned_bytes)} of pinned host memory"
    elif plan.tier is Tier.STREAMED:
        text += ", for pieces of arrays on the host"
    return text if plan.tier is Tier.RESIDENT else f"{text}; the whole run would take {needed}"


def _time(plan: Plan) -> str:
    seconds = plan.seconds
    if seconds < 90:
        text = f"{max(seconds, 1):.0f} s"
    else:
        text = f"{seconds / 60:.0f} min" if seconds < 5400 else f"{seconds / 3600:.1f} h"
    alone = plan.gpu_free is None and plan.resources.client is None
    return f"roughly {text}" + ("" if alone else " if this machine's CPU did all the work")
