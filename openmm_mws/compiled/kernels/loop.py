"""Take steps without going back to Python, for as long as the neighbour lists hold.

The program and the forces are called by their addresses, so each is compiled once and not for every combination.
"""

from typing import Any, NamedTuple

import numba
import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numpy.typing import NDArray

from ..._types import Array
from . import team
from .caching import jit, job, unlocked
from .lists import COUNT, USES, Listing, fixed, holds
from .pairs import Box, Indices, box_of


class Call(NamedTuple):
    """A compiled force and its arguments."""

    address: int
    group: int
    #: The place among the values of the factor that multiplies it, or -1.
    switch: int
    listing: Listing
    table: Array
    constants: Array
    rooms: Array
    box: Box
    limit: float


_ROWS, _POINTS = np.zeros((1, 2), np.uint32), np.zeros((1, 4))
_CALL = numba.typeof(Call(0, 0, 0, fixed(_ROWS, _POINTS), _POINTS, _POINTS[0], _POINTS, box_of(None), 0.0))
#: The 64-bit words that a call takes in memory, with some to spare.
WORDS = 128


def _as_call(context: Any, builder: Any, kind: Any, row: Any) -> Any:
    assert context.get_abi_sizeof(context.get_data_type(_CALL)) <= 8 * WORDS
    return builder.bitcast(
        context.make_array(kind)(context, builder, row).data, context.get_data_type(_CALL).as_pointer()
    )


@intrinsic
def _store(_: Any, row: Any, call: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, given: Any) -> None:
        value = team.borrowed(context, builder, _CALL, given[1])
        context.pack_value(builder, _CALL, value, _as_call(context, builder, row, given[0]))

    return types.void(row, _CALL), generate


@intrinsic
def _load(_: Any, row: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        return context.unpack_value(builder, _CALL, _as_call(context, builder, row, given[0]))

    return _CALL(row), generate


@intrinsic
def _borrow(_: Any, arrays: Any) -> Any:
    return arrays(arrays), lambda context, builder, __, given: team.borrowed(context, builder, arrays, given[0])


@jit
def packed(call: Call) -> NDArray[np.int64]:
    """Return a call as a row of words, so that any number of them make one array. Keep the call while that is used."""
    row = np.zeros(WORDS, np.int64)
    _store(row, call)
    return row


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


@job
def _clear(part: int, parts: int, forces: Array) -> None:
    start, end = team.stretch(len(forces), part, parts)
    flat = forces[start:end].reshape(-1)
    for i in range(len(flat)):
        flat[i] = 0


@unlocked
def run(program: int, arrays: Any, particles: Indices, masks: Any, calls: Any, answered: int, most: int) -> int:
    """Call the `program` with its `arrays`, and give it the forces of some `packed` calls up to `most` times.

    Return what it last returned, which is negative once it is done.
    """
    arrays, particles, calls = _borrow((arrays, particles, calls))
    board, _, values, place, points, forces, _, _ = arrays
    for count in range(most + 1):
        wanted = _call(program, arrays, np.int64(0))
        if wanted < 0 or count == most:
            break
        for k in range(len(calls)):
            call = _load(calls[k])
            acts = masks[wanted] >> call.group & 1 and (call.switch < 0 or values[call.switch] != 0)
            if acts and not holds(board, points, call.box, call.listing):
                return wanted
        team.each(board, _clear, (forces,))
        for k in range(len(calls)):
            call = _load(calls[k])
            factor, numbers = 1.0 if call.switch < 0 else values[call.switch], call.listing.numbers
            if masks[wanted] >> call.group & 1 and factor != 0:
                first = board, points, forces, call.listing.near[: int(numbers[COUNT])], particles, call.table
                _call(call.address, (*first, call.constants, call.rooms, values, call.box, call.limit, factor), 0.0)
                numbers[USES] += 1
        place[answered] = 1
    return wanted
