"""Save a recorder together with its Context, and go on from that anywhere."""

import warnings
from dataclasses import replace

import numpy as np
import openmm

from .._arguments import bare
from .._types import Json, PathLike
from ..contexts import loading, reading
from ..contexts.binding import Binding, parts
from ..contexts.internals import address, plain_save
from ..contexts.record import ForceRecord
from ..contexts.weights import WeightReader
from ..dynamics import variables
from ..errors import ReliabilityWarning
from ..results import Stored, archive
from ..results.comparing import differences
from . import conditions
from .recorder import LEAD, Recorder


def _member(binding: Binding) -> openmm.CustomIntegrator:
    return binding.active() or binding.members[0]


def _fixed(recorder: Recorder) -> Json:
    """Return the parameters that hold even before startStep."""
    recipe = variables.recipe_of(_member(recorder.binding))
    return conditions.structure(recorder.binding, recipe) | {"reportInterval": recorder.plan.interval}


def _settings(binding: Binding) -> Json:
    member = _member(binding)
    return conditions.settings(WeightReader(member, binding.record, variables.recipe_of(member)))


def save(recorder: Recorder, notes: Json, path: PathLike) -> None:
    snapshot(recorder, notes, path).write(path)


def snapshot(recorder: Recorder, notes: Json, path: PathLike) -> Stored:
    """The Context goes in twice: as OpenMM's checkpoint, which is exact, and as numbers that any platform reads."""
    recorder.check_sound()
    binding, context, stored = recorder.binding, recorder.context, recorder.stored(notes)
    state, member = context.getState(positions=True, velocities=True), _member(binding)
    place: Json = {
        "step": state.getStepCount(),
        "time": float(bare(state.getTime())),
        "started": float(variables.stored_tick([member])),
        "start": recorder.plan.start,
        "current": [address(part) for part in parts(context.getIntegrator())].index(address(binding.current())),
    }
    if recorder.plan.waits:
        both = {force: force.digests() for force in binding.record.forces}
        place["forces"] = [[made, binding.outdated.get(force, held)] for force, (made, held) in both.items()]
    arrays = {
        "positions": bare(state.getPositions(asNumpy=True)),
        "velocities": bare(state.getVelocities(asNumpy=True)),
        "box": reading.box(context),
        **binding.variables_of(member),
    }
    for name in (name for name, values in arrays.items() if not np.isfinite(values).all()):
        raise ValueError(f"The {name} of the Context are not all finite, so {path} is left as it was")
    arrays["context"] = np.frombuffer(plain_save(context), dtype=np.uint8)
    if recorder.measurement is None:
        stored = replace(stored, parameters=_fixed(recorder) | _settings(binding) | conditions.surroundings(binding))
    else:
        own_place, buffers = recorder.measurement.place()
        place, arrays = place | own_place, arrays | buffers
    return replace(stored, place=place, arrays=arrays)


def load(recorder: Recorder, saved: Stored, path: PathLike) -> Json:
    """Restore the Context and a new recorder, and return the notes. If that fails, the Context is as it was."""
    kind = recorder.request.kind
    if saved.place is None or saved.kind != kind:
        raise ValueError(
            f"{path} is a {saved.kind} {'checkpoint' if saved.place else 'result'}, not a {kind} checkpoint"
        )
    if "first" in saved.place and saved.steady == bool(recorder.plan.waits):
        _refuse(path, [f"waitingTimes, which only {'this reporter' if saved.steady else 'the checkpoint'} has"])
    binding, outdated = recorder.binding, recorder.binding.outdated
    try:
        remarks = loading.all_or_nothing(binding, lambda: _restore(recorder, saved, path))
    except BaseException as error:
        binding.outdated = outdated
        if isinstance(error, KeyError | IndexError):
            raise archive.damaged(path, f"it lacks the entry {error}") from None
        raise
    for remark in remarks:
        warnings.warn(remark, ReliabilityWarning, stacklevel=4)
    return saved.notes


def _refuse(path: PathLike, different: list[str]) -> None:
    if different:
        raise ValueError(f"The checkpoint {path} differs from this simulation in {'; '.join(different)}")


