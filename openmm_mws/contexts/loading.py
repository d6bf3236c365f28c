"""Load OpenMM's States and checkpoints as OpenMM's own integrators do: without touching the settings."""

import copy
import re
import warnings
from collections.abc import Callable, Mapping
from typing import Any, TypeVar
from xml.etree import ElementTree

import numpy as np
import openmm

from .._platforms import is_gpu
from .._types import Array
from ..dynamics import variables
from ..dynamics.program import STARTED
from ..dynamics.recipe import Recipe, checksum
from ..errors import ReliabilityWarning
from ..noise import WhiteNoise
from ..perturbations.hidden import SWITCH
from . import identity, internals, reading
from .binding import Binding, parts
from .streams import host, seed_from

T = TypeVar("T")

#: The per-DOF variables that belong to a perturbation.
_OF_A_PERTURBATION = re.compile(r"mws_p\d")


class Given:
    """The settings of an integrator, and all that it derives from them."""

    def __init__(self, integrator: openmm.CustomIntegrator) -> None:
        self.integrator = integrator
        self.globals = {k: v for k, v in variables.global_values(integrator).items() if k.startswith("mws_")}
        self._arrays = {name: variables.per_dof(integrator, name) for name in variables.given_arrays(integrator)}

    def restore(self) -> list[str]:
        """Put them back, and describe each setting that had been overwritten with another value."""
        differences = []
        for name, variable in variables.settings(variables.recipe_of(self.integrator)).items():
            given = self.globals[variable] * self._arrays[variables.factor(variable)][:, 0]
            loaded = variables.get_setting(self.integrator, name)
            if not np.allclose(loaded, given, rtol=1e-6, atol=0):
                differences.append(f"{name} ({_shown(loaded)} in the file, {_shown(given)} here)")
        for name, value in self.globals.items():
            if name != STARTED:
                self.integrator.setGlobalVariableByName(name, value)
        for name, values in self._arrays.items():
            self.integrator.setPerDofVariableByName(name, values)
        return differences


def _shown(values: float | Array) -> str:
    low, high = np.min(values), np.max(values)
    return f"{low:g}" if low == high else f"{low:g} to {high:g}"


def warn_of_settings(differences: list[str]) -> None:
    if differences:
        message = f"The file was written with another {' and '.join(differences)}. The integrator keeps its own."
        warnings.warn(message, ReliabilityWarning, stacklevel=4)


def set_variables(integrator: openmm.CustomIntegrator, started: float, values: Mapping[str, Any]) -> None:
    """Set the noise and the weights by name. Other variables stay as they are: a sum matters only up to a constant."""
    integrator.setGlobalVariableByName(STARTED, started)
    for name in filter(values.__contains__, variables.per_dof_names(integrator)):
        integrator.setPerDofVariableByName(name, values[name])


def all_or_nothing(binding: Binding, load: Callable[[], T]) -> T:
    """Return ``load()``. If that fails, put the Context and its generator back as they were."""
    before = internals.plain_save(binding.context)
    generator = copy.copy(binding.generator)
    try:
        return load()
    except BaseException:
        internals.plain_load(binding.context, before)
        binding.generator = generator
        raise


def load_checkpoint(binding: Binding, data: bytes, load: internals.Method = internals.plain_load) -> list[str]:
    """Load one of OpenMM's checkpoints, or leave the Context as it was. Return the settings that differ in it."""
    context, accepted = binding.context, [_checksums(member) for member in binding.members]
    advice = "Load it into a Simulation like the one that wrote it, call saveState there, and loadState here."
    own = internals.plain_save(context)
    if not internals.is_checkpoint(data, own):
        host.watching(lambda: load(context, data))  # OpenMM has the words for this.
        return []
    if any(internals.lacks_mark(data, own, values) for values in accepted):
        raise ValueError(
            "This checkpoint is from another integrator, or from one with another noise, drive or perturbation. "
            + advice
        )
    given = [Given(member) for member in binding.members]

    def checked() -> list[str]:
        load(context, data)
        if not all(m.getGlobalVariable(0) in values for m, values in zip(binding.members, accepted, strict=True)):
            raise ValueError(
                "This checkpoint was written on another model of device or by another arrangement of integrators, and "
                f"OpenMM would misread it. {advice} A reporter's checkpoint opens anywhere."
            )
        if not internals.is_read_whole(data, context):
            raise ValueError("This checkpoint is cut short, or has other variables than this integrator")
        key = variables.stored_key(binding.members)
        differences = [text for each in given for text in each.restore()]
        host.forget()
        binding.generator.resume(key, data)
        return differences

    return all_or_nothing(binding, checked)


