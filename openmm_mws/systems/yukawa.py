"""The screened Coulomb potential."""

import re

import openmm
from openmm import unit

from .._arguments import finite_array, positive
from .._types import Value

_AMPLITUDE = unit.kilojoule_per_mole * unit.nanometer


def _energy(prefix: str) -> str:
    return f"{prefix}amplitude*exp(-{prefix}kappa*(r - {prefix}sigma))/r"


def is_yukawa(force: openmm.CustomNonbondedForce) -> bool:
    """Tell whether a force was made as a `YukawaForce`."""
    energy = force.getEnergyFunction()
    return energy == _energy(energy.rpartition("amplitude*")[0])


def _checked_parameters(amplitude: Value, kappa: Value, sigma: Value) -> dict[str, float]:
    return {
        "amplitude": finite_array(amplitude, _AMPLITUDE, "amplitude").item(),
        "kappa": positive(kappa, unit.nanometer**-1, "kappa", or_zero=True),
        "sigma": positive(sigma, unit.nanometer, "sigma", or_zero=True),
    }


class YukawaForce(openmm.CustomNonbondedForce):
    """The pair potential ``A exp(-κ(r - σ))/r``, cut off without a shift, in a periodic box.

    Call ``addParticle()`` once for each particle, and ``setNonbondedMethod`` if there is no box. A, κ and σ are the
    global parameters "amplitude", "kappa" and "sigma", for ``Context.setParameter`` and `ParameterPerturbation`.
    `prefix` goes before those names, to keep two forces in one System apart.

    >>> print(YukawaForce(475, 24, 1, 1.7).getKappa())
    24.0 /nm
    """

    def __init__(self, amplitude: Value, kappa: Value, sigma: Value, cutoff: Value, *, prefix: str = "") -> None:
        if not re.fullmatch(r"([A-Za-z_]\w*)?", prefix, re.ASCII):
            raise ValueError(f"prefix must be letters, digits and underscores, not starting with a digit: {prefix!r}")
        super().__init__(_energy(prefix))
        for name, value in _checked_parameters(amplitude, kappa, sigma).items():
            self.addGlobalParameter(prefix + name, value)
        self.setNonbondedMethod(openmm.CustomNonbondedForce.CutoffPeriodic)
        self.setCutoffDistance(positive(cutoff, unit.nanometer, "cutoff"))
        self.setName("YukawaForce")

    def getAmplitude(self) -> unit.Quantity:
        """Return the default value of A."""
        return self.getGlobalParameterDefaultValue(0) * _AMPLITUDE

    def getKappa(self) -> unit.Quantity:
        """Return the default value of κ."""
        return self.getGlobalParameterDefaultValue(1) / unit.nanometer

    def getSigma(self) -> unit.Quantity:
        """Return the default value of σ."""
        return self.getGlobalParameterDefaultValue(2) * unit.nanometer
