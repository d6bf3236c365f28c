"""What a result or a checkpoint holds, checked as it is read."""

import io
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, BinaryIO

import numpy as np

from .. import noise as noises
from .._files import replacing
from .._limits import DRIVES, NOISE_ORDER, STEPS
from .._types import Array, Json, PathLike
from ..statistics import mobility, response
from ..statistics.blocks import MAX_BLOCKS, block_length
from ..statistics.checks import MONITORS
from ..statistics.correlator import lags_up_to
from . import archive


@dataclass(frozen=True, eq=False)
class Run:
    """One trajectory's sums, by block of time, and where it came from."""

    provenance: Json
    #: For each variant of the noise. There are two only where noises of different roughness share the weight.
    sums: tuple[Array, ...]
    counts: Array
    monitor_sums: Array
    monitor_counts: Array

    def __setstate__(self, state: Json) -> None:
        """A result that was pickled by release 0.1 has a single array of sums."""
        sums = state["sums"]
        vars(self).update(state, sums=sums if isinstance(sums, tuple) else (sums,))


def mobility_sums(parameters: Json, *, steady: bool = True) -> mobility.Sums:
    drives, axes = len(parameters.get("drives", ())), parameters["dimensions"]
    DRIVES.check(drives, "it")
    if axes not in (2, 3):
        raise ValueError(f"it has {axes!r} dimensions")
    tensor, drift, probe = (name in parameters for name in ("tensor", "removeDrift", "probe"))
    return mobility.Sums(1 + drives, axes, tensor=tensor, drift=drift or not steady, probe=probe)


def upgraded(kind: str, parameters: Json, runs: Sequence[Run]) -> tuple[Run, ...]:
    """Bring runs from format 1 to 2. Their five sums of a mobility come first, and the rest have seen no sample."""

    def padded(sums: Array) -> Array:
        old = kind == "mobility" and sums.ndim == 3 and sums.shape[2] == 5
        return np.pad(sums, ((0, 0), (0, 0), (0, mobility_sums(parameters).count - 5))) if old else sums

    return tuple(replace(run, sums=tuple(map(padded, run.sums))) for run in runs)


def variant_name(name: str, variant: int) -> str:
    """Name an array of one variant of the noise."""
    return f"{name}_roughest" if variant else name


