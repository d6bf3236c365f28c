"""Type aliases."""

import os
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[np.float64]
Json: TypeAlias = dict[str, Any]
PathLike: TypeAlias = str | os.PathLike[str]
#: An ``openmm.unit.Quantity``, or bare numbers in OpenMM's units (nm, ps, dalton, kJ/mol, kelvin).
Value: TypeAlias = Any
