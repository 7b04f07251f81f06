"""A whole default fusion, poses unknown, beside the FDKs of its scans."""

from dataclasses import replace

import mpf_gpu as mpf
from benchmarks import graded, yardstick
from benchmarks.contest import Contest, Options, Run, Unavailable
from benchmarks.peers import astra, rtk


def fusion(options: Options) -> Contest:
    """The yardstick's plug with all faults, whatever the size that is asked for."""
    if options.size < 160:
        raise Unavailable("its size is fixed, at 160")
    folder, backend = graded.case("plug-2"), options.backend
    job = mpf.load_job(folder / "job.toml")
    scans = [replace(scan, projections=backend.asarray(scan.projections)) for scan in job.scans]
    peer = rtk if options.device == "cpu" else astra

    def fdks() -> Run:
        runs = [peer.fdk(scan.projections, scan.geometry, job.grid) for scan in scans]
        return lambda: [run() for run in runs]

    def compare(result: mpf.Result, _: object) -> dict[str, float]:
        figures = yardstick.grade(folder, backend.to_host(result.volume))
        share = result.seconds["estimate"] / sum(result.seconds.values())
        return {"error": figures["error"], "found": figures["found"], "share_estimating": share}

    return Contest(
        "two scans of a plug into 160³",
        lambda: mpf.reconstruct(scans, job.grid, device=options.device),
        "RTK's FDK of both" if peer is rtk else "bare ASTRA's FDK of both",
        fdks,
        target=1 / 2,
        compare=compare,
    )


CASES = {"fusion": fusion}
