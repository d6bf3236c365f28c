"""Pickle a user's functions and values so that what is one object here is one object in the worker."""

import contextlib
import dis
import functools
import gc
import io
import pickle
import sys
import types
from collections.abc import Callable, Mapping
from typing import Any

import cloudpickle
import openmm

from ..contexts.internals import address

SCRIPT = ("__main__", "__mp_main__")
#: A module's name, and the path of attributes in it that leads to a value.
Place = tuple[str, tuple[str, ...]]


_FUNCTION = ("__closure__", "__defaults__", "__kwdefaults__", "__dict__", "__module__", "__name__", "__qualname__")


def _in_script(name: str) -> Any:
    return functools.reduce(getattr, name.split("."), sys.modules["__main__"])


def has_name(function: types.FunctionType) -> bool:
    with contextlib.suppress(AttributeError, KeyError):
        return functools.reduce(getattr, function.__qualname__.split("."), sys.modules[function.__module__]) is function
    return False


def _function(code: types.CodeType, variables: dict[str, Any]) -> types.FunctionType:
    return types.FunctionType(code, variables, closure=tuple(types.CellType() for _ in code.co_freevars))


def _fill(function: types.FunctionType, state: dict[str, Any]) -> None:
    """Give it what may refer back to the function itself."""
    for cell, sent in zip(function.__closure__ or (), state.pop("__closure__") or (), strict=True):
        with contextlib.suppress(ValueError):  # The cell is empty.
            cell.cell_contents = sent.cell_contents
    for name, value in state.items():
        setattr(function, name, value)


def platform_named(name: str) -> openmm.Platform:
    return openmm.Platform.getPlatformByName(name)


def _force_in(system: openmm.System, index: int) -> openmm.Force:
    force = system.getForce(index)
    vars(force)["mws_system"] = system  # The Force lives only as long as its System.
    return force


def _owner_of(force: openmm.Force) -> tuple[openmm.System, int] | None:
    """Return the System that a Force was added to, and its index there. OpenMM keeps no such link."""
    systems = (each for each in gc.get_objects() if issubclass(type(each), openmm.System) and "this" in vars(each))
    for system in (each for each in systems if each.thisown):
        for index, other in enumerate(system.getForces()):
            if address(other) == address(force):
                return system, index
    return None


class Pickler(cloudpickle.Pickler):
    """Notes the `modules` and `names` that its pickles refer to. With `by_name`, the script's code is only named.

    `places` gives, by their ids, the objects that are pickled as a mere reference to their place, for `loads`.
    If a module's ``__dict__`` is among them, its lambdas and inner functions go on reading it, and not a copy.
    """

    def __init__(self, by_name: bool = False, places: Mapping[int, Place] | None = None) -> None:
        self._stream, self._by_name, self._places = io.BytesIO(), by_name, places or {}
        super().__init__(self._stream)
        self.modules: set[str] = set()
        self.names: set[str] = set()
        self._own: Place | None = None
        #: The places that the last pickle refers to.
        self.referred: set[Place] = set()

    def dumps(self, value: Any, place: Place | None = None) -> bytes:
        """`place` is where the value itself is, if it is in one."""
        self._own, self.referred = place, set()
        self._stream.seek(0)
        self._stream.truncate()
        self.clear_memo()
        self.globals_ref.clear()
        self.dump(value)
        return self._stream.getvalue()

    def persistent_id(self, value: Any) -> Any:
        if (place := self._places.get(id(value))) in (None, self._own):
            return None
        self.referred.add(place)
        return "/".join([place[0], *place[1]])

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, openmm.Platform):
            return platform_named, (value.getName(),)
        if isinstance(value, openmm.Force) and not value.thisown and (owner := _owner_of(value)):
            return _force_in, owner
        if isinstance(value, types.MethodType | types.BuiltinMethodType) and hasattr(value, "__name__"):
            # A function like random.uniform is a method of its library's one generator, which must not be copied.
            library: Any = sys.modules.get(home := type(value.__self__).__module__)
            if home not in (*SCRIPT, "builtins") and getattr(library, name := value.__name__, None) is value:
                return getattr, (library, name)
        if isinstance(value, types.FunctionType) and id(value.__globals__) in self._places and not has_name(value):
            state = {name: getattr(value, name) for name in _FUNCTION}
            return _function, (value.__code__, value.__globals__), state, None, None, _fill
        if type(value) is object:  # A marker, which only its identity tells from another.
            for home in sorted(self.modules & sys.modules.keys() - set(SCRIPT)):
                for name in (name for name, each in vars(sys.modules[home]).items() if each is value):
                    return getattr, (sys.modules[home], name)
        elif isinstance(value, types.ModuleType):
            self.modules.add(value.__name__)
        elif isinstance(value, types.CodeType):
            self.names.update(value.co_names)
            self.modules.update(i.argval for i in dis.get_instructions(value) if i.opname.startswith("IMPORT_"))
            if "globals" in value.co_names:
                self.names.update(text for text in value.co_consts if isinstance(text, str))
            if {"import_module", "__import__"} & set(value.co_names):
                self.modules.update(text for text in value.co_consts if isinstance(text, str))
        elif callable(value) and isinstance(module := getattr(value, "__module__", None), str):
            self.modules.add(module)
            with contextlib.suppress(AttributeError):
                if self._by_name and module in SCRIPT and _in_script(value.__qualname__) is value:
                    return _in_script, (value.__qualname__,)
        return super().reducer_override(value)


def loads(data: bytes, value_at: Callable[[Place], Any]) -> Any:
    """Unpickle what a `Pickler` made, with `value_at` for the objects that it only refers to."""

    class Unpickler(pickle.Unpickler):
        def persistent_load(self, reference: str) -> Any:
            module, *path = reference.split("/")
            return value_at((module, tuple(path)))

    return Unpickler(io.BytesIO(data)).load()
