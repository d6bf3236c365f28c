"""The results of the mobility and sweep verbs, as text. Only what applies to the run is shown."""

from collections.abc import Sequence
from typing import Any

from ..results import MobilityResult
from ..studies import figures
from ..studies.settings import Settings
from ..studies.sweep import Point, point_of
from .messages import Voice


def print_result(result: MobilityResult, settings: Settings, voice: Voice, *, own: bool) -> None:
    point, notes, axes = point_of(result), result.provenance[0]["notes"], "xyz"[: settings.dimensions]
    per_force, per_time, speed = (" ps/dalton", " nm²/ps", " nm/ps") if own else ("", "", "")
    if groups := result.parameters.get("groups"):
        print(f"Measured the centres of {len(groups)} groups")
    elif chosen := result.parameters["atomSubset"]:
        print(f"Measured {len(chosen)} of the {result.parameters['numParticles']} particles")
    probed = "probe" in result.parameters
    if not (probed and result.parameters["weightless"]):
        print(f"mobility   μ       = {result.mobility}{per_force}")
    if probed:
        print(f"mobility   μ       = {result.probeMobility}{per_force}  (from the probe's real force)")
    print(f"diffusion  D       = {result.diffusion}{per_time}")
    if own or (probed and not settings.temperature):
        print(f"           T_eff   = {result.effectiveTemperature} K")
    if settings.temperature:
        driven = "  (T is the bath's; the drive adds to D)" * bool(point.activity)
        print(f"           T_eff/T = {point.temperatureRatio}{driven}")
    if settings.tensor:
        for symbol, tensor, unit in (("μ", result.mobilityTensor, per_force), ("D", result.diffusionTensor, per_time)):
            for a, axis in enumerate(axes):
                row = "   ".join(f"{symbol}_{axis}{to} = {tensor[a, b]}" for b, to in enumerate(axes))
                print(f"tensor     {row}{unit}")
    if settings.removeDrift:
        print(f"drift      {'   '.join(f'v_{axis} = {result.driftVelocity[a]}' for a, axis in enumerate(axes))}{speed}")
    if "q6End" in notes:
        frozen = "  WARNING: the fluid has crystallised" if "crystallised" in point.flags else ""
        ends = f"{notes['q6Start']:.3f} at the start, {notes['q6End']:.3f} at the end"
        print(f"order      {settings.fluid.order_name}      = {ends}{frozen}")
    for name, check in result.checks.items():
        print(f"{name + ' test':<12} {'ok' if check.passed else 'WARNING'}: {voice.once(check.message) or 'see above'}")


def print_points(points: Sequence[Point], voice: Voice, *, own: bool) -> None:
    """Print a table, and below it each reason for which runs failed."""
    measured = {"mobility": "mobility", "diffusion": "diffusion"}
    if own:
        measured = {"mobility (ps/dalton)": "mobility", "diffusion (nm²/ps)": "diffusion"}
        measured["T_eff (K)"] = "effectiveTemperature"
    further = [None if v is None else (v.halfStep, v.realForce) for v in (point.verification for point in points)]
    columns: dict[str, list[Any]] = {
        "noise": [point.noise for point in points],
        "tau_p": [point.persistenceTime and f"{point.persistenceTime:g}" for point in points],
        "density": [point.density and f"{point.density:g}" for point in points],
        "drive": [figures.activity_label(point) for point in points],
        **{title: [p.result and str(getattr(p.result, name)) for p in points] for title, name in measured.items()},
        "half the step": [each and str(each[0]["mobility"]) for each in further],
        "real force": [each and str(each[1]["mobility"]) for each in further],
        "T_eff/T": [p.result and p.result.parameters["meanTemperature"] and str(p.temperatureRatio) for p in points],
        "status": ["; ".join(point.flags) or "ok" for point in points],
    }
    shown = [[title, *(cell or "-" for cell in cells)] for title, cells in columns.items() if any(cells)]
    widths = [max(map(len, column)) for column in shown]
    for row in zip(*shown, strict=True):
        print("  ".join(map(str.ljust, row, widths)).rstrip())
    for failure in dict.fromkeys(failure for point in points for failure in point.failures):
        print(f"failed: {voice.worded(failure)}")
