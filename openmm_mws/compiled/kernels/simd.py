"""Machine operations that Numba has no spelling for. A point is four doubles, the last of them zero."""

from collections.abc import Iterable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

_DOUBLE, _INDEX = ir.DoubleType(), ir.IntType(32)
_POINT = ir.VectorType(_DOUBLE, 4)


def _call(builder: Any, name: str, *arguments: Any) -> Any:
    kind = arguments[0].type
    signature = ir.FunctionType(kind, [kind] * len(arguments))
    lanes = f"v{kind.count}" if isinstance(kind, ir.VectorType) else ""
    function = cgutils.get_or_insert_function(builder.module, signature, f"llvm.{name}.{lanes}f64")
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
    return _shuffled(builder, point, point, order)


def _spread(builder: Any, value: Any, lanes: int = 4) -> Any:
    return _lanes(builder, _point(builder, value), *[0] * lanes)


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


#: For each byte, the places of its bits that are set, one in each byte of a word.
_PLACES = [sum(bit << 8 * k for k, bit in enumerate(b for b in range(8) if byte >> b & 1)) for byte in range(256)]


@intrinsic
def pick_eight(_: Any, values: Any, start: Any, limit: Any, chosen: Any, count: Any) -> Any:
    """Of eight values from `start` on, list the places of those that are below `limit` or NaN, from ``chosen[count]``.

    Return the new count. It takes no branch, and may write eight entries whatever it finds.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        array, first, bound, target, known = arguments
        word, row, places = ir.IntType(64), ir.VectorType(_DOUBLE, 8), ir.VectorType(_INDEX, 8)
        data, out = (
            context.make_array(kind)(context, builder, a).data for kind, a in ((values, array), (chosen, target))
        )
        eight = builder.load(builder.bitcast(builder.gep(data, [first]), row.as_pointer()), align=8)
        below = builder.fcmp_unordered("<", eight, _spread(builder, bound, 8))
        bits = builder.zext(builder.bitcast(below, ir.IntType(8)), word)
        table = cgutils.global_constant(builder, "places", ir.Constant(ir.ArrayType(word, 256), _PLACES))
        found = builder.bitcast(builder.load(builder.gep(table, [word(0), bits])), ir.VectorType(ir.IntType(8), 8))
        offset = builder.insert_element(ir.Constant(places, None), builder.trunc(first, _INDEX), _INDEX(0))
        found = builder.add(builder.zext(found, places), _lanes(builder, offset, *[0] * 8))
        builder.store(found, builder.bitcast(builder.gep(out, [known]), places.as_pointer()), align=4)
        return builder.add(known, builder.ctpop(bits))

    return types.int64(values, types.int64, types.float64, chosen, types.int64), generate


@intrinsic
def prefer_wide_vectors(_: Any) -> Any:
    """Let the calling function use 512-bit vectors where there are any. LLVM holds back from them by default."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        set.add(builder.function.attributes, '"prefer-vector-width"="512"')  # llvmlite's own add() knows no such names.

    return types.void(), generate


def _load(context: Any, builder: Any, kind: Any, array: Any, row: Any) -> Any:
    return builder.load(_address(context, builder, kind, array, row), align=8)


def _update(context: Any, builder: Any, kind: Any, array: Any, row: Any, combine: Any, point: Any) -> None:
    """Replace a row of an array by ``combine(row, point)``."""
    address = _address(context, builder, kind, array, row)
    builder.store(combine(builder.load(address, align=8), point), address, align=8)


def _shuffled(builder: Any, first: Any, second: Any, order: Iterable[int]) -> Any:
    order = list(order)
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(_INDEX, len(order)), order))


def _separations(builder: Any, ends: list[Any]) -> list[Any]:
    """Return the x, the y and the z of eight separations, from their sixteen ends."""

    def two(k: int) -> Any:
        return builder.fsub(*(_shuffled(builder, ends[k + end], ends[k + end + 2], range(8)) for end in (0, 1)))

    twos, axes = [two(k) for k in range(0, 16, 4)], []
    for axis in range(3):
        order = [*range(axis & 2, 16, 4), *range((axis & 2) + 1, 16, 4)]  # Four x and four y, or four z and zeros.
        low, high = (_shuffled(builder, twos[k], twos[k + 1], order) for k in (0, 2))
        axes.append(_shuffled(builder, low, high, [4 * (axis & 1) + k for k in (0, 1, 2, 3, 8, 9, 10, 11)]))
    return axes


