"""Pickle a user's functions and values so that what is one object here is one object in the worker."""

import contextlib
import dis
import enum
import functools
import gc
import io
import numbers
import pickle
import sys
import types
from collections.abc import Callable, Container, Iterator, Mapping
from typing import Any

import cloudpickle
import numpy as np
import openmm
from openmm import app, unit

from ..contexts.internals import address

SCRIPT = ("__main__", "__mp_main__")
#: A module's name, and the path of attributes in it that leads to a value.
Place = tuple[str, tuple[str, ...]]


Route = tuple[tuple[str, int], ...]
#: The names of what OpenMM's units are made of, by their ids.
_UNITS = {id(each): name for name, each in vars(unit).items() if isinstance(each, unit.BaseUnit | unit.ScaledUnit)}
_FUNCTION = ("__closure__", "__defaults__", "__kwdefaults__", "__dict__", "__module__", "__name__", "__qualname__")


def is_fixed(value: Any) -> bool:
    """Tell whether it cannot change, or is pickled by name, so that it does not matter whether two names share it."""
    kind: Any = type(value)
    return _is_fixed_kind(kind)


@functools.cache
def _is_fixed_kind(kind: Any) -> bool:
    values = (str, bytes, numbers.Number, tuple, frozenset, type(None), enum.Enum, np.dtype, np.generic)
    code = (type, types.ModuleType, types.FunctionType, types.CodeType, types.BuiltinFunctionType, types.MethodType)
    return issubclass(kind, (*values, *code, unit.Unit, unit.BaseUnit, unit.ScaledUnit, openmm.Platform, app.Element))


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


def _part_of(owner: Any, route: Route, kind: type) -> Any:
    part = functools.reduce(lambda whole, step: getattr(whole, step[0])(step[1]), route, owner)
    part.__class__ = kind  # It may be a subclass of the user's.
    vars(part)["mws_owner"] = owner  # The part lives only as long as its owner.
    return part


def _routes(whole: Any, route: Route = ()) -> Iterator[tuple[Route, Any]]:
    """Yield the Forces and tables that a System or a Force owns, at any depth."""
    for kind in ("Force", "CollectiveVariable", "TabulatedFunction"):
        for index in range(getattr(whole, f"getNum{kind}s", int)()):
            further, part = (*route, (f"get{kind}", index)), getattr(whole, f"get{kind}")(index)
            yield further, part
            yield from _routes(part, further)


def _owner_of(part: Any) -> tuple[Any, Route] | None:
    """Return what a Force or a table was added to, and how to get it from that. OpenMM keeps no such link."""
    wholes = (each for each in gc.get_objects() if issubclass(type(each), (openmm.System, openmm.Force)))
    for whole in (each for each in wholes if "this" in vars(each) and each.thisown):
        for route, other in _routes(whole):
            if address(other) == address(part):
                return whole, route
    return None


def _is_only_xml(value: Any) -> bool:
    """Tell whether it is pickled as OpenMM does it, which leaves out any attributes that Python code has given it."""
    if not isinstance(value, openmm.System | openmm.Force | openmm.Integrator):
        return False
    if any(base.__module__.startswith("openmm_mws.") for base in type(value).__mro__):
        return False
    methods = (getattr(type(value), name, None) for name in ("__getstate__", "__setstate__"))
    return all(getattr(method, "__module__", None) == openmm.System.__module__ for method in methods)


def _from_xml(kind: Any, xml: str) -> Any:
    made = kind.__new__(kind)
    made.__setstate__(xml)
    made.__class__ = kind
    return made


def _attributes(item: Any) -> dict[str, Any]:
    return {name: each for name, each in vars(item).items() if name != "this" and not name.startswith("mws_")}


def _add_attributes(part: Any, attributes: dict[str, Any]) -> None:
    vars(part).update(attributes)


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
        #: The texts in its pickles that are also the names of modules.
        self.texts: set[str] = set()
        self._own: Container[Place] = ()
        #: The places that the last pickle refers to, and by their ids the objects in it that can change.
        self.referred: set[Place] = set()
        self.held: dict[int, Any] = {}

    def dumps(self, value: Any, places: Container[Place] = ()) -> bytes:
        """What is at the `places` is part of the pickle, and not referred to."""
        self._own, self.referred, self.held = places, set(), {}
        self._stream.seek(0)
        self._stream.truncate()
        self.clear_memo()
        self.globals_ref.clear()
        self.dump(value)
        return self._stream.getvalue()

    def persistent_id(self, value: Any) -> Any:
        if (place := self._places.get(id(value))) is None or place in self._own:
            if not is_fixed(value):
                self.held[id(value)] = value
            elif type(value) is str and value in sys.modules:
                self.texts.add(value)
            return None
        self.referred.add(place)
        return "/".join([place[0], *place[1]])

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, openmm.Platform):
            return platform_named, (value.getName(),)
        owned = isinstance(value, openmm.Force | openmm.TabulatedFunction) and not value.thisown
        if owned and (at := _owner_of(value)):
            return _part_of, (*at, type(value)), _attributes(value), None, None, _add_attributes
        if self._places and _is_only_xml(value) and _attributes(value):
            return _from_xml, (type(value), value.__getstate__()), _attributes(value), None, None, _add_attributes
        if isinstance(value, unit.Unit):  # Its caches differ from process to process.
            return unit.Unit, (dict(value.iter_base_or_scaled_units()),)
        if id(value) in _UNITS:
            return getattr, (unit, _UNITS[id(value)])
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
