"""Take steps without going back to Python, for as long as the neighbour lists hold.

The program and the forces are called by their addresses, so each is compiled once and not for every combination.
"""

from typing import Any, NamedTuple

import numba
import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from ..._types import Array
from .caching import jit
from .cells import longest_move
from .pairs import Box, Indices


class Call(NamedTuple):
    """A compiled force and its arguments. Its `members` hold until a point is `skin`/2 from where it was `listed`."""

    address: int
    group: int
    #: The place among the values of the factor that multiplies it, or -1.
    switch: int
    members: Indices
    table: Array
    constants: Array
    room: Array
    box: Box
    limit: float
    listed: Array
    skin: float


def address_of(kernel: Any, *arguments: Any) -> int:
    """Return where the code is that `kernel` runs for such arguments."""
    kinds = tuple(map(numba.typeof, arguments))
    kernel.compile(kinds)
    compiled = kernel.overloads[kinds]
    return compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)


@intrinsic
def _call(_: Any, address: Any, arguments: Any, like: Any) -> Any:
    """Call a function of Numba's with a tuple of arguments. It must return the type of `like`."""

    def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        convention, kinds, result = context.call_conv, tuple(signature.args[1]), signature.return_type
        function = builder.inttoptr(given[0], convention.get_function_type(result, kinds).as_pointer())
        status, value = convention.call_function(
            builder, function, result, kinds, cgutils.unpack_tuple(builder, given[1])
        )
        with cgutils.if_unlikely(builder, status.is_error):
            convention.return_status_propagate(builder, status)
        return value

    return types.unliteral(like)(address, arguments, like), generate


@jit
def run(
    program: int, arrays: Any, particles: Indices, masks: Any, calls: Any, uses: Any, answered: int, most: int
) -> int:
    """Call the `program` with its `arrays`, and give it forces up to `most` times.

    Return what it last returned, which is negative once it is done. `uses` counts each of the `calls`.
    """
    _, values, place, points, forces, _, _ = arrays
    flat = forces.reshape(-1)
    for count in range(most + 1):
        wanted = _call(program, arrays, np.int64(0))
        if wanted < 0 or count == most:
            break
        for call in calls:
            acts = masks[wanted] >> call.group & 1 and (call.switch < 0 or values[call.switch] != 0)
            if acts and call.skin < np.inf and not 2 * longest_move(points, call.listed) <= call.skin:
                return wanted
        for i in range(len(flat)):
            flat[i] = 0
        for k, call in enumerate(calls):
            factor = 1.0 if call.switch < 0 else values[call.switch]
            if masks[wanted] >> call.group & 1 and factor != 0:
                first = points, forces, call.members, particles, call.table, call.constants, call.room
                _call(call.address, (*first, values, call.box, call.limit, factor), 0.0)
                uses[k] += 1
        place[answered] = 1
    return wanted
