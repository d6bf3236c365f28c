"""Which pairs the interaction groups of a CustomNonbondedForce hold.

As in OpenMM, a pair counts once for each group that holds it. Particle 1 of the expression is the one from the group's
first set, or the lower one if both are in both sets.
"""

import numpy as np
import openmm
from numpy.typing import NDArray

from .kernels.pairs import Indices
from .printing import NotCompilable

#: Up to so many pairs for each particle of the System, going through them all is faster than looking for the near ones.
_FEW = 64
#: The table of `counts` grows as the square of the number of kinds.
_MOST_KINDS = 2000


class Groups:
    """Either `few` has all the pairs, as rows of two particles, or `kinds` and `counts` tell them.

    Particles that are in the same sets are of one kind. For a lower particle of kind a and a higher one of kind b,
    ``counts[a, b]`` has the number of groups in which the lower is particle 1, and the number in which the higher is.
    """

    few: NDArray[np.int64] | None = None
    kinds: Indices
    counts: Indices
    #: The most often that any pair counts.
    repeats: int

    def __init__(self, force: openmm.CustomNonbondedForce) -> None:
        count, groups = force.getNumParticles(), range(force.getNumInteractionGroups())
        sets = [[np.array(list(each), np.int64) for each in force.getInteractionGroupParameters(g)] for g in groups]
        if sum(len(first) * len(second) for first, second in sets) <= _FEW * count:
            self.few = np.concatenate([_pairs(first, second) for first, second in sets])
            self.repeats = np.unique(np.sort(self.few) @ [count, 1], return_counts=True)[1].max(initial=0)
            return
        members = np.zeros((count, 2, len(sets)), bool)
        for group, (first, second) in enumerate(sets):
            members[first, 0, group] = members[second, 1, group] = True
        distinct, kinds = np.unique(members, axis=0, return_inverse=True)
        if len(distinct) > _MOST_KINDS:
            raise NotCompilable(f"its interaction groups divide the particles into over {_MOST_KINDS} kinds")
        first, second = distinct[:, 0].astype(float), distinct[:, 1].astype(float)
        across, within = first @ second.T, (first * second) @ (first * second).T
        self.kinds = kinds.ravel().astype(np.uint32)
        self.counts = np.stack([across, across.T - within], axis=-1).astype(np.uint32, order="C")
        self.repeats = int(self.counts.sum(axis=-1).max())


def _pairs(first: NDArray[np.int64], second: NDArray[np.int64]) -> NDArray[np.int64]:
    in_both = np.isin(first, second)[:, None] & np.isin(second, first)
    i, j = np.nonzero(~(in_both & (first[:, None] >= second)))
    return np.column_stack([first[i], second[j]])
