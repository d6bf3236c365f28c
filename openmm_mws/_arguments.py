"""Turn users' arguments into plain numbers in OpenMM's units, or say what is wrong with them."""

import difflib
import numbers
from collections.abc import Iterable
from typing import Any

import numpy as np
from openmm import unit

from ._types import Array, Value

#: Boltzmann's constant in kJ/mol/K.
BOLTZMANN: float = unit.MOLAR_GAS_CONSTANT_R.value_in_unit(unit.kilojoule_per_mole / unit.kelvin)


def _strip(value: Value, expected: Any, name: str) -> Any:
    if unit.is_quantity(value):
        if not value.unit.is_compatible(expected):
            raise TypeError(f"{name} must be in units compatible with {expected}, not {value.unit}")
        return value.value_in_unit(expected)
    if isinstance(value, list | tuple):
        return [_strip(item, expected, name) for item in value]
    return value


def finite_array(value: Value, expected: Any, name: str) -> Array:
    """Return `value` as an array of finite real numbers in the unit `expected`."""
    bare = _strip(value, expected, name)
    try:
        array = np.array(bare)
    except ValueError:
        raise ValueError(f"{name} has rows of different lengths: {value!r}") from None
    if array.dtype.kind not in "iuf":
        raise TypeError(f"{name} must be real numbers or a Quantity, not {value!r}")
    if not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite, not {array[~np.isfinite(array)][0]}")
    return array.astype(float)


def positive_array(value: Value, expected: Any, name: str, *, or_zero: bool = False) -> Array:
    """Like `finite_array`, for numbers above zero."""
    array = finite_array(value, expected, name)
    bad = array < 0 if or_zero else array <= 0
    if bad.any():
        raise ValueError(f"{name} must be {'zero or ' if or_zero else ''}positive, not {array[bad][0]:g}")
    return array


def positive(value: Value, expected: Any, name: str, *, or_zero: bool = False) -> float:
    """Return `value` as one finite number above zero."""
    array = positive_array(value, expected, name, or_zero=or_zero)
    if array.ndim:
        raise TypeError(f"{name} must be a single number, not an array of shape {array.shape}")
    return float(array)


def whole(value: Any, name: str, minimum: int = 1) -> int:
    """Return `value` as an int. A float such as ``1e4`` counts as whole."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a whole number, not {value!r}")
    number = float(value)
    if not number.is_integer() or number < minimum:
        raise ValueError(f"{name} must be a whole number of at least {minimum}, not {value!r}")
    return int(number)


def unknown(what: str, name: Any, valid: Iterable[str]) -> ValueError:
    """Return the error for a name that is not among `valid`, with the nearest that is."""
    choices = {choice.lower(): choice for choice in valid}
    if not choices:
        return ValueError(f"Unknown {what} {name!r}: there are none.")
    nearest = choices[difflib.get_close_matches(str(name).lower(), choices, n=1, cutoff=0)[0]]
    return ValueError(f"Unknown {what} {name!r}. The nearest is {nearest!r}, of: {', '.join(choices.values())}.")


def reducedTemperature(kT: Value) -> unit.Quantity:
    """Return the temperature at which kT is that many kJ/mol.

    >>> round(reducedTemperature(1).value_in_unit(unit.kelvin), 2)
    120.27
    """
    energy = positive_array(kT, unit.kilojoule_per_mole, "kT", or_zero=True)
    return unit.Quantity((energy if energy.ndim else float(energy)) / BOLTZMANN, unit.kelvin)
