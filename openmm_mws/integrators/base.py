"""What the two integrators share: arguments, getters and setters."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import openmm
from openmm import unit

from .._arguments import BOLTZMANN, positive, positive_array, whole
from .._types import Array, Value
from ..contexts import orientations as directions
from ..contexts import validity
from ..contexts.activity import active_forces
from ..contexts.binding import Binding
from ..contexts.internals import address
from ..contexts.weights import WeightReader
from ..drives import Drive, StoredDrive
from ..drives.checking import refuse_unfaithful
from ..dynamics import variables
from ..dynamics.program import add_finish, add_noise_and_weights
from ..dynamics.recipe import Recipe, in_order, listed
from ..noise import Noise
from ..perturbations import Perturbation, StoredPerturbation
from ..perturbations.activity import DRIVE


def _temperature(value: Value) -> Array:
    return positive_array(value, unit.kelvin, "temperature", or_zero=True)


def _friction(value: Value) -> Array:
    return positive_array(value, unit.picosecond**-1, "frictionCoeff")


class WeightedIntegrator(openmm.CustomIntegrator):
    """The base of `MalliavinIntegrator` and `InertialMalliavinIntegrator`.

    All state lives in the CustomIntegrator's variables and none in Python attributes, so that it survives every way of
    saving and loading.
    """

    _inertial: ClassVar[bool]

    def __init__(
        self,
        temperature: Value,
        frictionCoeff: Value,
        stepSize: Value,
        noise: Noise,
        *,
        perturbations: Mapping[str, Perturbation] | None = None,
        dimensions: int = 3,
        scheme: str = "averaged",
        stages: int = 1,
        activity: Drive | Sequence[Drive] | None = None,
    ) -> None:
        dt = positive(stepSize, unit.picosecond, "stepSize")
        fields = in_order(perturbations, dimensions)
        stored = tuple(StoredPerturbation.of(*entry) for entry in fields.items())
        drives = tuple(map(StoredDrive.of, listed(activity)))
        recipe = Recipe(self._inertial, noise, dimensions, scheme, stored, stages, drives)
        for drive in listed(activity):
            refuse_unfaithful(drive, recipe.dimensions)
        super().__init__(dt)

        variables.declare(self, recipe)
        mobile = ""
        if dimensions == 2:
            self.setPerDofVariable(self.addPerDofVariable("mws_in_plane", 0), [openmm.Vec3(1, 1, 0)])
            mobile = "mws_in_plane*"

        forcing = variables.blank_forcing(recipe, dt)
        kick = add_noise_and_weights(self, forcing, list(fields.values()))
        # Written with a single division: on a CPU, a chain of them makes this pass a third slower.
        definitions = (
            f"; mws_move = mws_mu*{f'(f + {DRIVE})' if drives else 'f'} + sqrt(mws_mu*mws_2kT)*{kick}"
            "; mws_mu = dt/(m*mws_gamma); mws_gamma = mws_friction*mws_friction_factor"
            f"; mws_2kT = {2 * BOLTZMANN!r}*mws_temperature*mws_temperature_factor"
        )
        self._add_motion(mobile, definitions)
        add_finish(self, forcing)
        given = {"temperature": _temperature(temperature), "friction": _friction(frictionCoeff)}
        variables.set_settings(self, given | variables.activity_settings(listed(activity)))
        self.setStepSize(dt)

    def _add_motion(self, mobile: str, definitions: str) -> None:
        """Add the steps that move the particles.

        `definitions` gives ``mws_gamma`` and ``mws_move`` = (F + f) dt/ξ. The weights are exact as long as F and f
        enter only through that sum. `mobile` is a factor that removes any motion out of the plane.
        """
        raise NotImplementedError

    def getNoise(self) -> Noise:
        """Return the noise. It is fixed, because the program is generated from it."""
        return variables.recipe_of(self).noise

    def getDimensions(self) -> int:
        """Return 2 or 3."""
        return variables.recipe_of(self).dimensions

    def getScheme(self) -> str:
        """Return "averaged" or "euler"."""
        return variables.recipe_of(self).scheme

    def getStages(self) -> int:
        """Return the number of force evaluations in a step."""
        return variables.recipe_of(self).stages

    def getPerturbationNames(self) -> list[str]:
        """Return the names of the perturbations that the integrator was given."""
        return [stored.name for stored in variables.recipe_of(self).perturbations]

    def setStepSize(self, size: Value) -> None:
        """Set the step size, and with it the coefficients of the noise."""
        super().setStepSize(positive(size, unit.picosecond, "stepSize"))
        variables.derive_coefficients(self)

    def getTemperature(self) -> unit.Quantity:
        """Return the temperature: one value, or an array if it differs between particles."""
        return unit.Quantity(variables.get_setting(self, "temperature"), unit.kelvin)

    def setTemperature(self, temperature: Value) -> None:
        """Set the temperature T of the bath, for all particles or with one value for each. Zero means no noise."""
        had_bath = variables.has_bath(self)
        variables.set_settings(self, {"temperature": _temperature(temperature)})
        if not had_bath:
            variables.derive_coefficients(self)  # For its warning, if the bath does not suit the stages.

    def getFriction(self) -> unit.Quantity:
        """Return the friction coefficient γ = ξ/m: one value, or an array if it differs between particles."""
        return unit.Quantity(variables.get_setting(self, "friction"), unit.picosecond**-1)

    def setFriction(self, coeff: Value) -> None:
        """Set the friction coefficient γ = ξ/m, for all particles or with one value for each."""
        variables.set_settings(self, {"friction": _friction(coeff)})

    def getActivity(self) -> list[Drive]:
        """Return the drives, with their present numbers."""
        return variables.get_activity(self)

    def setActivity(self, activity: Drive | Sequence[Drive]) -> None:
        """Give the drives new numbers, as when a passive system is switched on. Their kinds and noises are fixed."""
        drives = listed(activity)
        if tuple(map(StoredDrive.of, drives)) != variables.recipe_of(self).drives:
            raise ValueError(
                f"The integrator's program was made for {self.getActivity()}, and only the numbers can change, not to "
                f"{drives}. An ActiveNoise also keeps whether it turns. Make a new integrator, and give it a State."
            )
        for drive in drives:
            refuse_unfaithful(drive, self.getDimensions())
        variables.set_settings(self, variables.activity_settings(drives))
        variables.derive_coefficients(self)

    def getActiveForces(self) -> unit.Quantity:
        """Return the sum of the drives on each particle now, as (N, 3). It is zero until the first step draws them."""
        binding = Binding.driving(self)
        if binding is None:
            raise ValueError("The active forces depend on the masses, so the integrator must be in a Context")
        return unit.Quantity(active_forces(binding, self), unit.kilojoule_per_mole / unit.nanometer)

    def getOrientations(self) -> Array:
        """Return each swimmer's direction as a unit vector, (N, 3). A massless particle has none, and gets zeros.

        Before the first step this draws them, and the run begins from those. Of several drives that swim, each particle
        has the direction of the one that gives it a speed.
        """
        return directions.get(self)

    def setOrientations(self, orientations: Value) -> None:
        """Set the swimmers' directions at any time, from (N, 3) or (N, dimensions), or one vector for all.

        They are normalised.
        """
        directions.put(self, orientations)

    def _per_dof(self, name: str) -> Array:
        return variables.per_dof(self, name)

    def getWeights(self, context: openmm.Context, perturbation: str) -> dict[tuple[int, int], Array]:
        """Return each particle's weight p_jk, by (j, k), for a named perturbation or a force along "x", "y" or "z".

        Only the change of a weight between two times means anything, and the first must be after the first step.
        It refuses what a reporter would.
        """
        binding = Binding.of(context)
        if binding is None or address(self) not in map(address, binding.members):
            raise ValueError("That Context belongs to another integrator")
        reader = WeightReader(self, binding.record, variables.recipe_of(self))
        targets = reader.targets(perturbation)
        validity.check_dynamics(binding, reader)
        key = ("checked", address(self), perturbation, tuple(context.getParameters().values()))
        if key not in binding.cache:
            validity.check_perturbation(binding, self, perturbation)
            binding.cache[key] = True
        weights = reader.weights(binding.variables_of(self), perturbation, targets)
        return dict(zip(reader.terms, weights, strict=True))

    def setRandomNumberSeed(self, seed: int) -> None:
        """Set the seed, before the Context is made or reinitialized. With 0, the default, each Context picks one."""
        seed = whole(seed, "seed", -(2**31))
        if seed >= 2**31:
            raise ValueError(f"seed must be below 2**31, not {seed}")
        super().setRandomNumberSeed(seed)
        if (binding := Binding.driving(self)) is not None:
            binding.generator.seed_was_set = True

    def setIntegrationForceGroups(self, groups: Any) -> None:
        """Set the force groups that move the particles, before the first step or energy query."""
        super().setIntegrationForceGroups(groups)

    def step(self, steps: int) -> None:
        """Advance by that many steps. Reporters that are attached to the Context sample on the way."""
        super().step(steps)
