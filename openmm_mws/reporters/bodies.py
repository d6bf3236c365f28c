"""What a MobilityReporter follows: single particles, or the centres of friction of groups."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from .._arguments import brief, indices, unknown
from .._limits import PARTICLES
from .._types import Array
from ..contexts.weights import WeightReader
from .sampling import Subject

Groups = str | tuple[tuple[int, ...], ...]


def checked_groups(groups: Any) -> Groups:
    """Check what can be checked before there is a Context."""
    if isinstance(groups, str):
        if groups != "molecules":
            raise unknown("groups", groups, ["molecules"])
        return groups
    if not hasattr(groups, "__len__") or not len(groups) or isinstance(groups, dict):
        raise TypeError(f"groups must be 'molecules' or a list of lists of indices, not {brief(groups)}")
    PARTICLES.check(len(groups), "groups")
    found = tuple(tuple(sorted(indices(group, "Each of the groups"))) for group in groups)
    for group in found:
        if not group or len(set(group)) < len(group):
            raise ValueError(f"Each of the groups must have at least one index, and none twice, unlike {brief(group)}")
    return found


def _resolved(groups: Groups, subject: Subject) -> list[list[int]]:
    """Return the members that move of each group within the subset."""
    masses = subject.readers[0].masses
    listed: Any = subject.binding.context.getMolecules() if groups == "molecules" else groups
    inside, kept = np.isin(np.arange(len(masses)), subject.indices or range(len(masses))), []
    for group in listed:
        if max(group) >= len(masses):
            raise ValueError(f"A group has the index {max(group)}, but there are {len(masses)} particles")
        moving = [int(i) for i in group if masses[i]]
        if not moving and groups != "molecules":
            raise ValueError(f"The group {brief(group)} has only massless particles, which never move")
        if inside[moving].any() and not inside[moving].all():
            raise ValueError(
                f"atomSubset cuts through the group {brief(group)}. It must take groups whole or not at all."
            )
        kept += [moving] * bool(inside[moving].any())
    if not kept:
        raise ValueError("No group that moves is within atomSubset")
    return kept


class Bodies:
    """A force on a group is shared among its members in proportion to their friction, and so is their position."""

    def __init__(self, subject: Subject, groups: Groups | None) -> None:
        xi, self._axes = subject.readers[0].xi, subject.readers[0].dimensions
        self.groups = None if groups is None else _resolved(groups, subject)
        #: The particles that are in any body.
        self.members: NDArray[np.intp] = subject.moving() if self.groups is None else np.concatenate(self.groups)
        self._chosen = slice(None) if np.array_equal(self.members, np.arange(len(xi))) else self.members
        self._shares: Any = None
        self._particles = len(xi)
        #: The last arguments of `free_mobilities`, and its answer.
        self._free: tuple[object, Array] = None, np.zeros(0)
        self.count = len(self.groups or self.members)
        if self.groups is not None:
            rows = np.repeat(np.arange(self.count), list(map(len, self.groups)))
            shares = xi[self.members] / np.bincount(rows, xi[self.members])[rows]
            self._shares = sparse.csr_array((shares, (rows, self.members)), (self.count, len(xi)))

    def flat(self, values: Array, power: int = 1) -> Array:
        """Turn (..., N, axes or more) into (..., bodies × axes). Members count by a `power` of their shares."""
        if self._shares is None:
            return values[..., self._chosen, : self._axes].reshape(*values.shape[:-2], -1)
        first = np.moveaxis(values[..., : self._axes], -2, 0)
        summed = (self._shares if power == 1 else self._shares.power(power)) @ first.reshape(len(first), -1)
        return np.moveaxis(summed.reshape(-1, *first.shape[1:]), 0, -2).reshape(*values.shape[:-2], -1)

    def shared(self, forces: Array) -> Array:
        """Turn forces on the bodies, (bodies, axes), into forces on the particles, (N, 3)."""
        found = np.zeros((self._particles, 3))
        if self._shares is None:
            found[self._chosen, : self._axes] = forces
        else:
            found[:, : self._axes] = self._shares.T @ forces
        return found

    def free_mobilities(self, reader: WeightReader, moved_by: WeightReader | None = None) -> Array:
        """Return (paths, axes): the mean of `WeightReader.free_mobilities` over the bodies."""
        if self._free[0] != (reader, moved_by):
            found = self.flat(reader.free_mobilities(moved_by or reader), power=2)
            self._free = (reader, moved_by), found.reshape(len(found), -1, self._axes).mean(axis=1)
        return self._free[1]


class Channels:
    """However many normals there are, they reach χ through at most one combination for each derivative.

    `coupling` is that of `statistics.mobility.sampler`.
    """

    def __init__(self, reader: WeightReader, bodies: Bodies) -> None:
        self._bodies, channels = bodies, reader.channels
        uniform = channels[:, :, bodies.members[:1] % channels.shape[2], :1]
        if (channels[:, :, bodies.members % channels.shape[2]] == uniform).all():
            channels = uniform
        else:
            channels = np.broadcast_to(channels, (*channels.shape[:2], len(reader.masses), reader.dimensions))
        if channels is uniform or bodies.groups is None:
            basis, triangle = np.linalg.qr(channels.T)  # By axis and particle.
            self._basis, coupling = np.ascontiguousarray(basis.transpose(2, 3, 1, 0)), triangle.T
            self.coupling = coupling[..., 0] if channels is uniform else bodies.flat(coupling)
            self._scale: Array | float = 1
        else:
            # Members that differ have no common combinations, so each derivative's weight is a channel.
            self._basis = channels.swapaxes(0, 1)
            sizes = np.sqrt(bodies.flat((channels**2).sum(axis=1), power=2))
            self._scale = np.divide(1, sizes, out=np.zeros_like(sizes), where=sizes > 0)
            self.coupling = np.eye(len(sizes))[:, :, None] * sizes

    def weight(self, wiener: Array) -> Array:
        """Return (channels, DOFs), from the reader's (normals, N, axes)."""
        return self._bodies.flat((self._basis * wiener[:, None]).sum(axis=0)) * self._scale
