"""The results, for reading."""

from typing import Any

from benchmarks.machine import Machine

_HEADINGS = ("case", "ours", "peer", "ratio", "target", "memory (peer)", "share of peak")


def render(machine: Machine, rows: dict[str, dict[str, Any]]) -> str:
    """The machine, a Markdown table, and a line about each case."""
    timed = [(name, *_cells(row)) for name, row in rows.items() if "ours" in row]
    widths = [max(map(len, column)) for column in zip(_HEADINGS, *timed, strict=True)]
    table = [
        "| " + " | ".join(map(str.ljust, cells, widths)) + " |"
        for cells in (_HEADINGS, ["-" * width for width in widths], *timed)
    ]
    notes = [f"- {name}: {_remarks(row)}" for name, row in rows.items()]
    return "\n".join([*_machine(machine), "", *table, "", *notes])


def _machine(machine: Machine) -> list[str]:
    lines = [
        f"{machine.processor}, {machine.threads} threads, {machine.isa}, "
        f"{machine.memory_bytes / 1e9:.0f} GB; device {machine.device}",
        machine.software,
    ]
    if machine.peak_flops and machine.peak_bytes_per_s:
        gflops, gbytes = machine.peak_flops / 1e9, machine.peak_bytes_per_s / 1e9
        lines.append(f"Measured peaks: {gflops:.0f} GFLOP/s, {gbytes:.0f} GB/s")
    return lines


def _cells(row: dict[str, Any]) -> tuple[str, ...]:
    ours, peer, target, share = (row[key] for key in ("ours", "peer", "target", "share_of_peak"))
    verdict = "" if not (peer and target) else " met" if row["ratio"] >= target else " MISSED"
    return (
        _time(ours),
        _time(peer) if peer else "",
        f"{row['ratio']:.3g}" if peer else "",
        f"{target:g}{verdict}" if target else "",
        f"{ours['peak_bytes'] / 1e6:.0f} MB"
        + (f" ({peer['peak_bytes'] / 1e6:.0f})" if peer else ""),
        f"{share['share']:.0%} {share['of']}" if share else "",
    )


def _time(side: dict[str, Any]) -> str:
    spread = " (once)" if side["spread"] is None else f" ±{side['spread'] / 2:.0%}"
    return f"{side['seconds']:.3g} s{spread}"


def _remarks(row: dict[str, Any]) -> str:
    against = f"against {row['peer']['name']}" if row.get("peer") else ""
    figures = (f"{name} {value:.4g}" for name, value in row.get("quality", {}).items())
    return "; ".join(filter(None, (row.get("work"), against, *figures, row["note"])))
