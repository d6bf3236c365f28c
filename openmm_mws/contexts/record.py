"""The one record of what a Context holds: a private copy of its System, which no edit of the user's reaches."""

import functools
import hashlib
import re
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
import openmm
from numpy.typing import NDArray

from .._arguments import bare
from .._types import Array
from ..forces import kinds_in
from ..perturbations.hidden import SWITCH
from . import updates
from .internals import address

#: The classes that go on reading the user's System, if only for their force group.
LIVE = ("ATMForce", "DrudeForce")


def xml_of(item: openmm.System | openmm.Force) -> str | None:
    try:
        return openmm.XmlSerializer.serialize(item)
    except openmm.OpenMMException:  # A PythonForce whose function cannot be pickled, or a plugin's Force.
        return None


def sha256(xml: str) -> str:
    """Return a digest that depends on neither the version of OpenMM nor the protocol of pickle."""
    xml = re.sub(r'openmmVersion="[^"]*"', "", xml).replace('function="8005', 'function="8004')
    return hashlib.sha256(xml.encode()).hexdigest()


@dataclass(frozen=True, eq=False)
class ForceRecord:
    """One Force as a Context has it."""

    kind: str
    name: str
    #: Identifies the user's Force, when that is passed to ``updateParametersInContext``.
    address: int
    #: The mask of its force groups.
    groups: int
    #: How often it acts, if it is a CMMotionRemover.
    frequency: int | None
    periodic: bool
    has_cutoff: bool
    made_from: str | None
    #: The path and the XML of each update that still matters, as `updates.updated` takes them.
    updates: tuple[tuple[tuple[int, ...], str], ...] = ()
    #: Why the Context may hold something else, if it may.
    doubt: str | None = None

    @classmethod
    def of(cls, force: openmm.Force, doubt: str | None) -> "ForceRecord":
        return cls(
            type(force).__name__,
            force.getName(),
            address(force),
            cls.groups_of(force),
            force.getFrequency() if isinstance(force, openmm.CMMotionRemover) else None,
            force.usesPeriodicBoundaryConditions(),
            hasattr(force, "getCutoffDistance"),
            xml_of(force),
            doubt=doubt,
        )

    @staticmethod
    def groups_of(force: openmm.Force) -> int:
        reciprocal = force.getReciprocalSpaceForceGroup() if isinstance(force, openmm.NonbondedForce) else -1
        return 1 << force.getForceGroup() | (1 << reciprocal if reciprocal >= 0 else 0)

    def updated(self, path: tuple[int, ...], xml: str | None) -> "ForceRecord":
        """Return the record after an update, which failed half way or was not copied if there is no `xml`."""
        if xml is None:
            return replace(self, doubt="an update of it failed, or was too large to copy")
        # An update replaces an earlier one, unless they differ in something that only some platforms take.
        rest = updates.untaken(xml)
        earlier = (update for update in self.updates if update[0] != path or updates.untaken(update[1]) != rest)
        return replace(self, updates=(*earlier, (path, xml)))

    @functools.cached_property
    def _held(self) -> tuple[str | None, str | None]:
        """The XML and the doubt. They are worked out only when asked for, since a script may update very often."""
        xml = self.made_from
        for path, given in self.updates if xml and not self.opaque else ():
            try:
                xml = updates.updated(str(xml), path, given)
            except updates.Doubt as doubt:
                return given, f"it was updated {doubt}"
        return xml, self.doubt

    @property
    def xml(self) -> str | None:
        return self._held[0]

    @functools.cached_property
    def opaque(self) -> bool:
        """Whether it runs code that can change with no call of OpenMM's, as a PythonForce or a plugin does."""
        return self.made_from is None or self.kind == "Force" or 'type="PythonForce"' in self.made_from

    @property
    def unseen(self) -> str | None:
        """Why only the Context itself can say what this Force does, or None if `copy` is exact."""
        if self.kind in LIVE:
            return "it goes on reading the System"
        return "it runs code of its own, which cannot be copied" if self.opaque else self._held[1]

    @property
    def hidden(self) -> bool:
        """Whether it belongs to a perturbation, and acts only while the integrator reads it."""
        return self.name.startswith(SWITCH)

    @functools.cached_property
    def substance(self) -> tuple[str, str | None]:
        """What decides its forces in a Context that has its own values of the global parameters."""
        if self.opaque or "Barostat" in self.kind:  # A barostat is switched off in the System, with no update.
            return "", self.unseen
        return re.sub(r' (default|forceGroup)="[^"]*"', "", str(self.xml)), self.unseen

    def digest(self, groups: int) -> str | None:
        """Return a hash of its substance and of whether it is in `groups`, if known. Its name does not count."""
        if self.xml is None or self._held[1] or (self.opaque and self.updates):
            return None
        text = re.sub(r'(<Force [^>]*) name="[^"]*"', r"\1", self.xml if self.opaque else self.substance[0])
        acts = self.hidden or self.groups & groups == self.groups
        return "python " * self.opaque + sha256(f"{self.kind} {acts} {text}")[:16]

    def digests(self) -> list[str | None]:
        """Return its digest as the Context was made, and that after any updates."""
        return [replace(self, updates=(), doubt=None).digest(-1), self.digest(-1)]

    def copy(self) -> openmm.Force:
        return openmm.XmlSerializer.deserialize(self.xml)


