"""Carry what a user has set in this process over to the workers, which import every module afresh.

That is the contents of the user's own modules that `build` can reach, and the platforms' default properties.
"""

import contextlib
import enum
import functools
import importlib
import os
import re
import secrets
import sys
import types
import warnings
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import openmm
from openmm import unit

from .entries import Entry, entries_of, pickled
from .keeping import Copier
from .outlines import contrasted, is_installed, is_only_filled_in, is_users, outline
from .pickling import SCRIPT, Pickler, Place, is_fixed, loads, platform_named
from .pool import Refused
from .updating import MISSING, Updater

_OURS = __name__.partition(".")[0]
#: The names that Python gives to modules, classes and functions.
_PYTHONS = re.compile(r"__\w+__|_abc_\w+")
_OF_A_FUNCTION = ("__code__", "__defaults__", "__kwdefaults__", "__closure__")
#: The token of the modules that this process has last been given.
_applied = [""]
#: The modules that have been imported here for that, and when their files had been written.
_imported: dict[str, float] = {}


def _is_fixed(value: Any) -> bool:
    return value is MISSING or is_fixed(value)


def _contents(holder: Any, module: str, path: tuple[str, ...] = ()) -> Iterator[tuple[tuple[str, ...], Any]]:
    """Yield the values in a module or class. Its functions and classes, which are pickled by name, are opened up."""
    for name, value in list(vars(holder).items()):
        if any(vars(library).get(name, MISSING) is value for library in (openmm, unit)) and not path:
            continue  # It came with "import *".
        here, kind = (*path, name), type(value)
        inner = value.fget if kind is property else value.__func__ if kind in (classmethod, staticmethod) else value
        origin = (getattr(inner, "__module__", None), getattr(inner, "__qualname__", None)) if callable(inner) else None
        if origin == (module, ".".join(here)) and issubclass(kind, type):
            yield from () if issubclass(value, enum.Enum) else _contents(value, module, here)
        elif origin == (module, ".".join(here)):
            yield from _opened(inner, here if inner is value else (*here, "fget" if kind is property else "__func__"))
        elif path and hasattr(kind, "__get__") and not callable(inner):
            continue  # Such as a slot, which is part of the class.
        elif not _PYTHONS.fullmatch(name) or (
            path and (_is_written(value) or getattr(value, "__module__", None) in SCRIPT)
        ):
            yield here, value


def _is_written(value: Any) -> bool:
    """Tell whether it is a function that the user wrote."""
    place = value.__code__.co_filename if isinstance(value, types.FunctionType) else "<string>"
    return not (place.startswith(("<string", "<frozen")) or is_installed(place))


def _opened(value: Any, path: tuple[str, ...]) -> Iterator[tuple[tuple[str, ...], Any]]:
    """Yield the parts of a function, and of those of the user's decorators that are around it."""
    wraps = hasattr(value, "__wrapped__")
    if isinstance(value, types.FunctionType) and value.__code__.co_filename != "<string>":
        yield from (((*path, part), getattr(value, part)) for part in _OF_A_FUNCTION if _is_written(value) or not wraps)
    if _is_written(value) or is_users(type(value)):
        attributes = getattr(value, "__dict__", {}).items()
        yield from (((*path, name), each) for name, each in attributes if not _PYTHONS.fullmatch(name))
    if wraps:
        yield from _opened(value.__wrapped__, (*path, "__wrapped__"))


def _names(holder: Any, module: str, path: tuple[str, ...] = ()) -> Iterator[tuple[Place, frozenset[str]]]:
    """Yield the place of a module and of each of its classes, with the names that they have."""
    yield (module, path), frozenset(vars(holder))
    for name, value in list(vars(holder).items()):
        if isinstance(value, type) and (value.__module__, value.__qualname__) == (module, ".".join([*path, name])):
            yield from _names(value, module, (*path, name))


def _users_modules(build: Any) -> dict[str, types.ModuleType]:
    """Return the loaded modules that are not installed libraries, and those of the package that `build` is from."""
    functions = [build]
    for each in functions:  # A sweep's own build is given the user's as an argument.
        functions += [each.func, *filter(callable, each.args)] if isinstance(each, functools.partial) else []
    packages = {str(getattr(each, "__module__", "")).partition(".")[0] for each in functions} - sys.stdlib_module_names
    found = {}
    for name, module in list(sys.modules.items()):
        top, held = name.partition(".")[0], vars(module) if type(module) is types.ModuleType else {}
        if top in (_OURS, "openmm", *SCRIPT) or held.get("__name__") != name:
            continue
        place = held.get("__file__") or next(iter(held.get("__path__") or ()), "")
        if place and (not is_installed(place) or top in packages):
            found[name] = module
    return found


def _reached(pickler: Pickler) -> set[str]:
    return pickler.modules | (pickler.texts if {"import_module", "__import__"} & pickler.names else set())


def _written(name: str) -> float:
    with contextlib.suppress(OSError, KeyError, TypeError):
        return os.path.getmtime(vars(sys.modules[name])["__file__"])
    return 0


