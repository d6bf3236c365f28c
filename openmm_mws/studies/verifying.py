"""Verify a finished run, and keep what that measured beside the run's result."""

import dataclasses
import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import openmm
from openmm import app

from .._files import replacing
from ..errors import BlowUpError, ReliabilityWarning
from ..reporters import WeightReporter
from ..results import Stored
from ..verification import Evidence, Verification, gather
from .models import calibrated_step


def path_for(result: Path) -> Path:
    return result.with_suffix(".verified")


def _mark(result: Path) -> str:
    """Return the file's first line, which ties it to one run of one length."""
    provenance = Stored.read(result).runs[0].provenance
    return f"{provenance['fingerprint']} {provenance['reports']}"


def evidence_of(result: Path) -> Evidence | None:
    """Return what was measured for a saved result as it now is. What is out of date or damaged is measured again."""
    try:
        mark, text = path_for(result).read_text(encoding="utf-8").split("\n", 1)
        return Evidence.from_text(text) if mark == _mark(result) else None
    except (OSError, ValueError, TypeError, LookupError, AttributeError, ArithmeticError, RecursionError):
        return None


def ensure(simulation: app.Simulation, reporter: WeightReporter[Any], result: Path, *, progress: bool = False) -> None:
    """Verify the reporter, unless that is done. A failure is only warned of, since the saved `result` still stands."""
    if evidence_of(result) is not None:
        return
    try:
        _, evidence = gather(simulation, reporter, steps=None, strength=None, progress=progress)
    except (ValueError, BlowUpError, openmm.OpenMMException) as error:
        warnings.warn(f"A run could not be verified. {error}", ReliabilityWarning, stacklevel=1)
        return
    with replacing(path_for(result)) as stream:
        stream.write(f"{_mark(result)}\n{evidence.to_text()}\n".encode())


def verdict(merged: Any, replicas: Sequence[Path]) -> Verification | None:
    """Judge the merged result of some saved ones, or return None unless all of them were verified."""
    found = [evidence for evidence in map(evidence_of, replicas) if evidence is not None]
    if len(found) < len(replicas):
        return None
    evidence, notes = Evidence.pooled(found), merged.provenance[0]["notes"]
    known = calibrated_step(notes["settings"]) if "settings" in notes and "q6End" in notes else 0
    return Verification(merged, dataclasses.replace(evidence, longest=max(evidence.longest, known)))


def flags_of(verifications: Iterable[Verification | None]) -> list[str]:
    return [flag for each in verifications for flag in (["not verified"] if each is None else each.flags)]
