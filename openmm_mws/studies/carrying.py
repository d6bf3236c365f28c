"""Carry what a user has set in this process over to the workers, which import every module afresh.

That is the contents of the user's own modules that `build` can reach, and the platforms' default properties.
"""

import contextlib
import enum
import functools
import importlib
import numbers
import os
import re
import secrets
import sys
import types
import warnings
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import openmm
from openmm import unit

from .keeping import Copier
from .outlines import contrasted, is_installed, is_users, outline
from .pickling import SCRIPT, Pickler, Place, loads, platform_named
from .pool import Refused
from .updating import MISSING, Labels, Updater, labels_of

_OURS = __name__.partition(".")[0]
#: What cannot change, or is pickled by name, so that it does not matter whether two names share one.
_FIXED = (
    *(str, bytes, numbers.Number, tuple, frozenset, type(None), enum.Enum, unit.Unit, openmm.Platform),
    *(type, types.ModuleType, types.FunctionType, types.CodeType, types.BuiltinFunctionType, types.MethodType),
)
#: The names that Python gives to modules, classes and functions.
_PYTHONS = re.compile(r"__\w+__|_abc_\w+")
_OF_A_FUNCTION = ("__code__", "__defaults__", "__kwdefaults__", "__closure__")
#: The token of the modules that this process has last been given.
_applied = [""]


class _Entry(NamedTuple):
    """One value, at a `path` of attributes in a module. It has no `data` if it cannot be pickled."""

    module: str
    path: tuple[str, ...]
    data: bytes | None
    outline: str
    #: The places of the other values that it holds.
    referred: frozenset[Place]
    labels: Labels

    @property
    def place(self) -> Place:
        return self.module, self.path


def _is_fixed(value: Any) -> bool:
    return value is MISSING or issubclass(type(value), _FIXED)


