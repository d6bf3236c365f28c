"""Split a job of compiled code into parts, for threads that wait in compiled code themselves.

A step has several jobs of a few microseconds each, so nothing here sleeps or takes a lock. Part 0 is the caller's. Any
other goes to whoever claims it first, its worker or the caller, so a worker that is asleep or gone delays nothing.
"""

import os
import platform
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numpy.typing import NDArray

from .caching import inline, jit, unlocked

#: A row for each part, which is too long to share a line of the cache with the next.
Board: TypeAlias = NDArray[np.int64]
WIDTH = 32
#: In row 0: the number of the present job, the addresses of its code and its arguments, and two flags.
_JOB, _CODE, _ARGUMENTS, _FAILED, CLOSED = range(5)
#: In a worker's row: the last job whose part was claimed, the last whose part is done, and whether it is serving.
_CLAIMED, _DONE, AWAKE = range(3)
#: In each row: a number that its part hands back.
RESULT = 16
#: A worker goes to sleep after so many looks for a job, which take some milliseconds. It yields after every 256.
_PATIENCE, _LOOKS = 200_000, 256
_WORD = ir.IntType(64)


def _cell(context: Any, builder: Any, kind: Any, board: Any, row: Any, column: Any) -> Any:
    place = builder.add(builder.mul(row, _WORD(WIDTH)), column)
    return builder.gep(context.make_array(kind)(context, builder, board).data, [place])


@intrinsic
def _read(_: Any, board: Any, row: Any, column: Any) -> Any:
    """Read a cell, and with it all that its writer had written before."""

    def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        return builder.load_atomic(_cell(context, builder, board, *given), "acquire", 8)

    return types.int64(board, types.int64, types.int64), generate


@intrinsic
def _publish(_: Any, board: Any, row: Any, column: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, given: Any) -> None:
        builder.store_atomic(given[3], _cell(context, builder, board, *given[:3]), "release", 8)

    return types.void(board, types.int64, types.int64, types.int64), generate


@intrinsic
def _claim(_: Any, board: Any, part: Any, job: Any) -> Any:
    """Return True to just one of the threads that ask for this part of this job."""

    def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        cell = _cell(context, builder, board, given[0], given[1], _WORD(_CLAIMED))
        swap = builder.cmpxchg(cell, builder.sub(given[2], _WORD(1)), given[2], "acq_rel", "acquire")
        return builder.extract_value(swap, 1)

    return types.boolean(board, types.int64, types.int64), generate


def _bare_call(name: str | None) -> Any:
    """Return a call of a function that takes nothing, or of none."""

    @intrinsic
    def call(_: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, given: Any) -> None:
            if name:
                builder.call(
                    cgutils.get_or_insert_function(builder.module, ir.FunctionType(ir.VoidType(), []), name), []
                )

        return types.void(), generate

    return call


_pause = _bare_call("llvm.x86.sse2.pause" if platform.machine().lower() in ("x86_64", "amd64") else None)
_yield = _bare_call("sched_yield" if os.name == "posix" else None)


@inline
def _wait(looks: int) -> None:
    """If there are more threads than cores, the one that is waited for may need this core."""
    _pause()
    if looks % _LOOKS == _LOOKS - 1:
        _yield()


def _part_type(context: Any) -> Any:
    return context.call_conv.get_function_type(types.int64, (types.int64,) * 3)


@intrinsic
def _fails(_: Any, code: Any, arguments: Any, part: Any, parts: Any) -> Any:
    """Do a part, and tell whether it raised. Raising here would free the arguments under the other threads."""

    def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        function = builder.inttoptr(given[0], _part_type(context).as_pointer())
        return context.call_conv.call_function(builder, function, types.int64, (types.int64,) * 3, given[1:])[
            0
        ].is_error

    return types.boolean(*(types.int64,) * 4), generate


