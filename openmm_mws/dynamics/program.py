"""Generate an integrator's steps from the description of its noise.

On a CPU every per-DOF step is a separate pass that costs about the same whatever its expression, so the program
spends one pass on each number that changes and no more. Coefficients are global variables, so that a new step size
needs no new program.
"""

from collections.abc import Callable, Iterable, Sequence
from xml.etree import ElementTree

import numpy as np
import openmm

from .._limits import INTEGRATOR_VARIABLES
from ..noise.sampled import SampledNoise, SampledSource
from ..perturbations import Perturbation

Step = tuple[str, str]  #: A per-DOF variable and its new value.

#: GPU platforms fuse adjacent steps into a kernel that stores every variable after every step, and compilers choke on
#: that. With more variables than the first number, a kernel is ended after as many steps as the second.
_CROWDED, _STEPS_PER_KERNEL = 16, 16


class NoiseProgram:
    """The steps that advance a noise, and the values of their coefficients at one step size."""

    def __init__(self, noise: SampledNoise, *, keep_normals: bool = False) -> None:
        self.noise = noise
        self.coefficients: dict[str, float] = {}
        self.variables: list[str] = []  #: In the order that `SampledNoise`'s maps expect.
        self.normals: list[tuple[str, int]] = []  #: Each normal's variable, and the highest difference that it meets.
        self.outputs: dict[str, float] = {}  #: The variables in `force`, and their coefficients.
        self._keep_normals = keep_normals
        self._start: list[Step] = []
        self._draw: list[Step] = []
        self._follow: list[Step] = []
        #: The expression for ``f √(dt/2ξkT)``.
        self.force = " + ".join(self._add_source(f"s{i}", source) for i, source in enumerate(noise.sources))

    def _term(self, label: str, value: float, variable: str) -> str:
        name = f"mws_{label}"
        self.coefficients[name] = float(value)
        return f"{name}*{variable}"

    def _sum(self, label: str, values: Iterable[float], variables: Sequence[str]) -> list[str]:
        return [self._term(f"{label}_{j}", *pair) for j, pair in enumerate(zip(values, variables, strict=True))]

    def _add_source(self, tag: str, sampled: SampledSource) -> str:
        size = sampled.source.size
        state = [f"mws_{tag}_z{i}" for i in range(sampled.depth * size)]
        sums = [f"mws_{tag}_sum{i}" for i in range(size)]
        self.variables += state + sums

        # Draw each variable from its stationary law, given the ones before it.
        root = np.linalg.cholesky(sampled.covariance)
        regression = np.eye(len(state)) - np.diag(root)[:, None] * np.linalg.inv(root)
        for i, name in enumerate(state):
            terms = self._sum(f"{tag}_start{i}", [*regression[i, :i], root[i, i]], [*state[:i], "gaussian"])
            self._start.append((name, " + ".join(terms)))

        # The highest difference takes the normals. Its components all need each other's old values, so all but the
        # last are held as increments until the last is done. A step can draw only one normal: the earlier ones
        # reach it through those increments.
        top = state[-size:]
        increments = [f"mws_{tag}_dz{i}" for i in range(size - 1)]
        kick = sampled.kick[-size:]
        unmix = np.diag(kick)[:, None] * np.linalg.inv(kick)
        drift = unmix @ sampled.drift[-size:]
        for i in range(size):
            self.normals.append((f"mws_{tag}_g{i}", min(sampled.source.order, self.noise.order)))
            normal = self.normals[-1][0] if self._keep_normals else "gaussian"
            terms = self._sum(
                f"{tag}_step{i}", [*drift[i], *-unmix[i, :i], kick[i, i]], [*state, *increments[:i], normal]
            )
            change = " + ".join(terms)
            self._draw.append((increments[i], change) if i < size - 1 else (top[i], f"{top[i]} + ({change})"))
        self._follow += [(name, f"{name} + {change}") for name, change in zip(top, increments, strict=False)]
        for i in reversed(range(len(state) - size)):
            change = self._term(f"{tag}_cascade{i}", sampled.cascade[i], state[i + size])
            self._follow.append((state[i], f"{state[i]} + {change}"))
        self._follow += [(total, f"{total} + {name}") for total, name in zip(sums, state, strict=False)]
        self.outputs |= dict(zip(state, sampled.output, strict=False))
        return " + ".join(self._sum(f"{tag}_output", sampled.output, state[:size]))

    def start(self) -> list[Step]:
        """Return the steps that draw the noise from its stationary law."""
        return self._start

    def advance(self) -> list[Step]:
        """Return the steps that move the noise on by dt.

        Those that draw numbers are adjacent: on GPU platforms a step between two draws makes the second reuse a number.
        """
        normals = [(name, "gaussian") for name, _ in self.normals] if self._keep_normals else []
        return normals + self._draw + self._follow


