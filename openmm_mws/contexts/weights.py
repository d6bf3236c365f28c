"""Read the weights out of a running Context."""

import math
import re

import numpy as np
import openmm
from numpy.typing import NDArray

from .._arguments import BOLTZMANN, unknown
from .._types import Array
from ..drives.program import carrier_of
from ..dynamics import variables as stored
from ..dynamics.forcing import Forcing
from ..dynamics.program import impulse_variable, tags, weight_variable
from ..dynamics.recipe import Recipe
from ..expressions.given import AXES
from ..noise.carriers import FilteredCarrier
from ..noise.sampled import explicit_share
from ..statistics.response import terms_up_to
from .activity import value_of
from .record import Record
from .sharing import Sharing


class WeightReader:
    """Turns the variables of an integrator into the paper's weights, for as long as its settings stay the same.

    `recipe` is the integrator's own, or one of its variants. With `roughest`, each particle's weight is carried by its
    roughest noise alone.
    """

    def __init__(
        self, integrator: openmm.CustomIntegrator, record: Record, recipe: Recipe, *, roughest: bool = False
    ) -> None:
        stored.refresh(integrator)
        self.recipe, self.record = recipe, record
        self.dt = stored.step_size(integrator)
        self.activity = stored.get_activity(integrator)
        self.forcing = Forcing(recipe, self.activity, self.dt)
        self._names, self._scalars = (
            set(stored.per_dof_names(integrator)),
            stored.global_values(integrator) | {"dt": self.dt},
        )
        self._perturbations = {each.name: i for i, each in enumerate(recipe.perturbations)}
        self.dimensions = recipe.dimensions
        self.memory: float = self._scalars["mws_memory"]
        self.masses = record.masses
        count = len(self.masses)
        self.temperature = np.broadcast_to(stored.get_setting(integrator, "temperature"), count)
        self.friction = np.broadcast_to(stored.get_setting(integrator, "friction"), count)
        self.xi: Array = self.masses * self.friction
        self._mobility = _reciprocal(self.xi)

        bath = FilteredCarrier(self.forcing.bath, np.sqrt(2 * self.xi * BOLTZMANN * self.temperature))
        #: For the bath and for each drive, what lets it carry weights.
        self._carriers = [bath, *(carrier_of(drive, self.xi) for drive in self.forcing.drives)]
        self._sharing = Sharing([carrier for carrier in self._carriers if carrier])
        #: √(2ξkT) for all of a particle's own Gaussian noise. It is zero if there is none, or no mass.
        self.amplitude = self._sharing.amplitude
        self._inverse = _reciprocal(self.amplitude)
        self._used = self._sharing.roughest() if roughest else self._sharing.everything()
        self.order = self._sharing.order(self._used)
        #: (order + 1, normals, N or 1, axes or 1): the weights p_jk are driven by ``channels[j]`` times `wiener`.
        self.channels = self._sharing.channels(self._used)[: self.order + 1]
        #: The steps by which the scheme lets a force be felt late.
        self.delay = self.memory
        if recipe.inertial and recipe.scheme == "averaged":
            self.delay -= explicit_share(float(self.friction.mean()) * self.dt)
        self.terms = terms_up_to(self.order)

    def _moving(self, variables: dict[str, Array]) -> dict[str, Array]:
        return variables if self.dimensions == 3 else {name: values[:, :2] for name, values in variables.items()}

    def wiener(self, variables: dict[str, Array]) -> Array:
        """Return w over the `amplitude` for each normal, with shape (normals, N, dimensions)."""
        moving = self._moving(variables)
        return np.concatenate([carrier.wiener(moving) for carrier in self._carriers if carrier]) * self._inverse

    def free_paths(self, variables: dict[str, Array]) -> Array:
        """Return the paths that the bath and each drive would give a free particle, and their differences.

        The shape is (paths, order + 1, N, dimensions). A difference that is not at hand is left at zero. So is the path
        of a drive that senses: it responds to a perturbation, and would bias whatever took it for a control variate.
        """
        moving = self._moving(variables)
        paths = np.zeros((len(self._carriers), self.order + 1, len(self.masses), self.dimensions))
        for i, (path, carrier) in enumerate(zip(paths, self._carriers, strict=True)):
            if carrier:
                impulse = carrier.impulse(moving)[: len(path)]
                np.multiply(impulse, carrier.amplitude[:, None] * self._mobility, out=path[: len(impulse)])
                continue
            drive = self.forcing.drives[i - 1]
            if drive.senses:
                continue
            path[0] = self.dt * self._mobility * moving[impulse_variable(drive)]
            if self.order:
                path[1] = (
                    self._mobility * value_of(drive.held, self._scalars, variables, self.masses)[:, : self.dimensions]
                )
        return paths

    def free_mobilities(self, moved_by: "WeightReader") -> Array:
        """Return (paths, N, dimensions): what each of the `free_paths` of a reader adds to a free particle's 1/ξ.

        That reader is this one, or one whose noises have other strengths than these weights take them to have.
        """
        shares, found = self._sharing.shares(self._used), np.zeros((len(self._carriers), len(self.xi), self.dimensions))
        pairs = enumerate(zip(self._carriers, moved_by._carriers, strict=True))
        for owner, (path, own, real) in enumerate((i, own, real) for i, (own, real) in pairs if own and real):
            ratio = 1 if moved_by is self else real.amplitude[:, None] * _reciprocal(own.amplitude)
            found[path] = shares[self._sharing.owners == owner].sum(axis=0) * self._mobility * ratio
        return found

    def weighs_like(self, other: "WeightReader") -> bool:
        """Tell whether two readers of one integrator give the same weights."""
        mine, theirs = np.broadcast_arrays(self.channels * self._inverse, other.channels * other._inverse)
        return np.allclose(mine, theirs, rtol=1e-12, atol=0)

    def driven(self) -> NDArray[np.bool]:
        """Return (drives, N): whether each drive acts on each particle."""
        acts = [(drive.impulse(self.xi, 1) > 0) & (self.masses > 0) for drive in self.forcing.drives]
        return np.array(acts, bool).reshape(-1, len(self.masses))

    def targets(self, name: str) -> Array:
        """Return 1 for each particle on which a perturbation may act directly, and 0 for the rest."""
        index = perturbation_index(self.recipe, name)
        mask = (self.masses > 0).astype(float)
        particles = None if index is None else self.recipe.perturbations[index].particles
        if index is None or particles is None:
            return mask
        if max(particles) >= len(mask):
            raise ValueError(f"Perturbation {name!r} names particle {max(particles)}, but there are {len(mask)}")
        named = np.isin(np.arange(len(mask)), particles)
        if (named & self.record.sites).any():
            if weight_variable(tags(index)[1], 0, 0) not in self._names:
                raise ValueError(
                    f"Perturbation {name!r} names the virtual site {np.argmax(named & self.record.sites)}, which an "
                    "integrator's steps skip. Use a ForcePerturbation, or a FieldPerturbation in an integrator that is "
                    "not part of a CompoundIntegrator."
                )
        elif not mask[named].any():
            raise ValueError(f"Perturbation {name!r} acts only on massless particles, which never move")
        return mask * named

    def weights(
        self, variables: dict[str, Array], name: str, targets: Array, among: Array | float = 1, part: int = 0
    ) -> Array:
        """Return each particle's p_jk for a perturbation, with shape (terms, N) and up to a constant.

        `among` is 1 for the particles whose weights are wanted, and 0 for the rest. A wave has several parts.
        """
        if name not in self._perturbations:
            self.refuse_silent(name, targets * among > 0)
            axis = AXES.index(name)
            channels = self.channels[..., axis if self.channels.shape[-1] > 1 else 0]
            diagonal = np.einsum("jbn,bn->jn", channels, self.wiener(variables)[:, :, axis])
            return np.array([diagonal[j] * (j == k) for j, k in self.terms]) * targets * among

        index = self._perturbations[name]
        if self.recipe.perturbations[index].steers:
            self._refuse_unsteerable(name, targets * among > 0)
            weight = variables[weight_variable(tags(index)[0], 0, 0)].sum(axis=1) * targets * among
            return np.array([weight * (term == (0, 0)) for term in self.terms])
        sums = np.zeros((*self.channels.shape[:2], len(self.masses), self.dimensions))
        for tag, mask in zip(tags(index, part), (targets * among, among), strict=True):
            if weight_variable(tag, 0, 0) in self._names:
                for b, (_, order) in enumerate(self.forcing.normals):
                    for i in range(min(order, self.order) + 1):
                        sums[i, b] += (variables[weight_variable(tag, b, i)][:, : self.dimensions].T * mask).T
        if self.recipe.perturbations[index].follows_drives:
            channels = self._channels_under_drives(name, targets * among > 0)
        else:
            channels = self.channels
            self.refuse_silent(name, sums[0].any(axis=(0, 2)))
        sums *= math.sqrt(self.dt) * self._inverse
        # The discrete product rule pairs the k-th difference of Φ with the (j-k)-th of F̂ from k steps earlier, and
        # a delay of one step is 1 - Δ.
        return np.array(
            [
                np.einsum(
                    "bnd,bnd->n", channels[j], sum(math.comb(k, i) * (-1) ** i * sums[j - k + i] for i in range(k + 1))
                )
                / self.dt ** (j - k)
                for j, k in self.terms
            ]
        )

    def with_earlier_shift(self, before: dict[str, Array], after: dict[str, Array]) -> dict[str, Array]:
        """Return the variables `after` a step, had that step's normals met each F̂'s shift of the step `before`.

        Only the sums that a white noise needs are changed.
        """
        found = dict(after)
        for tag in (name[4:-3] for name in before if re.fullmatch(r"mws_p\d+(part\d+)?(sites)?_d0", name)):
            for b, (normal, _) in enumerate(self.forcing.normals):
                name = weight_variable(tag, b, 0)
                found[name] = before[name] + after[normal] * before[f"mws_{tag}_d0"]
        return found

    def _channels_under_drives(self, name: str, wanted: NDArray[np.bool]) -> Array:
        """The weight needs as many derivatives of F̂ as its carrier's order, and a drive has one fewer than its own."""
        orders = np.array([drive.order for drive in self.forcing.drives])[:, None]
        limits = np.where(self.driven(), orders, np.inf).min(axis=0)
        used = self._sharing.bath_rougher_than(np.minimum(limits, self.order + 1))
        carried = self._sharing.shares(used).any(axis=(0, 2)) & (self.temperature > 0)
        for particle in np.flatnonzero(wanted & np.isfinite(limits) & ~carried)[:1]:
            cause = f"its bath, {self.recipe.noise}, is not" if self.temperature[particle] else "its bath is at 0 K"
            raise ValueError(
                f"Perturbation {name!r} has no weight on particle {particle}. The active force can be carried only by "
                f"a bath that is rougher than every drive, as white noise is than any colored one, and {cause}."
            )
        return self._sharing.channels(used)

    def _refuse_unsteerable(self, name: str, wanted: NDArray[np.bool]) -> None:
        swimmers = [(drive, drive.kick) for drive in self.forcing.drives if drive.kick]
        # A particle's direction under a drive that gives it no speed counts only if it has no other.
        acts = np.array([drive.impulse(self.xi, 1) > 0 for drive, _ in swimmers])
        acts[0] |= ~acts.any(axis=0)
        still = np.array([np.broadcast_to(d.arrays[kick.scale][:, 0] == 0, wanted.shape) for d, kick in swimmers])
        for particle in np.flatnonzero(wanted & (acts & still).any(axis=0))[:1]:
            raise ValueError(
                f"Perturbation {name!r} has no weight on particle {particle}, whose rotationalDiffusion is zero. The "
                "rotational noise is what carries a SteeringPerturbation."
            )

    def refuse_silent(self, name: str, acted_on: NDArray[np.bool]) -> None:
        silent = np.flatnonzero(np.logical_and(acted_on, self.amplitude == 0))
        if silent.size:
            lack = "no Gaussian noise of its own" if self.activity else "no noise"
            raise ValueError(
                f"Perturbation {name!r} acts on particle {silent[0]}, which has {lack} and therefore no weight. "
                "Give that particle a temperature above zero, or keep the perturbation off it."
            )

    def differences(self, history: Array) -> Array:
        """Return a quantity and its backward differences over dt, from its values at consecutive steps, oldest first.

        The averaged scheme lets only part of a force through in the step that switches it on, which delays the response
        by `memory` steps, and a leapfrog kick acts up to half a step early. Extrapolating undoes both.
        """
        if self.delay:
            history = history[1:] + self.delay * np.diff(history, axis=0)
        return np.array([np.diff(history, k, axis=0)[-1] / self.dt**k for k in range(self.order + 1)])

    @property
    def history_length(self) -> int:
        """The number of consecutive steps that `differences` needs."""
        return self.order + (2 if self.delay else 1)


def _reciprocal(values: Array) -> Array:
    """Return a column, with zero for the reciprocal of zero."""
    return np.divide(1, values, out=np.zeros(len(values)), where=values > 0)[:, None]


def readers_of(integrator: openmm.CustomIntegrator, record: Record, recipe: Recipe) -> list[WeightReader]:
    """Return a reader for each way of sharing a perturbation that is worth summing. The first has the highest order."""
    readers = [WeightReader(integrator, record, variant) for variant in recipe.variants()]
    if not any(drive.normals for drive in readers[0].forcing.drives):
        return readers
    rough = WeightReader(integrator, record, readers[0].recipe, roughest=True)
    return [readers[0], *([] if np.array_equal(rough.channels, readers[0].channels) else [rough])]


def perturbation_index(recipe: Recipe, name: str) -> int | None:
    """Return the place of a named perturbation in a recipe, or None for the constant force along an axis."""
    names = [each.name for each in recipe.perturbations]
    if name not in (*names, *AXES[: recipe.dimensions]):
        raise unknown("perturbation", name, [*names, *AXES[: recipe.dimensions]])
    return names.index(name) if name in names else None
