"""Machine operations that Numba has no spelling for. A point is four doubles, the last of them zero."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

_DOUBLE, _INDEX = ir.DoubleType(), ir.IntType(32)
_POINT = ir.VectorType(_DOUBLE, 4)
#: Adding this and taking it off again rounds a force to a multiple of 2⁻³². Sums of those are exact up to 2²¹, and so
#: do not depend on the order of the pairs, or on when they were listed.
ROUNDER = 1.5 * 2**20


def _call(builder: Any, name: str, *arguments: Any) -> Any:
    kind = arguments[0].type
    signature = ir.FunctionType(kind, [kind] * len(arguments))
    function = cgutils.get_or_insert_function(builder.module, signature, f"llvm.{name}.{'v4' * (kind == _POINT)}f64")
    return builder.call(function, arguments)


def _address(context: Any, builder: Any, kind: Any, array: Any, row: Any) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    return builder.gep(builder.bitcast(data, _POINT.as_pointer()), [row])


def _point(builder: Any, *values: Any) -> Any:
    point = ir.Constant(_POINT, [0.0] * 4)
    for lane, value in enumerate(values):
        point = builder.insert_element(point, value, _INDEX(lane))
    return point


def _lanes(builder: Any, point: Any, *order: int) -> Any:
    return builder.shuffle_vector(point, point, ir.Constant(ir.VectorType(_INDEX, 4), list(order)))


@intrinsic
def fused(_: Any, a: Any, b: Any, c: Any) -> Any:
    """``a*b + c``, in one instruction where the processor has it."""
    return types.float64(*[types.float64] * 3), lambda _, builder, __, arguments: _call(builder, "fmuladd", *arguments)


@intrinsic
def bits_of(_: Any, value: Any) -> Any:
    return types.int64(types.float64), lambda _, builder, __, arguments: builder.bitcast(arguments[0], ir.IntType(64))


@intrinsic
def from_bits(_: Any, bits: Any) -> Any:
    return types.float64(types.int64), lambda _, builder, __, arguments: builder.bitcast(arguments[0], _DOUBLE)


def _separation(tilted: bool) -> Any:
    @intrinsic
    def separation(_: Any, points: Any, i: Any, j: Any, box: Any, out: Any, k: Any) -> Any:
        """Put the nearest image of ``points[i] - points[j]`` in ``out[k]``, and return its square length."""

        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            array, first, second, numbers, target, row = arguments
            ends = (builder.load(_address(context, builder, points, array, n), align=8) for n in (first, second))
            apart = builder.fsub(*ends)
            ax, by, cz, bx, cx, cy, *inverse = cgutils.unpack_tuple(builder, numbers)
            inverse = _point(builder, *inverse)
            for axis, vector in [(2, (cx, cy, cz)), (1, (bx, by)), (0, (ax,))] if tilted else [(None, (ax, by, cz))]:
                images = _call(builder, "rint", builder.fmul(apart, inverse))
                images = images if axis is None else _lanes(builder, images, *[axis] * 4)
                apart = _call(builder, "fmuladd", images, builder.fneg(_point(builder, *vector)), apart)
            builder.store(apart, _address(context, builder, out, target, row), align=8)
            squares = builder.fmul(apart, apart)
            halves = builder.fadd(squares, _lanes(builder, squares, 2, 3, 2, 3))
            return builder.fadd(*(builder.extract_element(halves, _INDEX(lane)) for lane in (0, 1)))

        return types.float64(points, types.int64, types.int64, box, out, types.int64), generate

    return separation


separation, tilted_separation = _separation(False), _separation(True)


@intrinsic
def push(_: Any, forces: Any, i: Any, j: Any, vectors: Any, k: Any, scale: Any) -> Any:
    """Add ``scale*vectors[k]``, rounded, to ``forces[i]``, and take it from ``forces[j]``."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        array, first, second, source, row, factor = arguments
        rounder = ir.Constant(_POINT, [ROUNDER] * 4)
        vector = builder.load(_address(context, builder, vectors, source, row), align=8)
        factors = _lanes(builder, _point(builder, factor), 0, 0, 0, 0)
        force = builder.fsub(_call(builder, "fmuladd", vector, factors, rounder), rounder)
        for index, combine in ((first, builder.fadd), (second, builder.fsub)):
            address = _address(context, builder, forces, array, index)
            builder.store(combine(builder.load(address, align=8), force), address, align=8)

    return types.void(forces, types.int64, types.int64, vectors, types.int64, types.float64), generate