def force_variable(tag: str) -> str:
    """Name the variable that holds the F̂ of the perturbation with this tag."""
    return f"mws_{tag}_force"


def weight_variable(tag: str, normal: int, difference: int) -> str:
    """Name the variable that holds ``Σ g Δⁱδ`` for one normal g; δ is F̂ as a shift of the noise."""
    return f"mws_{tag}_g{normal}_d{difference}"


def tags(index: int) -> tuple[str, str]:
    """Return the tag of a perturbation's variables, and that of the part which acts through virtual sites."""
    return f"p{index}", f"p{index}sites"


def add_steps(integrator: openmm.CustomIntegrator, steps: Iterable[Step]) -> None:
    """Add per-DOF steps, declaring the variables that they write."""
    declared = {"x", "v", *(integrator.getPerDofVariableName(i) for i in range(integrator.getNumPerDofVariables()))}
    for variable, expression in steps:
        if variable not in declared:
            declared.add(variable)
            INTEGRATOR_VARIABLES.check(len(declared), "The integrator, with this noise and these perturbations,")
            integrator.addPerDofVariable(variable, 0)
        if len(declared) > _CROWDED and _ends_in_a_full_kernel(integrator):
            integrator.beginIfBlock("0 > 1")
            integrator.endBlock()
        integrator.addComputePerDof(variable, expression)


def _ends_in_a_full_kernel(integrator: openmm.CustomIntegrator) -> bool:
    count = integrator.getNumComputations()
    last = range(max(count - _STEPS_PER_KERNEL, 0), count)
    return all(integrator.getComputationStep(i)[0] == integrator.ComputePerDof for i in last)


def _difference_steps(program: NoiseProgram, tag: str) -> list[Step]:
    differences = [f"mws_{tag}_d{i}" for i in range(program.noise.order + 1)]
    # The shift δ of the noise that gives F̂ after the same averaging as the noise gets.
    shift = f"({force_variable(tag)} - mws_memory*{differences[0]})/(1 - mws_memory)"
    return [(name, " - ".join([shift, *differences[:i]])) for i, name in enumerate(differences)][::-1]


def _weight_steps(program: NoiseProgram, tag: str) -> list[Step]:
    return [
        (weight_variable(tag, b, i), f"{weight_variable(tag, b, i)} + {normal}*mws_{tag}_d{i}")
        for b, (normal, order) in enumerate(program.normals)
        for i in range(order + 1)
    ]


def add_noise_and_weights(
    integrator: openmm.CustomIntegrator, program: NoiseProgram, perturbations: Sequence[Perturbation]
) -> str:
    """Add all of a step but the motion. Return the expression for the noise force that the motion must use."""
    for name, value in {**program.coefficients, "mws_started": 0}.items():
        integrator.addGlobalVariable(name, value)
    integrator.addUpdateContextState()
    integrator.beginIfBlock("mws_started = 0")
    add_steps(integrator, program.start())
    integrator.addComputeGlobal("mws_started", "1")
    integrator.endBlock()

    # F̂ is taken before the normals are drawn, at positions that cannot depend on them.
    sums: list[Step] = []
    for index, perturbation in enumerate(perturbations):
        tag, _ = tags(index)
        integrator.addPerDofVariable(force_variable(tag), 0)
        perturbation.addComputation(integrator, force_variable(tag))
        add_steps(integrator, _difference_steps(program, tag))
        sums += _weight_steps(program, tag)

    integrator.beginIfBlock("mws_memory > 0")
    add_steps(integrator, [("mws_previous", program.force)])
    integrator.endBlock()
    add_steps(integrator, program.advance() + sums)
    return f"((1 - mws_memory)*({program.force}) + mws_memory*mws_previous)"


def with_further_weights(
    integrator: openmm.CustomIntegrator,
    program: NoiseProgram,
    tag: str,
    compute: Callable[[openmm.CustomIntegrator, str], None],
) -> openmm.CustomIntegrator:
    """Return a copy of a finished integrator that also has the weights of the F̂ which `compute` evaluates."""
    copied, old = openmm.XmlSerializer.clone(integrator), integrator.getNumComputations()
    copied.addPerDofVariable(force_variable(tag), 0)
    compute(copied, force_variable(tag))
    early = copied.getNumComputations()
    add_steps(copied, _difference_steps(program, tag) + _weight_steps(program, tag))
    # F̂ must be taken as the step begins, and only in XML can steps be put before others.
    root = ElementTree.fromstring(openmm.XmlSerializer.serialize(copied))
    (steps,) = root.findall("Computations")
    steps[:early] = steps[old:early] + steps[:old]
    return openmm.XmlSerializer.deserialize(ElementTree.tostring(root, encoding="unicode"))