def rewind(binding: Binding, data: bytes) -> None:
    """Go back to a checkpoint that this very Context has made since its settings last changed. That needs no check."""
    internals.plain_load(binding.context, data)
    host.forget()
    binding.generator.resume(variables.stored_key(binding.members), data)


def _checksums(integrator: openmm.CustomIntegrator) -> set[int]:
    """Return the marks of the checkpoints whose variables lie as this integrator's do."""
    recipe = variables.recipe_of(integrator)
    alike = recipe.variants()[: 1 if recipe.perturbations else None]
    return {checksum(integrator.getGlobalVariableName(0)), *(checksum(variant.variable) for variant in alike)}


def load_state(binding: Binding, state: openmm.State, load: Callable[[openmm.State], None]) -> list[str]:
    """Load a State from any integrator, through OpenMM's own `load`. Return the settings that differ in it."""
    given, generator = [Given(member) for member in binding.members], binding.generator
    reached = max(binding.furthest, binding.context.getStepCount())
    try:
        load(state)
    except openmm.OpenMMException:
        for each in given:
            each.restore()
            each.integrator.setGlobalVariableByName(STARTED, each.globals[STARTED])
        _load_by_name(binding, state, load)
    differences = [text for each in given for text in each.restore()]
    generator.next_tick()
    binding.furthest = max(reached, state.getStepCount())
    # A State has no generator, so a job that is restarted from one with its own seed would draw the same numbers again.
    # It is a restart if the Context is new, or has never got as far as the State.
    has_stepped = state.getStepCount() > 0 or variables.stored_tick(binding.members) > 0
    restart = has_stepped if generator.fresh else state.getStepCount() > reached
    restart &= any(generator.seeds) and bool(state.getDataTypes() & openmm.State.Positions)
    if restart and (generator.fresh or not is_gpu(binding.context) or _can_be_remade(binding)):
        renew_noise(binding, [*generator.seeds, generator.key])
    return differences


def load_elsewhere(state: openmm.State, load: Callable[[openmm.State], None]) -> None:
    """Load a State into a Context with none of our integrators, whose System may lack the State's hidden Forces."""
    try:
        load(state)
    except openmm.OpenMMException as error:
        if SWITCH not in str(error):
            raise
        load(_without(state, lambda name: name.startswith(SWITCH)))


def _without(state: openmm.State, unwanted: Callable[[str], bool]) -> openmm.State:
    """Return a State without some of its parameters."""
    root = ElementTree.fromstring(openmm.XmlSerializer.serialize(state))
    for node in root.findall("Parameters"):
        node.attrib = {name: value for name, value in node.attrib.items() if not unwanted(name)}
    return openmm.XmlSerializer.deserialize(ElementTree.tostring(root, encoding="unicode"))


def _load_by_name(binding: Binding, state: openmm.State, load: Callable[[openmm.State], None]) -> None:
    """Load what all integrators share. Each of ours also takes the noise and drives of one that has the same."""
    root = ElementTree.fromstring(openmm.XmlSerializer.serialize(state))
    stored = root.findall("IntegratorParameters")
    for node in stored:
        root.remove(node)
    for node in root.findall("Parameters"):
        switches = {name for name in node.attrib if name.startswith(SWITCH)}
        # The Force of a perturbation may have parameters of its own.
        unknown = set(node.attrib) - switches - set(binding.context.getParameters()) if switches else set()
        if unknown:
            message = f"The State's parameters {sorted(unknown)} are not loaded, since this Context has none of them."
            warnings.warn(message, ReliabilityWarning, stacklevel=6)
        node.attrib = {name: value for name, value in node.attrib.items() if name not in switches | unknown}
    load(openmm.XmlSerializer.deserialize(ElementTree.tostring(root, encoding="unicode")))

    whole = binding.context.getIntegrator()
    for node in stored if isinstance(whole, openmm.CompoundIntegrator) else ():
        if len(node) == whole.getNumIntegrators() and "currentIntegrator" in node.attrib:
            whole.setCurrentIntegrator(int(node.attrib["currentIntegrator"]))
    left = []
    for node in (node for top in stored for node in top.iter("IntegratorParameters")):
        values = {k: float(v) for child in node.findall("GlobalVariables") for k, v in child.attrib.items()}
        left += [(recipe, values, node) for recipe in map(Recipe.named, values) if recipe is not None]
    for member in binding.members:
        own = variables.recipe_of(member)
        alike = [
            e for e in left if (e[0].noise, e[0].drives, e[0].dimensions) == (own.noise, own.drives, own.dimensions)
        ]
        if not alike:
            continue
        left.remove(best := max(alike, key=lambda entry: (entry[0] == own, entry[1][STARTED] > 0)))
        recipe, values, node = best
        arrays = {
            child.tag: np.array([[float(row.attrib[axis]) for axis in "xyz"] for row in child])
            for child in node.findall("PerDofVariables/*")
            if recipe.perturbations == own.perturbations or not _OF_A_PERTURBATION.match(child.tag)
        }
        set_variables(member, values[STARTED], arrays)
        for variable in variables.settings(own).values():
            member.setGlobalVariableByName(variable, values[variable])
    for recipe, values, _ in left:
        if values[STARTED] and (recipe.drives or recipe.noise != WhiteNoise()):
            warnings.warn(
                f"The State holds the noise{' and the drives' * bool(recipe.drives)} of an integrator with "
                f"{recipe.noise}, which no integrator here takes: it needs the same noise, drives and dimensions. "
                "The particles are loaded, and need time to settle under their new noise.",
                ReliabilityWarning,
                stacklevel=6,
            )


