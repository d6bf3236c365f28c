"""Divide the values in a user's modules into what can be sent to a worker on its own, together, or not at all."""

import collections
import contextlib
import gc
import types
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from openmm import unit
from scipy import sparse
from scipy.sparse import csgraph

from .outlines import outline
from .pickling import Pickler, Place
from .updating import Labels, labels_of

#: The most objects that are looked at in what cannot be pickled.
_MOST = 200_000


@dataclass(frozen=True)
class Entry:
    """The values at some `places`, which go together. It has no `data` if they cannot be pickled."""

    places: tuple[Place, ...]
    data: bytes | None
    outline: str
    #: The places of the other values that they hold.
    referred: frozenset[Place]
    labels: Labels
    #: Whether a copy would be cut off from something that holds a part of them, as a Context holds its System.
    tied: bool = False


def pickled(pickler: Pickler, value: Any, places: tuple[Place, ...] = ()) -> bytes | None:
    with contextlib.suppress(Exception), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return pickler.dumps(value, places)
    return None


def _reached_from(holders: Iterable[Any]) -> set[int]:
    """Return the ids of what these hold, at any depth, but for code and single quantities, which nobody edits."""
    waiting, code = list(holders), (type, types.ModuleType, types.FunctionType, types.FrameType)
    seen = set(map(id, waiting))
    for item in waiting:
        for part in gc.get_referents(item) if len(seen) < _MOST else ():
            single = issubclass(type(part), unit.Quantity) and np.isscalar(part._value)
            if id(part) not in seen and not issubclass(type(part), code) and not single:
                seen.add(id(part))
                waiting.append(part)
    return seen


def _memory_of(array: np.ndarray) -> int:
    return _memory_of(array.base) if isinstance(array.base, np.ndarray) else id(array)


def entries_of(
    found: Mapping[Place, Any], homes: Mapping[int, Place], pickler: Pickler, caches: list[Any]
) -> list[Entry]:
    """Pickle each value on its own, but together those that share a part which cannot be updated in place.

    Such are a Topology and a list of its atoms.
    """

    def entry(places: tuple[Place, ...]) -> Entry:
        values = tuple(found[place] for place in places)
        data = pickled(pickler, values, places)
        named = {key for key, home in homes.items() if home not in places}
        labels = labels_of(values, named) if data else {}
        return Entry(places, data, outline(values[0]), frozenset(pickler.referred), labels)

    alone, holders, opaque, held = {}, collections.defaultdict(list), set(), {}
    for place in found:
        alone[place] = entry((place,))
        if alone[place].data is not None:
            held[place] = pickler.held
            opaque |= pickler.held.keys() - alone[place].labels.values()
            for key in pickler.held:
                holders[key].append(place)
    index = {place: i for i, place in enumerate(found)}
    # Values that hold each other go together too, so the parts are the strongly connected components of a graph.
    links = [(index[place], index[other]) for place in found for other in alone[place].referred if other in index]
    for first, *others in {tuple(holders[key]) for key in opaque}:
        links += [(index[a], index[b]) for other in others for a, b in ((first, other), (other, first))]
    graph = sparse.coo_array((np.ones(len(links)), np.reshape(links, (-1, 2)).T.astype(int)), (len(index),) * 2)
    parts = collections.defaultdict(list)
    for place, part in zip(found, csgraph.connected_components(graph, connection="strong")[1], strict=True):
        parts[part].append(place)
    fixed = opaque & _reached_from([*caches, *(found[place] for place in found if place not in held)])
    arrays = [(place, each) for place in held for each in held[place].values() if isinstance(each, np.ndarray)]
    viewers = collections.defaultdict(set)
    for place, array in arrays:
        viewers[_memory_of(array)].add((place, id(array)))
    for place, array in arrays:
        viewed = any(place != other and id(array) != key for other, key in viewers[_memory_of(array)])
        fixed |= {id(array)} & opaque if viewed else set()
    tied = {place for key in fixed for place in holders[key]}
    joined = (alone[places[0]] if len(places) == 1 else entry(tuple(places)) for places in parts.values())
    return [replace(each, tied=not tied.isdisjoint(each.places)) for each in joined]
