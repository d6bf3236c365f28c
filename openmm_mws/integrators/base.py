"""What the two integrators share: arguments, getters and setters, and the record of what they were built from."""

import collections
import json
import zlib
from collections.abc import Mapping
from typing import Any, ClassVar, Self

import numpy as np
import openmm
from openmm import unit

from .._arguments import BOLTZMANN, positive, positive_array, unknown, whole
from .._types import Array, Json, Value
from ..noise import Noise
from ..noise.sampled import SampledNoise
from ..perturbations import Perturbation
from .program import NoiseProgram, add_noise_and_weights
from .weights import WeightReader

SCHEMES = ("averaged", "euler")

#: The share of the previous step's noise in the averaged scheme. One half is Leimkuhler and Matthews' scheme, whose
#: filter has no stable inverse and thus no exact weights. This keeps (1 - 2×0.45)² = 1% of Euler's first-order error.
MEMORY = 0.45
#: A noise whose fastest rate × dt is below this hardly changes in a step, and averaging it is not worth its pass.
SMOOTH = 0.02

#: Global variables' names are the only free text that every one of OpenMM's ways of saving keeps.
_RECORD = "mws_record_"

#: How often each seed has been given to an integrator in this process.
seed_uses: collections.Counter[int] = collections.Counter()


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
    ) -> None:
        dt = positive(stepSize, unit.picosecond, "stepSize")
        if not isinstance(noise, Noise):
            raise TypeError(f"noise must be a noise such as WhiteNoise() or OUNoise(persistenceTime=1), not {noise!r}")
        if dimensions not in (2, 3):
            raise ValueError(f"dimensions must be 2 or 3, not {dimensions!r}")
        if scheme not in SCHEMES:
            raise unknown("scheme", scheme, SCHEMES)
        perturbations = {} if perturbations is None else perturbations
        if not isinstance(perturbations, Mapping) or not all(
            isinstance(name, str) and isinstance(value, Perturbation) for name, value in perturbations.items()
        ):
            raise TypeError(f"perturbations must map names to perturbations, not {perturbations!r}")
        perturbations = dict(sorted(perturbations.items()))
        super().__init__(dt)

        record = json.dumps(
            {
                "inertial": self._inertial,
                "noise": noise._describe(),
                "dimensions": int(dimensions),
                "scheme": scheme,
                "perturbations": {k: {"type": type(p).__name__, **p.describe()} for k, p in perturbations.items()},
            }
        ).encode()
        self.addGlobalVariable(_RECORD + record.hex(), _checksum(record))
        for name in ("mws_dt", "mws_memory", "mws_temperature", "mws_friction", "mws_unchecked_count"):
            self.addGlobalVariable(name, 0)
        for name in ("mws_temperature_factor", "mws_friction_factor"):
            self.addPerDofVariable(name, 1)
        mobile = ""
        if dimensions == 2:
            self.setPerDofVariable(self.addPerDofVariable("mws_in_plane", 0), [openmm.Vec3(1, 1, 0)])
            mobile = "mws_in_plane*"

        program = NoiseProgram(SampledNoise(noise, dt), keep_normals=bool(perturbations))
        kick = add_noise_and_weights(self, program, list(perturbations.values()))
        # Written with a single division: on a CPU, a chain of them makes this pass a third slower.
        definitions = (
            f"; mws_move = mws_mu*f + sqrt(mws_mu*mws_2kT)*{kick}"
            "; mws_mu = dt/(m*mws_gamma); mws_gamma = mws_friction*mws_friction_factor"
            f"; mws_2kT = {2 * BOLTZMANN!r}*mws_temperature*mws_temperature_factor"
        )
        self._add_motion(mobile, definitions)
        self.setStepSize(dt)
        self.setTemperature(temperature)
        self.setFriction(frictionCoeff)

    def _add_motion(self, mobile: str, definitions: str) -> None:
        """Add the steps that move the particles.

        `definitions` gives ``mws_gamma`` and ``mws_move`` = (F + f) dt/ξ. The weights are exact as long as F and f
        enter only through that sum. `mobile` is a factor that removes any motion out of the plane.
        """
        raise NotImplementedError

    def _record(self) -> Json:
        record = read_record(self)
        assert record is not None
        return record

    def _program(self) -> NoiseProgram:
        return NoiseProgram(SampledNoise(self.getNoise(), self.getStepSize().value_in_unit(unit.picosecond)))

    def getNoise(self) -> Noise:
        """Return the noise. It is fixed, because the program is generated from it."""
        return Noise._from_description(self._record()["noise"])

    def getDimensions(self) -> int:
        """Return 2 or 3."""
        return self._record()["dimensions"]

    def getScheme(self) -> str:
        """Return "averaged" or "euler"."""
        return self._record()["scheme"]

    def getPerturbationNames(self) -> list[str]:
        """Return the names of the perturbations that the integrator was given."""
        return list(self._record()["perturbations"])

    def setStepSize(self, size: Value) -> None:
        """Set the step size, and with it the coefficients of the noise."""
        dt = positive(size, unit.picosecond, "stepSize")
        super().setStepSize(dt)
        program = self._program()
        fastest = max(sampled.source.rates.max() for sampled in program.noise.sources)
        memory = MEMORY if self.getScheme() == "averaged" and fastest * dt >= SMOOTH else 0
        derived = {"mws_dt": dt, "mws_memory": memory}
        for name, value in (program.coefficients | derived).items():
            self.setGlobalVariableByName(name, value)

    def getTemperature(self) -> unit.Quantity:
        """Return the temperature: one value, or an array if it differs between particles."""
        return unit.Quantity(self._get("mws_temperature"), unit.kelvin)

    def setTemperature(self, temperature: Value) -> None:
        """Set the temperature T of the noise, for all particles or with one value for each. Zero means no noise."""
        self._set(
            "mws_temperature", positive_array(temperature, unit.kelvin, "temperature", or_zero=True), "temperature"
        )

    def getFriction(self) -> unit.Quantity:
        """Return the friction coefficient γ = ξ/m: one value, or an array if it differs between particles."""
        return unit.Quantity(self._get("mws_friction"), unit.picosecond**-1)

    def setFriction(self, coeff: Value) -> None:
        """Set the friction coefficient γ = ξ/m, for all particles or with one value for each."""
        self._set("mws_friction", positive_array(coeff, unit.picosecond**-1, "frictionCoeff"), "frictionCoeff")

    def _per_dof(self, name: str) -> Array:
        return np.array(self.getPerDofVariableByName(name))

    def _get(self, variable: str) -> float | Array:
        values = self.getGlobalVariableByName(variable) * self._per_dof(f"{variable}_factor")[:, 0]
        return float(values[0]) if (values == values[0]).all() else values

    def _set(self, variable: str, values: Array, name: str) -> None:
        if values.ndim > 1 or values.size == 0:
            raise ValueError(f"{name} must be one value or one for each particle, not an array of shape {values.shape}")
        # The number of particles is taken as 1 until a Context or an earlier array gives it.
        count = max(len(self._per_dof(f"mws_{setting}_factor")) for setting in ("temperature", "friction"))
        if values.ndim and count not in (1, len(values)):
            raise ValueError(f"{name} has {len(values)} values, but there are {count} particles")
        if values.ndim:
            self.setGlobalVariableByName("mws_unchecked_count", len(values))
        # A common value goes in the global variable, which outlives Context.reinitialize().
        uniform = values.min() == values.max()
        factors = np.ones(values.size if values.ndim else count) if uniform else values
        self.setPerDofVariableByName(f"{variable}_factor", np.repeat(factors[:, None], 3, axis=1))
        self.setGlobalVariableByName(variable, float(values.max()) if uniform else 1)

    def getWeights(self, context: openmm.Context, perturbation: str) -> dict[tuple[int, int], Array]:
        """Return each particle's weight p_jk, by (j, k), for a named perturbation or a force along "x", "y" or "z".

        Only the change of a weight between two times means anything, and the first must be after the first step.
        """
        if context.getIntegrator() is not self:
            raise ValueError("That Context belongs to another integrator")
        reader = WeightReader(context)
        weights = reader.weights(reader.read(), perturbation, reader.targets(perturbation))
        return dict(zip(reader.terms, weights, strict=True))

    def setRandomNumberSeed(self, seed: int) -> None:
        """Set the seed, before the Context is made. With 0, the default, OpenMM picks a new one for each Context."""
        seed = whole(seed, "seed", -(2**31))
        if seed >= 2**31:
            raise ValueError(f"seed must be below 2**31, not {seed}")
        super().setRandomNumberSeed(seed)
        seed_uses[seed] += 1

    def step(self, steps: int) -> None:
        """Advance by that many steps."""
        self._refresh()
        super().step(steps)

    def _refresh(self) -> None:
        """Check what OpenMM does not: loading a State or one of its checkpoints overwrites the coefficients."""
        if self.getGlobalVariable(0) != _checksum(_raw_record(self)):
            raise ValueError(
                "The integrator's variables were overwritten, most likely by a checkpoint from an integrator with "
                "another noise or other perturbations, which OpenMM loads without complaint. Make a new integrator."
            )
        dt = self.getStepSize().value_in_unit(unit.picosecond)
        if self.getGlobalVariableByName("mws_dt") != dt:
            self.setStepSize(dt)
        # OpenMM does not check the length of an array that was set before there was a Context.
        given = int(self.getGlobalVariableByName("mws_unchecked_count"))
        if given:
            count = len(self._per_dof("mws_previous"))
            if given != count:
                raise ValueError(f"temperature or frictionCoeff has {given} values, but there are {count} particles")
            self.setGlobalVariableByName("mws_unchecked_count", 0)

    def __copy__(self) -> Self:
        seed_uses[self.getRandomNumberSeed()] += 1
        return super().__copy__()

    def __setstate__(self, state: Any) -> None:
        super().__setstate__(state)
        seed_uses[self.getRandomNumberSeed()] += 1


def _checksum(record: bytes) -> int:
    return zlib.crc32(record) >> 8  # Exact in single precision.


def _raw_record(integrator: openmm.CustomIntegrator) -> bytes:
    return bytes.fromhex(integrator.getGlobalVariableName(0).removeprefix(_RECORD))


def read_record(integrator: openmm.Integrator) -> Json | None:
    """Return what one of our integrators was built from, even after it lost its class; None for any other."""
    if not isinstance(integrator, openmm.CustomIntegrator) or integrator.getNumGlobalVariables() == 0:
        return None
    return json.loads(_raw_record(integrator)) if integrator.getGlobalVariableName(0).startswith(_RECORD) else None