def _has_generators_of_its_own(binding: Binding) -> bool:
    """A GPU has, and so has a Langevin integrator on the CPU platform. Only making the Context again reseeds them."""
    others = len(parts(binding.context.getIntegrator())) > len(binding.members)
    return is_gpu(binding.context) or (others and binding.context.getPlatform().getName() == "CPU")


def _can_be_remade(binding: Binding) -> bool:
    return identity.is_made_from(binding, binding.context.getSystem())


def renew_noise(binding: Binding, seeds: list[int]) -> int:
    """Move the generator to a sequence of its own, which `seeds` and the Context's state fix. Return its seed."""
    context = binding.context
    seed = seed_from(
        repr((seeds, context.getStepCount())).encode() + reading.positions(context).astype(np.float32).tobytes()
    )
    if not (_has_generators_of_its_own(binding) and _can_be_remade(binding)):
        if is_gpu(context):
            raise ValueError(
                f"The run would draw the random numbers of seed {binding.generator.seed} a second time, and its "
                "Context cannot be reseeded because the System has changed since it was made. Give the integrator the "
                "seed 0."
            )
        host.reseed(seed)
        binding.generator.move_to(seed)
        return seed
    state = context.getState(positions=True, velocities=True, parameters=True, integratorParameters=True)
    binding.furthest = max(binding.furthest, state.getStepCount())  # So that it is not taken for another restart.
    binding.generator.with_seed(context.reinitialize, seed)
    _load_own(context, state)
    return seed


def _load_own(context: openmm.Context, state: openmm.State) -> None:
    """Load a State of this very Context, less any parameters that a Force since removed had left in it."""
    stale = set(state.getParameters()) - set(context.getParameters())
    context.setState(_without(state, stale.__contains__) if stale else state)


def reinitialize(binding: Binding, preserve: bool, remake: Callable[[], None]) -> None:
    """Make the Context again through `remake`, which would reset the settings and start the noise from zero."""
    count, generator = binding.context.getSystem().getNumParticles(), binding.generator
    if count != len(binding.record.masses):
        raise ValueError(
            f"The System now has {count} particles, and the integrator holds the noise of "
            f"{len(binding.record.masses)}. Make a new integrator and a new Context."
        )
    given, fixed = [Given(member) for member in binding.members], binding.record.masses == 0
    anew = not preserve and generator.has_new_seed
    # Without a checkpoint to restore, OpenMM would go back to the first numbers of the seed.
    if preserve or anew:
        host.watching(remake)
    elif _has_generators_of_its_own(binding) and not generator.fresh:
        generator.with_seed(lambda: host.sparing(remake))
    else:
        host.sparing(remake)
    binding.renew()
    # Steps skip a massless particle, so one that has gained a mass has no direction, and no copy of a shared noise.
    freed = binding.record.masses[fixed].any()
    for each in given:
        each.restore()
        if not preserve or (freed and variables.recipe_of(each.integrator).drives):
            each.integrator.setGlobalVariableByName(STARTED, 0)
    generator.start() if anew else generator.next_tick()
