"""Give a worker's objects the contents of the user's, in place, so that whatever else holds them sees the change."""

import contextlib
import functools
import os
import random
import re
import tempfile
import types
from collections.abc import Container, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from .outlines import is_users
from .pickling import SCRIPT, has_name

MISSING = object()
#: For the objects within a value, by the positions that lead to each, their ids in the user's process.
Labels = dict[tuple[int, ...], int]
_OF_A_FUNCTION = ("__code__", "__closure__", "__defaults__", "__kwdefaults__", "__dict__")


def _parts(value: Any) -> dict[Any, Any] | None:
    """Return what a value holds, or None if it is replaced as a whole."""
    kind = type(value)
    if kind is dict:
        return dict(value)
    if kind in (list, tuple):
        return dict(enumerate(value))
    if kind in (set, np.ndarray):
        return {}
    if kind is types.CellType:
        with contextlib.suppress(ValueError):  # It is empty.
            return {"cell_contents": value.cell_contents}
    elif kind is types.FunctionType:
        return None if has_name(value) else {name: getattr(value, name) for name in _OF_A_FUNCTION}
    elif kind is types.SimpleNamespace or (kind is not object and all(map(_is_plain, kind.__mro__[:-1]))):
        return dict(vars(value))
    return None


def _is_plain(kind: type) -> bool:
    return is_users(kind) and not vars(kind).keys() & {"__slots__", "__reduce__", "__reduce_ex__", "__setstate__"}


def _can_take(own: Any, new: Any) -> bool:
    if type(own) is not type(new) or _parts(own) is None:
        return False
    if isinstance(own, np.ndarray):
        return own.flags.writeable and (own.shape, own.dtype) == (new.shape, new.dtype)
    if isinstance(own, types.FunctionType):
        modules = {each.__globals__.get("__name__") for each in (own, new)}
        alike = len({(each.__code__.co_qualname, each.__code__.co_freevars) for each in (own, new)}) == 1
        return alike and (len(modules) == 1 or modules == set(SCRIPT))
    return True


def _filled(target: Any, new: Any, parts: dict[Any, Any]) -> Any:
    if isinstance(target, tuple):
        same = len(target) == len(parts) and all(item is parts[i] for i, item in enumerate(target))
        return target if same else tuple(parts.values())
    if isinstance(target, types.FunctionType) and target.__closure__ is not parts["__closure__"]:
        target = types.FunctionType(new.__code__, new.__globals__, closure=parts["__closure__"])
        functools.update_wrapper(target, new)
    if isinstance(target, types.CellType | types.FunctionType):
        for name in (name for name in parts if getattr(target, name) is not parts[name]):
            setattr(target, name, parts[name])
    elif isinstance(target, list):
        target[:] = parts.values()
    elif isinstance(target, np.ndarray):
        target[...] = new
    elif target is not new or not isinstance(target, set):
        held: Any = target if isinstance(target, dict | set) else vars(target)
        held.clear()
        held.update(new if isinstance(target, set) else parts)
    return target


def _is_private(value: Any) -> bool:
    """Tell whether it is meant to differ between processes: a scratch file or folder, or an unseeded generator.

    Python's own generator does not say whether it was seeded.
    """
    if isinstance(value, str | Path):
        return bool(re.fullmatch(re.escape(os.path.join(tempfile.gettempdir(), "tmp")) + r"\w{8}", str(value)))
    if isinstance(value, np.random.Generator | np.random.RandomState):
        entropy = getattr(value._bit_generator.seed_seq, "entropy", 0)  # type: ignore[union-attr]
        return isinstance(entropy, int) and entropy > 2**64
    return isinstance(value, random.Random | tempfile.TemporaryDirectory)


def _within(value: Any, named: Container[int]) -> Iterator[tuple[tuple[int, ...], Any]]:
    """Yield each object in a value that can be updated, but for those that are `named` and so sent on their own."""
    waiting: list[tuple[tuple[int, ...], Any]] = [((), value)]
    seen = set()
    for path, item in waiting:
        if id(item) not in named and id(item) not in seen and (parts := _parts(item)) is not None:
            seen.add(id(item))
            yield path, item
            waiting += [((*path, i), part) for i, part in enumerate(parts.values()) if type(part) not in (int, float)]


def labels_of(value: Any, named: Container[int]) -> Labels:
    return {path: id(item) for path, item in _within(value, named) if type(item) is not tuple}


class Updater:
    """Pairs each of the user's objects with just one here, so that what is shared there is shared here, and no more."""

    def __init__(self) -> None:
        self._paired: dict[int | None, Any] = {}
        self._taken: dict[int, Any] = {}

    def keep(self, own: Any, labels: Labels, named: Container[int]) -> None:
        """Note a value that is the same as the user's already."""
        for path, item in _within(own, named):
            if path in labels and self._paired.setdefault(labels[path], item) is item:
                self._taken[id(item)] = item

    def updated(self, own: Any, new: Any, labels: Labels, named: Container[int], *, whole: bool) -> Any:
        """Return `own` with the contents of `new` if it can take them, and else `new`.

        With `whole`, a library's objects in `new` share parts of it. Then only functions take new contents.
        """
        sent = dict(_within(new, named))
        theirs = {id(item): labels.get(path) for path, item in sent.items()}
        done: dict[int, Any] = {}

        def update(own: Any, new: Any) -> Any:
            if id(new) not in theirs:
                return own if type(own) is type(new) and _is_private(new) and _is_private(own) else new
            if (label := None if whole else theirs[id(new)]) in self._paired or id(new) in done:
                return done[id(new)] if id(new) in done else self._paired[label]
            takes = not whole or isinstance(new, tuple | types.FunctionType | types.CellType)
            target = own if takes and id(own) not in self._taken and _can_take(own, new) else new
            if type(new) is not tuple:
                done[id(new)] = self._taken[id(target)] = target
                self._paired |= {} if label is None else {label: target}
            held, given = (
                _parts(own) if type(own) is type(new) and (whole or target is own) else None,
                _parts(new) or {},
            )
            return _filled(target, new, {k: update((held or {}).get(k, MISSING), part) for k, part in given.items()})

        return update(own, new)
