"""What a short run shows of the forces and the drives, for `recommendStep`."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import openmm
from numpy.typing import NDArray

from ._types import Array
from .contexts import groups, identity, reading
from .contexts.activity import arrays_of, value_of
from .contexts.binding import Binding
from .contexts.weights import WeightReader
from .drives import DriveProgram
from .drives.base import numbers_of
from .dynamics import variables

#: In a step, steering may turn a swimmer at right angles to it by this angle, and a speed factor change by this share.
_STEERED, _SENSED = 0.05, 0.07
#: A weak pattern must be resolved too, so a field may change by this share of its standard deviation.
_PATTERN = 0.15
#: Under a force with a curl w and a stiffness k, a step spirals outwards and adds the share w² dt/2k to a variance.
#: That may be this much. Where nothing is stiff, k is taken as the second number times w.
_SPIRAL, _SOFTEST = 0.01, 0.1
#: The trial looks at the forces at least so often, and once in so many steps.
LOOKS, _BETWEEN = 20, 100
_ITERATIONS = 20


def _curled(binding: Binding) -> NDArray[np.bool]:
    """Return whether each particle may feel a curl, which takes an active force that changes as the particles move."""
    record, start = binding.record, reading.positions(binding.context)
    if not record.active or any(
        force.kind not in ("CustomExternalForce", "CustomCompoundBondForce") for force in record.active
    ):
        return np.full(len(start), bool(record.active))
    alone, found = reading.on_reference(record.system(record.active)), []
    reading.copy_state(binding.context, alone)
    for size in (0, 0.01, 1, 100):
        alone.setPositions(start + size * identity.scatter(len(start), 0))
        found.append(reading.forces(alone))
    return np.any(np.array(found) != found[0], axis=(0, 2))


def _swimmers(drive: DriveProgram, reader: WeightReader) -> NDArray[np.bool]:
    """Return which particles a drive moves, or all that have a mass if it moves none."""
    moved = drive.impulse(reader.xi, 1) > 0
    return moved if moved.any() else reader.masses > 0


class Trial:
    """What some looks at the Context show, over so many `steps`."""

    def __init__(
        self,
        binding: Binding,
        integrator: openmm.CustomIntegrator,
        reader: WeightReader,
        steps: int,
        advance: Callable[[int], None],
    ) -> None:
        self._context, self._reader, self._mask = binding.context, reader, groups.integrated(binding, integrator)
        self._moving = (reader.masses > 0)[:, None] * (np.arange(3) < reader.dimensions)
        self._looks = max(LOOKS, steps // (2 * _BETWEEN) * 2)
        counts = np.unique(np.geomspace(1, steps // self._looks, 6).round().astype(int))
        self._times = counts * reader.dt
        #: For each half of the trial, each of those times and each particle: the summed squares of the displacement,
        #: of what the change of the forces adds to it if the time is taken as one step, and of the part of that which
        #: is not linear.
        self.squares = np.zeros((2, len(counts), 3, len(reader.masses)))
        #: The mean displacements in those times, and the mean of force over friction.
        self._moves, self._pull = np.zeros((len(counts), *self._moving.shape)), np.zeros(self._moving.shape)
        numbers = [
            np.broadcast_to(np.abs(each), reader.xi.shape)
            for drive in reader.activity
            for each in numbers_of(drive).values()
        ]
        scales = np.round(np.log2(np.array([reader.xi, reader.temperature, *numbers]) + 1e-300))
        #: A label for each particle. One kind has its friction, temperature and drives within a factor of 2.
        self._kinds = np.unique(scales, axis=1, return_inverse=True)[1].ravel()
        #: The largest |k|/ξ, the largest -k/ξ, and with inertia the largest |k|/m.
        self.stiffness = self.instability = self.squared_frequency = 0.0

        #: For each of the drives' `factors`, its summed square and those of its change in each time.
        self._factors: Any = 0.0
        #: Their sums along each axis.
        self._totals: Any = 0.0
        #: The fastest rate of steering, and along the displacements u the sums of u², k u² and w² u².
        self._pace, self._curl = 0.0, np.zeros(3)
        self._curled = _curled(binding)[:, None]
        for look in range(self._looks):
            factors = [self._sensed(binding, integrator, advance)]
            start, ends = reading.positions(self._context), []
            for count in np.diff(counts, prepend=0).tolist():
                advance(count)
                ends.append(reading.positions(self._context))
                factors.append(self._sensed(binding, integrator))
            changes = np.array([factors[0], *(each - factors[0] for each in factors[1:])])
            self._factors += np.sum(changes**2, axis=(2, 3))
            self._totals += factors[0].sum(axis=1)
            binding.trial(functools.partial(self._measure, 2 * look // self._looks, start, ends))

    def _sensed(
        self, binding: Binding, integrator: openmm.CustomIntegrator, advance: Callable[[int], None] | None = None
    ) -> Array:
        """Return the drives' `factors`, (factors, N, 3), and note their steering. `advance` brings them up to date."""
        drives, masses = (
            [drive for drive in self._reader.forcing.drives if drive.paces or drive.factors],
            self._reader.masses,
        )
        if not drives:
            return np.zeros((0, 1, 3))
        if advance is not None:
            advance(1)
        arrays, scalars = arrays_of(binding, integrator), variables.global_values(integrator)
        arrays["f"] = reading.forces(self._context, self._mask)

        def value(expression: str) -> Array:
            return np.where(self._moving, value_of(expression, scalars, arrays, masses), 0)

        for drive in drives:
            rates = sum(np.linalg.norm(value(pace), axis=1) for pace in drive.paces)
            # Each swimmer counts by its own rate, so that those which nothing steers do not lower the mean.
            self._pace = max(self._pace, float(np.sum(rates**2) / (np.sum(rates) or 1)))
        factors = [value(each) * _swimmers(drive, self._reader)[:, None] for drive in drives for each in drive.factors]
        return np.array(factors).reshape(-1, len(masses), 3)

    def step_to_sense(self) -> float:
        """Return the step that resolves the steering, and the changes of what the swimmers sense."""
        drives, changes = [drive for drive in self._reader.forcing.drives for _ in drive.factors], []
        for sums, totals, drive in zip(self._factors.T, self._totals, drives, strict=True):
            samples = self._looks * np.count_nonzero(_swimmers(drive, self._reader))
            varied = np.inf if drive.sensors else (sums[0] - np.sum(totals**2) / samples) * (_PATTERN / _SENSED) ** 2
            scale = min(sums.max(), varied) if varied > 1e-9 * sums[0] else sums.max()
            changes += [np.sqrt(sums[1:] / scale)] if sums[1:].any() else []
        steps = [self._time_of(_SENSED, change, self._power_of(change)) for change in changes]
        return min([_STEERED / self._pace if self._pace else math.inf, *steps])

    def step_to_circle(self) -> float:
        """Return the step that follows a force which is not a gradient around its circles."""
        size, stiff, curl = self._curl
        return 2 * _SPIRAL * max(stiff, _SOFTEST * math.sqrt(curl * size)) / curl if curl > 0 else math.inf

    def _add_curl(self, start: Array, mode: Array, scale: Array) -> None:
        """With J the Jacobian of the forces, |Ju|² - u·JJu is zero for a gradient, and 2w²u² under a curl w."""
        here = self._forces(start)
        once = self._jacobian(start, here, scale, mode)
        twice = self._jacobian(start, here, scale, once)
        self._curl += np.vdot(mode, mode), np.vdot(mode, once), (np.vdot(once, once) - np.vdot(mode, twice)) / 2

    def _jacobian(self, start: Array, here: Array, scale: Array, mode: Array) -> Array:
        """Return minus the forces' Jacobian times a `mode`, with `scale` on both sides of it."""
        # Far enough that single precision and the jump of a force at its cutoff do not show.
        size = 1e-3 / (np.abs(scale * mode).max() or 1)
        return scale * (here - self._forces(start + size * scale * mode)) / size

    def _forces(self, where: Array) -> Array:
        reading.place(self._context, where)
        self._context.computeVirtualSites()
        return reading.forces(self._context, self._mask)

    def _measure(self, half: int, start: Array, ends: list[Array]) -> None:
        reader = self._reader
        mobility, lightness = (
            self._moving / np.where(each > 0, each, 1)[:, None] for each in (reader.xi, reader.masses)
        )
        before = self._forces(start)
        self._moves += (np.array(ends) - start) / self._looks
        self._pull += mobility * before / self._looks
        for squares, time, end in zip(self.squares[half], self._times, ends, strict=True):
            reach = time * mobility * (-np.expm1(-reader.friction * time)[:, None] if reader.recipe.inertial else 1)
            # The middle of the chord, since the forces beyond either end may be ones that the particles never meet.
            after, middle = self._forces(end), self._forces((start + end) / 2)
            parts = end - start, reach * (after - before), reach * (after + before - 2 * middle)
            squares += [np.sum(part**2, axis=1) for part in parts]
        # Along the longest displacement, in which the soft modes count most, as for D. Other particles are held.
        if self._curled.any():
            root = np.sqrt(mobility) * self._curled
            moved = np.divide(ends[-1] - start, root, out=np.zeros_like(start), where=root > 0)
            self._add_curl(ends[-1], moved, root)
        stiffest = self._largest(ends[-1], np.sqrt(mobility))
        self.stiffness = np.maximum(self.stiffness, stiffest)
        self.instability = max(self.instability, self._largest(ends[-1], np.sqrt(mobility), stiffest) - stiffest)
        if reader.recipe.inertial:
            self.squared_frequency = np.maximum(self.squared_frequency, self._largest(ends[-1], np.sqrt(lightness)))

    def step_for(self, column: int, share: float) -> float:
        """Return the step at which a column of `squares` is that `share` of the displacement, where that is worst.

        Particles that felt nothing of it do not count. Beyond the times that were tried, it is taken to grow as their
        power `column`.
        """
        parts, moves = self.squares[:, :, column].sum(axis=0), self._wandering()
        ratios = parts[-1] / moves[-1]
        if not (felt := ratios > 1e-8 * ratios.max()).any():
            return math.inf
        worst = (self._by_kind(parts, felt) / self._by_kind(moves, felt)).max(axis=1)
        # A few particles may feel much more than the rest of their kind. Each half of the trial ranks them and the
        # other measures them, or else any chance collision would set the step. Up to twice the mean is let pass.
        ranks = np.argsort(-self.squares[::-1, -1, column] / moves[-1])
        few = sum(np.cumsum(half[:, column, order], axis=1) for half, order in zip(self.squares, ranks, strict=True))
        theirs = sum(np.cumsum(moves[:, order], axis=1) for order in ranks) / 2
        worst = np.maximum(worst, np.max(few / theirs, axis=1) / 2)
        return self._time_of(share, np.sqrt(worst), column + self._reader.recipe.inertial)

    def _wandering(self) -> Array:
        """Return the summed squares (times, N) of the displacement, less any steady drift that a force causes."""
        whole, drift = self.squares[:, :, 0].sum(axis=0), self._times[:, None, None] * self._pull
        about = whole + self._looks * np.vecdot(drift, drift - 2 * self._moves)
        return np.clip(about, 1e-8 * whole, whole) + 1e-300

    def step_to_move(self, distance: float) -> float:
        """Return the step in which the fastest kind of particle moves by that root mean square `distance`."""
        moves = self._by_kind(self.squares[:, :, 0].sum(axis=0), self._moving.any(axis=1))
        return self._time_of(distance, np.sqrt(moves.max(axis=1) / self._looks), 1)

    def _by_kind(self, squares: Array, chosen: Any) -> Array:
        """Return the means (times, kinds) of `squares` (times, N) over the `chosen` particles."""
        kinds = np.unique(self._kinds[chosen], return_inverse=True)[1]
        return np.array([np.bincount(kinds, row[chosen]) for row in squares]) / np.bincount(kinds)

    def _power_of(self, change: Array) -> float:
        """Return how a change grows with the time: from linearly, if all is smooth, to a fourth root at a jump."""
        if len(change) < 2 or change[0] < _SENSED:
            return 1.0
        # Under the averaged scheme, a particle has diffused for about half a step less than the time.
        first, second = self._times[:2] - self._reader.memory * self._reader.dt
        return float(np.clip(np.log(max(change[1] / change[0], 1)) / np.log(second / first), 0.25, 1))

    def _time_of(self, wanted: float, found: Array, power: float) -> float:
        """Return when something that was `found` at the trial's times, and grows as their `power`, is as `wanted`."""
        found = np.maximum.accumulate(found) + 1e-100
        if wanted <= found[0] or wanted >= found[-1]:
            nearest = 0 if wanted <= found[0] else -1
            return float(self._times[nearest] * (wanted / found[nearest]) ** (1 / power))
        return float(np.exp(np.interp(np.log(wanted), np.log(found), np.log(self._times))))

    def _largest(self, start: Array, scale: Array, shift: float = 0) -> float:
        """Return how far the Hessian's eigenvalues lie from `shift` at most, with `scale` on both sides of it."""
        here, mode, rate = self._forces(start), np.random.default_rng(0).normal(size=start.shape) * self._moving, 0.0
        for _ in range(_ITERATIONS):
            image = self._jacobian(start, here, scale, mode) - shift * mode
            rate = float(np.linalg.norm(image) / np.linalg.norm(mode))
            if not 0 < rate < np.inf:
                break
            mode = image / rate
        return rate