def _platform_defaults() -> dict[tuple[str, str], str]:
    platforms = map(openmm.Platform.getPlatform, range(openmm.Platform.getNumPlatforms()))
    return {(p.getName(), key): p.getPropertyDefaultValue(key) for p in platforms for key in p.getPropertyNames()}


class Surroundings:
    """What `build` and the `points` would meet if they ran in this process. With `script`, workers import that."""

    def __init__(self, build: Any, points: Iterable[Mapping[str, Any]], *, script: bool) -> None:
        self._script, self._token = script, secrets.token_hex(8)
        # What is still OpenMM's own choice is left to each worker, which may be on another machine.
        cores = os.environ.get("OPENMM_CPU_THREADS") or str(os.cpu_count())
        self._defaults = {
            (platform, key): value
            for (platform, key), value in _platform_defaults().items()
            if value not in ("", "single", cores if key == "Threads" else "")
            and not key.endswith(("Directory", "Compiler"))
        }
        pickler, waiting = Pickler(script), _users_modules(build)
        values = [value for point in points for value in point.values()]
        pickler.modules.update(value for value in values if isinstance(value, str))
        if script:
            waiting["__main__"] = sys.modules["__main__"]
            pickler.modules.add("__main__")
        for value in (build, *values):
            pickled(pickler, value)
        found: dict[Place, Any] = {}
        self._names: dict[Place, frozenset[str]] = {}
        caches: list[Any] = []
        while reached := [name for name in waiting if {name, name.rpartition(".")[2]} & _reached(pickler)]:
            for name in reached:
                caches += [each for each in vars(waiting[name]).values() if hasattr(type(each), "cache_info")]
                if name != "__main__":
                    self._names.update(_names(waiting[name], name))
                contents = sorted(_contents(waiting.pop(name), name), key=lambda each: each[0][-1] != "__code__")
                for path, value in contents:
                    # Most of a script's variables, such as its results, are nothing to its functions.
                    if name != "__main__" or len(path) > 1 or path[0] in pickler.names:
                        found[name, path] = value
                        pickled(pickler, value)
        # An object with several names is sent once, for the first, and the others refer to that.
        homes = {id(value): place for place, value in reversed(found.items()) if not _is_fixed(value)}
        homes |= {id(vars(sys.modules[name])): (name, ("__dict__",)) for name, path in self._names if not path}
        self._homes, names, pickler = list(homes.values()), pickler.names, self._pickler(homes)
        entries = entries_of(found, homes, pickler, caches) if found else []
        self._entries = [entry for entry in entries if entry.data is not None or entry.places[0][1][0] in names]
        # A function of the script is sent with the globals that it reads, which may be those of a module too.
        self._build = pickled(pickler, build) if not script else None
        self._needed = {module for module, _ in pickler.referred}

    def _pickler(self, homes: Mapping[int, Place]) -> Pickler:
        """Return one whose pickles do not depend on what it has pickled before."""
        pickler = Pickler(self._script, homes)
        pickler.modules.update(module for module, _ in self._names)
        return pickler

    def shared(self, build: Any) -> Any:
        """Return `build`, or a copy of it that shares with the modules what it shares in the user's process."""
        shares = self._needed and self._needed <= sys.modules.keys()
        return loads(self._build, _value_at) if self._build and shares else build

    @contextlib.contextmanager
    def entered(self) -> Iterator[None]:
        """Make this process like the user's, or raise `Refused` and name what cannot be."""
        before = _platform_defaults()
        changed = {key: value for key, value in self._defaults.items() if before.get(key, value) != value}
        try:
            for (platform, key), value in changed.items():
                platform_named(platform).setPropertyDefaultValue(key, value)
            if _applied != [self._token]:
                self._set_modules()
                _applied[:] = [self._token]
            yield
        finally:
            for platform, key in changed:
                platform_named(platform).setPropertyDefaultValue(key, before[platform, key])

    def _import_modules(self) -> None:
        """Import them without losing a file that they overwrite, and take out what the user's no longer have."""
        if any(_written(name) != written for name, written in _imported.items()):  # A Dask worker outlives an edit.
            for name in _imported:
                sys.modules.pop(name, None)
            _imported.clear()
        fresh = [name for name, path in self._names if not path and name not in sys.modules]
        with Copier():
            for name in fresh:
                with contextlib.suppress(Exception):  # If build needs it after all, it meets the same error.
                    importlib.import_module(name)
                    _imported[name] = _written(name)
        for (module, path), names in self._names.items():
            holder = _holder((module, (*path, "")))
            for name, value in list(vars(holder).items()) if isinstance(holder, type | types.ModuleType) else ():
                if name not in names and not _PYTHONS.fullmatch(name) and not isinstance(value, types.ModuleType):
                    with contextlib.suppress(AttributeError):  # A member of an Enum cannot be deleted.
                        delattr(holder, name)

    def _set_modules(self) -> None:
        self._import_modules()
        # What is defined under the script's __main__ guard is not here.
        entries = [
            entry
            for entry in self._entries
            if all(p[0] in sys.modules and (p[0] != "__main__" or _holder(p) is not MISSING) for p in entry.places)
        ]
        first = {place: value for place in self._homes if not _is_fixed(value := _value_at(place))}
        homes = {id(value): place for place, value in reversed(first.items())}
        pickler, updater = self._pickler(homes), Updater()

        def values(entry: Entry) -> tuple[Any, ...]:
            return tuple(map(_value_at, entry.places))

        def own(entry: Entry) -> bytes | None:
            missing = any(value is MISSING for value in values(entry))
            return None if missing else pickled(pickler, values(entry), entry.places)

        def named(entry: Entry) -> set[int]:
            return {id(_value_at(place)) for place in entry.referred}

        def replace(entry: Entry, new: tuple[Any, ...]) -> None:
            for place, value in zip(entry.places, new, strict=True):
                if value is not _value_at(place):
                    _set(_holder(place), place[1][-1], value)

        settled = {entry.places: own(entry) for entry in entries}
        for entry in [entry for entry in entries if entry.tied and settled[entry.places] is not None]:
            entries.remove(entry)
            updater.keep(values(entry), entry.labels, named(entry))
            if settled[entry.places] != entry.data:
                warnings.warn(
                    f"{'.'.join([entry.places[0][0], *entry.places[0][1]])} is not as in a process that imports the "
                    "module afresh, and the runs have that process's. A copy would be cut off from a Context, a cache "
                    "or a view that holds it. Make any change that matters in the module's file, or inside build.",
                    RuntimeWarning,
                    stacklevel=1,
                )
        changes = {p: e for e in entries if e.data is None or settled[e.places] != e.data for p in e.places}
        if not any(entry.data for entry in changes.values()):
            for place, entry in changes.items():
                _complain(place, entry.outline)
            return
        while more := [e for e in entries if e.places[0] not in changes and e.referred & changes.keys()]:
            changes |= {place: entry for entry in more for place in entry.places}
        for entry in (entry for entry in entries if entry.places[0] not in changes):
            updater.keep(values(entry), entry.labels, named(entry))

        def set_first(place: Place) -> Any:
            if (entry := changes.get(place)) is None:
                return _value_at(place)
            for each in entry.places:
                del changes[each]
            try:
                new = loads(entry.data or b"", set_first)
                # An update of another value may have reached this one, if it holds a part of that.
                if all(_value_at(each) is first.get(each) for each in entry.referred) and own(entry) == entry.data:
                    updater.keep(values(entry), entry.labels, named(entry))
                else:
                    whole = len(entry.places) > 1
                    replace(entry, updater.updated(values(entry), new, entry.labels, named(entry), whole=whole))
            except Exception:
                _complain(entry.places[0], entry.outline)
            settled[entry.places] = own(entry)
            return _value_at(place)

        while changes:
            set_first(next(iter(changes)))
        # An update has also reached whatever shared a part here and no longer does in the user's process.
        for entry in entries:
            if entry.data is not None and own(entry) not in (settled[entry.places], entry.data):
                with contextlib.suppress(Exception):
                    replace(entry, loads(entry.data, _value_at))