def _contents(holder: Any, module: str, path: tuple[str, ...] = ()) -> Iterator[tuple[tuple[str, ...], Any]]:
    """Yield the values in a module or class. Its functions and classes, which are pickled by name, are opened up."""
    for name, value in list(vars(holder).items()):
        if any(vars(library).get(name, MISSING) is value for library in (openmm, unit)) and not path:
            continue  # It came with "import *".
        here, kind = (*path, name), type(value)
        inner = value.fget if kind is property else value
        origin = (getattr(inner, "__module__", None), getattr(inner, "__qualname__", None)) if callable(inner) else None
        if kind is classmethod:
            origin = value.__module__, getattr(value, "__qualname__", None)
        if origin == (module, ".".join(here)) and issubclass(kind, type):
            yield from () if issubclass(value, enum.Enum) else _contents(value, module, here)
        elif origin == (module, ".".join(here)):
            yield from _opened(inner, (*here, "fget") if kind is property else here)
        elif path and hasattr(kind, "__get__") and not (callable(inner) or kind is classmethod):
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
            _pickled(pickler, value)
        found: dict[Place, Any] = {}
        self._names: dict[Place, frozenset[str]] = {}
        while reached := [name for name in waiting if {name, name.rpartition(".")[2]} & pickler.modules]:
            for name in reached:
                if name != "__main__":
                    self._names.update(_names(waiting[name], name))
                contents = sorted(_contents(waiting.pop(name), name), key=lambda each: each[0][-1] != "__code__")
                for path, value in contents:
                    # Most of a script's variables, such as its results, are nothing to its functions.
                    if name != "__main__" or len(path) > 1 or path[0] in pickler.names:
                        found[name, path] = value
                        _pickled(pickler, value)
        # An object with several names is sent once, for the first, and the others refer to that.
        homes = {id(value): place for place, value in reversed(found.items()) if not _is_fixed(value)}
        homes |= {id(vars(sys.modules[name])): (name, ("__dict__",)) for name, path in self._names if not path}
        self._homes, names, pickler = list(homes.values()), pickler.names, self._pickler(homes)
        entries = []
        for place, value in found.items():
            data = _pickled(pickler, value, place)
            labels = labels_of(value, homes) if data else {}
            entries.append(_Entry(*place, data, outline(value), frozenset(pickler.referred), labels))
        self._entries = [entry for entry in entries if entry.data is not None or entry.path[0] in names]
        # A function of the script is sent with the globals that it reads, which may be those of a module too.
        self._build = _pickled(pickler, build) if not script else None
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
        with Copier():
            for name, _ in (place for place in self._names if not place[1]):
                with contextlib.suppress(Exception):  # If build needs it after all, it meets the same error.
                    importlib.import_module(name)
        for (module, path), names in self._names.items():
            holder = _holder((module, (*path, "")))
            for name, value in list(vars(holder).items()) if isinstance(holder, type | types.ModuleType) else ():
                if name not in names and not _PYTHONS.fullmatch(name) and not isinstance(value, types.ModuleType):
                    with contextlib.suppress(AttributeError):  # A member of an Enum cannot be deleted.
                        delattr(holder, name)

    def _set_modules(self) -> None:
        self._import_modules()
        present = {entry.place: entry for entry in self._entries if entry.module in sys.modules}
        # What is defined under the script's __main__ guard is not here.
        entries = {p: e for p, e in present.items() if e.module != "__main__" or _holder(p) is not MISSING}
        first = {place: value for place in self._homes if not _is_fixed(value := _value_at(place))}
        homes = {id(value): place for place, value in reversed(first.items())}
        pickler, updater = self._pickler(homes), Updater()

        def own(place: Place) -> bytes | None:
            return None if (value := _value_at(place)) is MISSING else _pickled(pickler, value, place)

        settled = {place: own(place) for place in entries}
        changes = {place: e for place, e in entries.items() if e.data is None or settled[place] != e.data}
        while holders := {p: e for p, e in entries.items() if p not in changes and e.referred & changes.keys()}:
            changes |= holders
        for place in (place for place in entries if place not in changes):
            updater.keep(_value_at(place), entries[place].labels, homes)

        def set_first(place: Place) -> Any:
            if (entry := changes.pop(place, None)) is not None:
                try:
                    new, value = loads(entry.data or b"", set_first), _value_at(place)
                    named = {id(_value_at(each)) for each in entry.referred}
                    # An update of another value may have reached this one, if it holds a part of that.
                    if all(_value_at(each) is first.get(each) for each in entry.referred) and own(place) == entry.data:
                        updater.keep(value, entry.labels, named)
                    elif (new := updater.updated(value, new, entry.labels, named)) is not value:
                        _set(_holder(place), entry.path[-1], new)
                except Exception:
                    _complain(entry, _value_at(place))
                settled[place] = own(place)
            return _value_at(place)

        while changes:
            set_first(next(iter(changes)))
        # An update has also reached whatever shared a part here and no longer does in the user's process.
        for place, entry in entries.items():
            if entry.data is not None and own(place) not in (settled[place], entry.data):
                with contextlib.suppress(Exception):
                    _set(_holder(place), entry.path[-1], loads(entry.data, _value_at))


def _holder(place: Place) -> Any:
    return functools.reduce(_attribute, place[1][:-1], sys.modules.get(place[0], MISSING))


def _value_at(place: Place) -> Any:
    return _attribute(_holder(place), place[1][-1])


def _pickled(pickler: Pickler, value: Any, place: Place | None = None) -> bytes | None:
    with contextlib.suppress(Exception), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return pickler.dumps(value, place)
    return None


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


def _complain(entry: _Entry, own: Any) -> None:
    name = ".".join([entry.module, *entry.path])
    if own is MISSING and len(entry.path) > 1:
        raise Refused(
            f"{name.removesuffix('.__code__')} is no longer in its file. Reload the module, or restart Python."
        )
    if entry.path[-1] == "__code__":
        raise Refused(
            f"{name.removesuffix('.__code__')} is another function here than in its file, with other decorators "
            "perhaps. Make that change in the file, and reload the module."
        )
    if outline(own) == entry.outline:
        return
    here, there = contrasted(entry.outline, "unset" if own is MISSING else outline(own))
    message = (
        f"{name} is {here} here, but {there} in a process that imports the module afresh, and it cannot be sent there. "
        "Set it in the module's file, or inside build."
    )
    if own is not MISSING and own is not None and outline(own) not in ("dict()", "list()"):
        raise Refused(message)
    warnings.warn(message, RuntimeWarning, stacklevel=1)  # What begins empty is most likely a cache.