def _append(context: Any, builder: Any, eight: Any, wanted: Any, place: Any) -> None:
    """Store the `wanted` of eight values one after another from `place` on, with no branch. It may write eight."""
    if "+avx512f" in context.codegen().magic_tuple()[2].split(","):
        name = f"llvm.x86.avx512.mask.compress.v8{'f' if eight.type.element == _DOUBLE else 'i'}64"
        signature = ir.FunctionType(eight.type, [eight.type, eight.type, wanted.type])
        packed = builder.call(cgutils.get_or_insert_function(builder.module, signature, name), [eight, eight, wanted])
        builder.store(packed, builder.bitcast(place, eight.type.as_pointer()), align=4)
        return
    place = builder.bitcast(place, eight.type.element.as_pointer())
    for lane in map(_INDEX, range(8)):
        builder.store(builder.extract_element(eight, lane), place, align=4)
        place = builder.gep(place, [builder.zext(builder.extract_element(wanted, lane), ir.IntType(64))])


def _keep_eight(tilted: bool) -> Any:
    @intrinsic
    def keep_eight(_: Any, points: Any, pairs: Any, first: Any, box: Any, limit: Any, into: Any, count: Any) -> Any:
        """Of eight `pairs` from `first` on, keep those whose square distance is below `limit` or NaN.

        `into` has an array for the squares and one for the pairs, with `count` in each so far. Return the new count.
        """

        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            array, listed, start, numbers, bound, targets, known = arguments
            listing, word = context.make_array(pairs)(context, builder, listed), start.type
            indices = builder.gep(listing.data, [builder.add(start, start)])
            rows = (builder.zext(builder.load(builder.gep(indices, [_INDEX(k)])), start.type) for k in range(16))
            ends = [_load(context, builder, points, array, row) for row in rows]
            apart = _separations(builder, ends)
            ax, by, cz, bx, cx, cy, *inverse = (_spread(builder, n, 8) for n in cgutils.unpack_tuple(builder, numbers))
            vectors = {0: ax}, {0: bx, 1: by}, {0: cx, 1: cy, 2: cz}
            for axis in (2, 1, 0):
                images = builder.fneg(_call(builder, "rint", builder.fmul(apart[axis], inverse[axis])))
                for k in vectors[axis] if tilted else [axis]:
                    apart[k] = builder.fadd(apart[k], builder.fmul(images, vectors[axis][k]))
            # Rounded as OpenMM rounds it, since a pair of a lattice can lie on a cutoff or a step.
            x, y, z = (builder.fmul(each, each) for each in apart)
            square = builder.fadd(builder.fadd(x, y), z)
            left = builder.sub(builder.extract_value(listing.shape, 0), start)
            words = ir.VectorType(word, 8)
            left = _lanes(builder, builder.insert_element(ir.Constant(words, None), left, _INDEX(0)), *[0] * 8)
            exists = builder.icmp_signed("<", ir.Constant(words, list(range(8))), left)
            wanted = builder.and_(builder.fcmp_unordered("<", square, _spread(builder, bound, 8)), exists)
            both = square, builder.load(builder.bitcast(indices, words.as_pointer()), align=4)
            for eight, kind, target in zip(both, into, cgutils.unpack_tuple(builder, targets), strict=True):
                data = builder.bitcast(context.make_array(kind)(context, builder, target).data, word.as_pointer())
                _append(context, builder, eight, wanted, builder.gep(data, [known]))
            return builder.add(known, builder.ctpop(builder.zext(builder.bitcast(wanted, ir.IntType(8)), word)))

        return types.int64(points, pairs, types.int64, box, types.float64, into, types.int64), generate

    return keep_eight