def _holder(place: Place) -> Any:
    return functools.reduce(_attribute, place[1][:-1], sys.modules.get(place[0], MISSING))


def _value_at(place: Place) -> Any:
    return _attribute(_holder(place), place[1][-1])


def _attribute(holder: Any, name: str) -> Any:
    if name == "__wrapped__":  # A library's wrapper, such as a cache, that the user has added changes no result.
        return getattr(holder, name, holder)
    return vars(holder).get(name, MISSING) if isinstance(holder, type) else getattr(holder, name, MISSING)


def _set(holder: Any, name: str, value: Any) -> None:
    setattr(holder, name, value)
    if holder is sys.modules["__main__"]:  # A new process holds only a copy of the globals that its functions read.
        for path, _ in _contents(holder, "__mp_main__"):
            if path[-1] == "__code__":
                functools.reduce(_attribute, path[:-1], holder).__globals__[name] = value


def _complain(place: Place, theirs: str) -> None:
    own, path, name = _value_at(place), place[1], ".".join([place[0], *place[1]])
    if own is MISSING and len(path) > 1:
        raise Refused(
            f"{name.removesuffix('.__code__')} is no longer in its file. Reload the module, or restart Python."
        )
    if path[-1] == "__code__":
        raise Refused(
            f"{name.removesuffix('.__code__')} is another function here than in its file, with other decorators "
            "perhaps. Make that change in the file, and reload the module."
        )
    if outline(own) == theirs:
        return
    here, there = contrasted(theirs, "unset" if own is MISSING else outline(own))
    message = (
        f"{name} is {here} here, but {there} in a process that imports the module afresh, and it cannot be sent there. "
        "Set it in the module's file, or inside build."
    )
    if own is not MISSING and not is_only_filled_in(outline(own), theirs):
        raise Refused(message)
    warnings.warn(message, RuntimeWarning, stacklevel=1)  # What begins empty is most likely a cache.