def _restore(recorder: Recorder, saved: Stored, path: PathLike) -> list[str]:
    """Return what the user should be told."""
    assert saved.place is not None
    binding, place, provenance = recorder.binding, saved.place, saved.runs[0].provenance
    _choose_member(recorder.context.getIntegrator(), place.get("current"))
    fixed, given = _fixed(recorder), conditions.surroundings(binding)
    _refuse(path, differences({key: saved.parameters.get(key) for key in (*fixed, "stages", "drives")}, fixed))
    for name in ("positions", "velocities", "mws_previous"):
        if saved.arrays[name].shape != (fixed["numParticles"], 3):
            raise archive.damaged(path, f"its {name} have the shape {saved.arrays[name].shape}")
    saved = saved.narrowed(variables.recipe_of(_member(binding)).noise)
    start = place["start"] if "start" in place else 0 if provenance["reports"] else place["first"]
    recorder.plan = replace(recorder.plan, start=start)

    moved = _load_context(binding, saved, recorder.provenance)
    seeds, remarks = list(provenance["seeds"]), []
    if moved:
        # The seed that the run began with would give its noise all over again.
        used = {seed % 2**48 for seed in seeds} | {stream["source"] for stream in provenance.get("streams", ())}
        seed = binding.generator.seed
        replays = binding.next_stream().source % 2**48 in used or not binding.generator.fresh
        seeds.append(loading.renew_noise(binding, seeds) if replays or seed in set(seeds) - {0} else seed)
        remarks.append(
            f"The checkpoint was written with {', '.join(moved)}, so the random generator is not restored. "
            "All else is, and the run goes on with noise that it has not had before."
        )
    recorder.provenance = recorder.provenance | {"seeds": seeds}

    binding.outdated = _outdated(binding, place.get("forces", []))
    in_time = place["step"] <= start and start > 0  # Until then, any change is allowed.
    if "first" in place and place["step"] >= (start + 1 if recorder.plan.waits else start - LEAD):
        try:
            measurement = recorder.begin(saved)
            _refuse(path, measurement.differences_from(saved, {} if in_time else given))
        except ValueError:
            if not in_time:
                raise
        else:
            measurement.adopt(saved)
            measurement.watch.pause()
            recorder.measurement = measurement
            return remarks
    settings = _settings(binding)
    if different := differences({key: saved.parameters[key] for key in settings}, settings):
        remarks.append(f"The checkpoint differs in {'; '.join(different)}. The integrator keeps its own.")
    return remarks


def _outdated(binding: Binding, saved: list[list[str | None]]) -> dict[ForceRecord, str | None]:
    """Return the forces that lack a checkpoint's updates, unless the forces differ from its own in anything else."""
    if len(saved) != len(binding.record.forces):
        return {}
    other = {
        force: pair for force, pair in zip(binding.record.forces, saved, strict=True) if force.digest(-1) != pair[1]
    }
    updated = all(force.digests()[0] == made != held for force, (made, held) in other.items())
    return {force: held for force, (_, held) in other.items()} if updated else {}


def _choose_member(integrator: openmm.Integrator, current: int | None) -> None:
    if isinstance(integrator, openmm.CompoundIntegrator) and current is not None:
        members = parts(integrator)
        if len(members) == integrator.getNumIntegrators() and current < len(members):
            integrator.setCurrentIntegrator(current)


def _load_context(binding: Binding, saved: Stored, now: Json) -> list[str]:
    """Return what kept OpenMM's own checkpoint, and so the random generator, from being used."""
    assert saved.place is not None
    context, arrays, then = binding.context, saved.arrays, saved.runs[0].provenance
    moved = [f"{key} {then[key]}" for key in ("platform", "precision", "openmm") if then[key] != now[key]]
    if not moved:
        try:
            loading.load_checkpoint(binding, arrays["context"].tobytes())
            return []
        except (openmm.OpenMMException, ValueError):
            moved = ["another device or arrangement of integrators"]
    if "box" in arrays:
        context.setPeriodicBoxVectors(*arrays["box"])
    for name, value in saved.place.get("conditions", saved.parameters)["contextParameters"].items():
        if name in context.getParameters():
            context.setParameter(name, value)
    context.setPositions(arrays["positions"])
    context.setVelocities(arrays["velocities"])
    context.setTime(saved.place["time"])
    context.setStepCount(saved.place["step"])
    given = loading.Given(_member(binding))
    loading.set_variables(given.integrator, saved.place["started"], arrays)
    given.restore()
    binding.generator.next_tick()
    return moved