def _separation(context: Any, builder: Any, kind: Any, arguments: Any, tilted: bool) -> Any:
    """Return the nearest image of ``points[i] - points[j]``, for the first five arguments of `push`."""
    array, _, first, second, numbers = arguments[:5]
    apart = builder.fsub(*(_load(context, builder, kind, array, row) for row in (first, second)))
    ax, by, cz, bx, cx, cy, *inverse = cgutils.unpack_tuple(builder, numbers)
    for axis, vector in [(2, (cx, cy, cz)), (1, (bx, by)), (0, (ax,))] if tilted else [(None, (ax, by, cz))]:
        images = _call(builder, "rint", builder.fmul(apart, _point(builder, *inverse)))
        images = images if axis is None else _lanes(builder, images, *[axis] * 4)
        apart = _call(builder, "fmuladd", images, builder.fneg(_point(builder, *vector)), apart)
    return apart


def _push(tilted: bool) -> Any:
    @intrinsic
    def push(_: Any, points: Any, forces: Any, i: Any, j: Any, box: Any, scale: Any, rounder: Any) -> Any:
        """Add `scale` times the nearest image of ``points[i] - points[j]``, rounded, to i's force; take it from j's."""

        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
            _, sums, first, second, _, factor, added = arguments
            apart, grid = _separation(context, builder, points, arguments, tilted), _spread(builder, added)
            force = builder.fsub(_call(builder, "fmuladd", apart, _spread(builder, factor), grid), grid)
            for row, combine in ((first, builder.fadd), (second, builder.fsub)):
                _update(context, builder, forces, sums, row, combine, force)

        return types.void(points, forces, types.int64, types.int64, box, types.float64, types.float64), generate

    return push


def _push_each(tilted: bool) -> Any:
    @intrinsic
    def push(_: Any, points: Any, forces: Any, i: Any, j: Any, box: Any, scales: Any, rounder: Any) -> Any:
        """Like `push`, with four `scales`: of that separation d and of ẑ × d for i's force, and the same for j's."""

        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
            _, sums, first, second, _, given, added = arguments
            apart, grid = _separation(context, builder, points, arguments, tilted), _spread(builder, added)
            turned = builder.fmul(_lanes(builder, apart, 1, 0, 3, 3), ir.Constant(_POINT, [-1.0, 1.0, 0.0, 0.0]))
            factors = [_spread(builder, each) for each in cgutils.unpack_tuple(builder, given)]
            for row, along, across in ((first, *factors[:2]), (second, *factors[2:])):
                force = _call(builder, "fmuladd", apart, along, _call(builder, "fmuladd", turned, across, grid))
                _update(context, builder, forces, sums, row, builder.fadd, builder.fsub(force, grid))

        return types.void(points, forces, types.int64, types.int64, box, scales, types.float64), generate

    return push


def _exchange(tilted: bool) -> Any:
    @intrinsic
    def exchange(_: Any, points: Any, sums: Any, i: Any, j: Any, box: Any, values: Any, limit: Any) -> Any:
        """If the square distance of points i and j is below `limit`, add each one's `values` to the other's `sums`."""

        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
            _, totals, first, second, _, given, most = arguments
            apart = _separation(context, builder, points, arguments, tilted)
            square = builder.fmul(apart, apart)
            for order in ((1, 0, 3, 2), (2, 3, 0, 1)):  # After these, every lane has the sum.
                square = builder.fadd(square, _lanes(builder, square, *order))
            near = builder.fcmp_ordered("<", square, _spread(builder, most))
            for row, other in ((first, second), (second, first)):
                added = builder.select(near, _load(context, builder, values, given, other), _point(builder))
                _update(context, builder, sums, totals, row, builder.fadd, added)

        return types.void(points, sums, types.int64, types.int64, box, values, types.float64), generate

    return exchange


keep_eight, keep_eight_tilted = _keep_eight(False), _keep_eight(True)
push, tilted_push = _push(False), _push(True)
push_each, tilted_push_each = _push_each(False), _push_each(True)
exchange, tilted_exchange = _exchange(False), _exchange(True)
