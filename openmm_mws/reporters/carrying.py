"""Keep the weights running while a protocol changes the noise that carries them."""

from dataclasses import dataclass

import numpy as np
import openmm

from .._types import Array
from ..contexts.binding import Binding
from ..contexts.weights import WeightReader
from ..drives.base import numbers_of
from ..dynamics import variables
from ..dynamics.program import MOVE
from ..statistics.switching import OPENING, WHOLE
from .sampling import Carried, Sampler
from .watch import unfollowed


def reader_of(binding: Binding, integrator: openmm.CustomIntegrator) -> WeightReader:
    """Return the reader that puts each particle's weight on its roughest noise, which is the easiest to switch on."""
    return WeightReader(integrator, binding.record, variables.recipe_of(integrator).variants()[0], roughest=True)


def settings_of(binding: Binding, integrator: openmm.CustomIntegrator) -> dict[str, Array]:
    """Return the settings that a protocol may change: the temperature, and the numbers of the drives."""
    names, known = variables.settings(variables.recipe_of(integrator)), binding.variables_of(integrator)
    return {name: np.array(variables.get_setting(integrator, name, known)) for name in names if name != "friction"}


def refuse_unfit(binding: Binding, integrator: openmm.CustomIntegrator, reader: WeightReader, sampler: Sampler) -> None:
    """Raise ``ValueError`` if the weight since a waiting time cannot be had."""
    if sampler.pushes and reader.order > 1:
        noises: list[object] = [reader.recipe.noise] * bool(reader.temperature.any())
        noises += [
            drive for drive, program in zip(reader.activity, reader.forcing.drives, strict=True) if program.normals
        ]
        raise ValueError(
            f"With waitingTimes or a period, each particle needs a white bath or a noise as rough as OUNoise, and some "
            f"have only {' and '.join(map(str, noises))}. Switching a force on under so smooth a noise has no weight "
            "of any use. Add a little white noise, as with MixedNoise."
        )
    settings = variables.settings(reader.recipe)
    owners = {v: name for name, variable in settings.items() for v in (variable, variables.factor(variable))}
    steps = [integrator.getComputationStep(i) for i in range(integrator.getNumComputations())]
    # Before the particles move, a perturbation's own steps may shift a parameter and put it back.
    moved = max(i for i, (_, _, text) in enumerate(steps) if MOVE in text)
    parameters = {name: f"parameter {name!r}" for name in binding.context.getParameters()}
    for i, (_, target, _) in enumerate(steps):
        if what := owners.get(target) or (i > moved and parameters.get(target)):
            raise ValueError(
                f"A step that was added to the integrator changes the {what}, which the reporter cannot follow. "
                "Change it between calls of step(), or from a reporter."
            )


def jumps(old: WeightReader, new: WeightReader) -> bool:
    """Tell whether the strength of a noise changes by over 5%, under a scheme that averages it over two steps."""
    return bool(new.memory and not np.allclose(new.amplitude, old.amplitude, rtol=0.05, atol=0))


def refuse_inexact(old: WeightReader, new: WeightReader, *, spanned: bool) -> None:
    """Raise `ConditionsChangedError` for new settings that the weights cannot follow. A lag may have `spanned` them."""
    what = "the temperature changed" if (old.temperature != new.temperature).any() else "a drive changed"
    later = "Make that change before startStep, or at it."
    for particle in np.flatnonzero((new.amplitude == 0) & (old.amplitude > 0))[:1]:
        raise unfollowed(f"{what}, and left particle {particle} with no noise to carry its weight", later)
    if (old.order, old.memory) != (new.order, new.memory):
        raise unfollowed(f"{what}, so that the roughest or the fastest noise is another", later)
    if not spanned or not new.order:
        return
    for before, after, program in zip(old.activity, new.activity, new.forcing.drives, strict=True):
        first, second = (numbers_of(drive).get("angularVelocity", 0) for drive in (before, after))
        if program.normals and np.any(first != second):
            raise unfollowed("the angularVelocity of an ActiveNoise that may carry the weights changed", later)
    if new.memory and not old.weighs_like(new):
        raise unfollowed(
            f"{what} within a lag, and with it the strength of the colored noise that carries the weights",
            "The averaged scheme has no exact weight for that. Give the integrator scheme='euler', add a white bath, "
            "or make the change at the first waiting time.",
        )


@dataclass(frozen=True, eq=False)
class Carrying:
    """The `reader` for some `settings`, and what makes its sums go on from those of the readers before it."""

    reader: WeightReader
    settings: dict[str, Array]
    offsets: Carried
    #: What changes of the noise have added to the weight of a force that was on already.
    jumps: Array

    @classmethod
    def begun(cls, reader: WeightReader, settings: dict[str, Array], like: Carried) -> "Carrying":
        return cls(reader, settings, Carried(*map(np.zeros_like, like)), np.zeros_like(like.weights[0]))

    def read(self, sampler: Sampler, values: dict[str, Array], step: int) -> tuple[Array, Array]:
        """Return the three running sums of `statistics.switching`, and any further rows of a frame's origin."""
        weights, paths = map(np.add, sampler.carried(self.reader, values, step, self.reader), self.offsets)
        return np.concatenate([weights, self.jumps[None]]), paths

    def across(self, change: "Change", sampler: Sampler, values: dict[str, Array]) -> "Carrying":
        """Return the one that goes on after a change, given the variables one step later.

        Under colored noise, the force is switched off for the old strength and on for the new. Under white noise, the
        averaged scheme carries a share of the last step's shift into this one, at the new strength, and that is undone.
        """
        old, new, step = self.reader, change.reader, change.step
        after_step = new.with_earlier_shift(change.values, values) if new.memory else values

        def switching_on(reader: WeightReader) -> Array:
            grown = sampler.carried(reader, after_step, step + 1, new).weights
            grown -= sampler.carried(reader, change.values, step, new).weights
            return new.memory * grown[WHOLE] if new.memory else grown[OPENING]

        before, after = (sampler.carried(reader, change.values, step, reader) for reader in (old, new))
        offsets = Carried(*(own + a - b for own, a, b in zip(self.offsets, before, after, strict=True)))
        return Carrying(new, change.settings, offsets, self.jumps + switching_on(new) - switching_on(old))


@dataclass(frozen=True, eq=False)
class Change:
    """New `settings` from a `step` on, with their `reader` and the `values` of the integrator's variables then."""

    step: int
    reader: WeightReader
    settings: dict[str, Array]
    values: dict[str, Array]