@dataclass(frozen=True, eq=False)
class Record:
    """It never changes. An update or ``reinitialize`` gives the Context a new one."""

    masses: Array
    sites: NDArray[np.bool]  #: Whether each particle is a virtual site.
    constraints: tuple[tuple[int, int, float], ...]
    forces: tuple[ForceRecord, ...]
    #: The XML of the System without its forces.
    frame: str
    #: The digest of the whole System's XML, until an update.
    made_digest: str | None

    @classmethod
    def of(cls, system: openmm.System, doubt: str | None = None) -> "Record":
        particles, whole = range(system.getNumParticles()), xml_of(system)
        masses = np.array([system.getParticleMass(i)._value for i in particles])
        constraints = (system.getConstraintParameters(i) for i in range(system.getNumConstraints()))
        if whole is None:  # Enough for a Context that only computes forces.
            frame = openmm.System()
            frame.setDefaultPeriodicBoxVectors(*system.getDefaultPeriodicBoxVectors())
            for mass in masses:
                frame.addParticle(mass)
        return cls(
            masses,
            np.array([system.isVirtualSite(i) for i in particles], dtype=bool),
            tuple((i, j, float(bare(distance))) for i, j, distance in constraints),
            tuple(ForceRecord.of(force, doubt) for force in system.getForces()),
            re.sub(r"<Forces>.*</Forces>", "<Forces/>", whole or str(xml_of(frame)), flags=re.DOTALL),
            whole and sha256(whole),
        )

    def updated(self, force: openmm.Force, path: tuple[int, ...], xml: str | None) -> "Record":
        """Return the record after an update of one of the user's forces."""
        forces = tuple(each.updated(path, xml) if each.address == address(force) else each for each in self.forces)
        return self if forces == self.forces else replace(self, forces=forces, made_digest=None)

    def doubted(self, doubt: str) -> "Record":
        """Return the record of a Context of which it is no longer known what any force does."""
        return replace(self, forces=tuple(replace(force, doubt=doubt) for force in self.forces), made_digest=None)

    def system(self, forces: Iterable[ForceRecord] | None = None) -> openmm.System:
        """Return a new System with all the forces, or with those given."""
        system = openmm.XmlSerializer.deserialize(self.frame)
        for force in self.forces if forces is None else forces:
            system.addForce(force.copy())
        return system

    @functools.cached_property
    def digest(self) -> str | None:
        """That of the XML of a System that would give this Context, if one is known."""
        if any(force.xml is None or (force.unseen and (force.updates or force.doubt)) for force in self.forces):
            return None
        return self.made_digest or sha256(str(xml_of(self.system())))

    @functools.cached_property
    def unseen(self) -> bool:
        return any(force.unseen for force in self.forces)

    @functools.cached_property
    def active(self) -> list[ForceRecord]:
        """The forces that are not gradients."""
        written = (force for force in self.forces if "mws_" in (force.xml or "") and not force.hidden)
        return [force for force in written if not force.opaque and kinds_in(force.copy())]

    @functools.cached_property
    def periodic(self) -> bool:
        return any(force.periodic for force in self.forces)

    @functools.cached_property
    def has_barostat(self) -> bool:
        return any("Barostat" in force.kind for force in self.forces)

    @property
    def groups(self) -> list[int]:
        """The force groups that hold any of the dynamics."""
        return [g for g in range(32) if any(force.groups >> g & 1 and not force.hidden for force in self.forces)]

    @functools.cached_property
    def outline(self) -> dict[str, object]:
        """All but what is inside the forces, by name."""
        return {
            "masses": self.masses.tolist(),
            "constraints": self.constraints,
            "virtual sites": (self.sites.tolist(), self.frame.rpartition("PeriodicBoxVectors")[2]),
            "kinds of forces": [(force.kind, force.name, force.frequency) for force in self.forces],
            "force groups": self.groups,
        }

    def difference(self, other: "Record", groups: int) -> str | None:
        """Name something in which two records differ. Of the forces outside `groups`, only the kinds count."""
        ours, theirs = (
            each.outline | {"forces": [f.substance for f in each.forces if f.groups & groups or f.hidden]}
            for each in (self, other)
        )
        return next((name for name in ours if ours[name] != theirs[name]), None)