@inline
def _do(board: Board, part: int, job: int) -> None:
    if _fails(board[0, _CODE], board[0, _ARGUMENTS], part, len(board)):
        board[0, _FAILED] = 1
    if part:
        _publish(board, part, _DONE, job)


@jit
def _share_out(board: Board, code: int, arguments: int) -> None:
    job = board[0, _JOB] + 1
    board[0, _CODE], board[0, _ARGUMENTS], board[0, _FAILED] = code, arguments, 0
    _publish(board, 0, _JOB, job)
    _do(board, 0, job)
    for part in range(1, len(board)):
        if _read(board, part, _CLAIMED) != job and _claim(board, part, job):
            _do(board, part, job)
    for part in range(1, len(board)):
        looks = 0
        while _read(board, part, _DONE) != job:
            _wait(looks)
            looks += 1
    if board[0, _FAILED]:
        raise MemoryError("Compiled code ran out of memory")


@unlocked
def serve(board: Board, part: int) -> None:
    """Do this part of each job, until there has been none for a while."""
    looks, board[part, AWAKE] = 0, 1
    while looks < _PATIENCE and not _read(board, 0, CLOSED):
        job = _read(board, 0, _JOB)
        if job != _read(board, part, _CLAIMED) and _claim(board, part, job):
            _do(board, part, job)
            looks = 0
        _wait(looks)
        looks += 1
    board[part, AWAKE] = 0


def borrowed(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    """Return arrays without their counts of references, which are slow to keep, and slower if threads share them."""
    if isinstance(kind, types.BaseTuple):
        members = zip(kind, cgutils.unpack_tuple(builder, value), strict=True)
        return context.make_tuple(builder, kind, [borrowed(context, builder, *member) for member in members])
    if not isinstance(kind, types.Array):
        return value
    array = context.make_array(kind)(context, builder, value)
    array.meminfo = cgutils.get_null_value(array.meminfo.type)
    return array._getvalue()


@intrinsic
def each(typing: Any, board: Any, function: Any, arguments: Any) -> Any:
    """Call ``function(part, parts, *arguments)`` for each part, and return once all are done."""
    kinds = tuple(map(types.unliteral, arguments))

    def compiled(dispatcher: Any, *given: Any) -> Any:
        return dispatcher.overloads[typing.resolve_value_type(dispatcher).get_call_type(typing, given, {}).args]

    job = compiled(function.dispatcher, types.int64, types.int64, *kinds)
    sharing = compiled(_share_out, board, types.int64, types.int64)

    def generate(context: Any, builder: Any, signature: Any, given: Any) -> None:
        context.add_linking_libs([job.library, sharing.library])
        values = [
            borrowed(context, builder, *pair)
            for pair in zip(kinds, cgutils.unpack_tuple(builder, given[2]), strict=True)
        ]
        packed = cgutils.alloca_once_value(builder, cgutils.make_anonymous_struct(builder, values))
        # Every job is called in one way: with the address of its arguments, its part and the number of parts.
        entry = ir.Function(builder.module, _part_type(context), builder.module.get_unique_name("part"))
        entry.linkage, inside = "internal", ir.IRBuilder(entry.append_basic_block())
        set.add(entry.attributes, '"prefer-vector-width"="512"')
        address, *numbers = context.call_conv.get_arguments(entry)
        unpacked = cgutils.unpack_tuple(inside, inside.load(inside.inttoptr(address, packed.type)), len(values))
        context.call_internal(inside, job.fndesc, job.signature, [*numbers, *unpacked])
        context.call_conv.return_value(inside, _WORD(0))
        addresses = [builder.ptrtoint(pointer, _WORD) for pointer in (entry, packed)]
        context.call_internal(builder, sharing.fndesc, sharing.signature, [given[0], *addresses])

    return types.void(board, function, arguments), generate


@inline
def stretch(count: int, part: int, parts: int) -> tuple[int, int]:
    """Return where a part of so many things begins and ends."""
    return count * part // parts, count * (part + 1) // parts