@dataclass(frozen=True, eq=False)
class Stored:
    """A "mobility", "response" or "density" result. A checkpoint also has a `place`, and the `arrays` to go on from."""

    kind: str
    parameters: Json
    runs: tuple[Run, ...]
    place: Json | None = None
    arrays: Mapping[str, Any] = field(default_factory=dict)

    @property
    def notes(self) -> Json:
        """The notes of its first run."""
        return self.runs[0].provenance["notes"]

    @property
    def steady(self) -> bool:
        """Whether it is of a steady state, and not of waiting times."""
        return "waitingSteps" not in self.parameters

    @property
    def has_samples(self) -> bool:
        """A run that has not reached its waiting times has a result all the same, which says so."""
        return any(run.counts.any() if self.steady else run.provenance["fingerprint"] for run in self.runs)

    def write(self, path: PathLike) -> None:
        with replacing(path) as stream:
            self._write(stream)

    def to_bytes(self) -> bytes:
        self._write(stream := io.BytesIO())
        return stream.getvalue()

    def _write(self, stream: BinaryIO) -> None:
        header: Json = {"kind": self.kind, "parameters": self.parameters, "runs": [run.provenance for run in self.runs]}
        arrays = dict(self.arrays)
        for i, run in enumerate(self.runs):
            arrays |= {variant_name(f"run{i}_sums", v): sums for v, sums in enumerate(run.sums)}
            arrays |= {f"run{i}_{name}": getattr(run, name) for name in _SHARED}
        header["version"] = archive.STEADY_VERSION if self.steady else archive.VERSION
        archive.write(stream, header | ({"checkpoint": self.place} if self.place else {}), arrays)

    @classmethod
    def read(cls, path: PathLike, contents: BinaryIO | None = None) -> "Stored":
        header, arrays = archive.read(path, contents)
        try:
            runs = []
            for i, provenance in enumerate(header["runs"]):
                names = [variant_name(f"run{i}_sums", v) for v in (0, 1)]
                sums = (arrays.pop(names[0]), *([arrays.pop(names[1])] if names[1] in arrays else []))
                runs.append(Run(provenance, sums, *(arrays.pop(f"run{i}_{name}") for name in _SHARED)))
            kind, parameters = header["kind"], header["parameters"]
            current = upgraded(kind, parameters, runs) if header["version"] < 2 else tuple(runs)
            stored = cls(kind, parameters, current, header.get("checkpoint"), arrays)
            stored._check()
        except KeyError as error:
            raise archive.damaged(path, f"it lacks the entry {error}") from None
        except (ValueError, TypeError, AttributeError, IndexError, OverflowError) as error:
            raise archive.damaged(path, error) from None
        return stored

    def _check(self) -> None:
        """Make sure that every size in the header is that of an array which is really there."""
        if self.kind not in ("mobility", "response", "density") or not isinstance(self.notes, dict):
            raise ValueError(f"its kind, {self.kind!r}, or its notes make no sense")
        for run in self.runs:
            reports = run.provenance["reports"]
            if not all(isinstance(value, int) for value in (reports, *run.provenance["seeds"])) or reports < 0:
                raise ValueError("its number of reports or its seeds are not whole numbers")
            if reports or self.place is None or not self.steady:
                count = reports if self.steady else run.provenance["cycles"]
                self._check_sums(run, min(-(-count // block_length(count)), MAX_BLOCKS))

    def _waiting_times(self, run: Run) -> int:
        """Return their number, having checked what only such a result has."""
        waits, period = self.parameters["waitingSteps"], self.parameters["periodSteps"]
        protocol = run.provenance["protocol"]
        counts = [*waits, period or 0, run.provenance["steps"], protocol["reached"] + 1]
        counts += [step for step, _ in protocol["digests"]]
        if not all(isinstance(n, int) and n >= 0 for n in counts) or sorted(set(waits)) != waits or not waits:
            raise ValueError("its waiting times, period or protocol are not in whole steps, or not in order")
        STEPS.check(max(counts), "its run")
        return len(waits)

    def _check_sums(self, run: Run, blocks: int) -> None:
        parameters = self.parameters
        longest, interval = parameters["maxLagReports"], parameters["reportInterval"]
        if (
            not all(isinstance(n, int) and n > 0 for n in (longest, interval))
            or not 0 < parameters["stepSize"] < math.inf
        ):
            raise ValueError("its lags are not positive")
        STEPS.check(longest * interval, "its longest lag")
        STEPS.check(run.provenance["reports"] * interval, "its run")
        short = parameters.get("shortLags", [])
        if not all(isinstance(n, int) and 0 < n < interval for n in short) or sorted(set(short)) != short:
            raise ValueError("its short lags are not below a report, or not in order")
        lags = (len(short) + len(lags_up_to(longest))) * (1 if self.steady else self._waiting_times(run))
        monitors = min(max(run.monitor_sums.shape[-1], 2), len(MONITORS)) if self.steady else 1
        shapes: list[tuple[Array, tuple[int, ...]]] = [
            (run.counts, (lags,)),
            *((array, (monitors,)) for array in (run.monitor_sums, run.monitor_counts)),
        ]
        for variant, sums in enumerate(run.sums):
            if self.kind != "mobility":
                order = response.order_of(sums) if variant else parameters["order"]
                NOISE_ORDER.check(order, "its noise")
                size = 2 if self.kind == "density" else math.prod(parameters["observableShape"])
                shapes.append((sums, (lags, response.sums_per_lag(order), size + ("explicitTerm" in parameters))))
            else:
                layout = mobility_sums(parameters, steady=self.steady)
                shapes.append((sums, (lags, layout.count + layout.paths * layout.axes * (not self.steady))))
        if any(array.shape != (blocks, *shape) for array, shape in shapes) or len(run.sums) != len(self.runs[0].sums):
            raise ValueError("its sums do not have the shapes that its header gives")

    def narrowed(self, noise: noises.Noise) -> "Stored":
        """Return it as if its noise had been given as `noise`, which equals it but may fix an open split."""
        own = noises.variants(noises.rebuild(self.parameters["noise"]))
        if len(own) == 1 or "drives" in self.parameters or len(noises.variants(noise)) > 1 or not self.steady:
            return self
        variant = own.index(noise)
        runs = tuple(replace(run, sums=run.sums[variant:][:1] or run.sums) for run in self.runs)
        parameters = self.parameters | {"noise": noises.describe(noise)}
        if "order" in parameters:
            parameters["order"] = response.order_of(runs[0].sums[0])
        arrays = {name: self.arrays.get(variant_name(name, variant), array) for name, array in self.arrays.items()}
        return Stored(self.kind, parameters, runs, self.place, arrays)


_SHARED = ("counts", "monitor_sums", "monitor_counts")
