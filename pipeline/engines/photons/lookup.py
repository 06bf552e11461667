"""The hot loops: each voxel reads one direction's maps, or adds to them.

The four terms of a sample lie side by side, and are handled as one vector register. numba does not
find that by itself, so the two innermost steps are spelt out for LLVM, which suits them to the CPU.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic
from numpy.typing import NDArray

from pipeline.core import fast_kernel
from pipeline.engines.photons.kernel import TERMS

# A voxel's place for one direction is four uint16: x and y among the samples, in steps of this
# many bits; its row of the kernel's table; and its inverse square, in this unit.
FRACTION_BITS, PER_INVERSE_SQUARE = 7, 8192

_BITS, _MASK = np.uint64(FRACTION_BITS), np.uint64(2**FRACTION_BITS - 1)
_PER_STEP, _PER_UNIT = np.float32(2.0**-FRACTION_BITS), np.float32(1 / PER_INVERSE_SQUARE)
_VECTOR = ir.VectorType(ir.FloatType(), TERMS)
_FAST = ("contract", "reassoc")


def _vectors(context: Any, builder: Any, kind: Any, array: Any) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(data, _VECTOR.as_pointer())


def _repeated(builder: Any, value: Any) -> Any:
    lanes = ir.Constant(_VECTOR, None)
    for lane in range(TERMS):
        lanes = builder.insert_element(lanes, value, ir.IntType(32)(lane))
    return lanes


def _corners(
    context: Any, builder: Any, kinds: Any, values: Any
) -> tuple[list[Any], Any, Any, Any]:
    """Pointers to a cell's four samples, the offsets in it along x and y, and the table's row."""
    maps, at, width, x, y, table, row = values[:7]
    first = builder.gep(_vectors(context, builder, kinds[0], maps), [at])
    starts = first, builder.gep(first, [width])
    corners = [each for start in starts for each in (start, builder.gep(start, [width.type(1)]))]
    weights = builder.load(builder.gep(_vectors(context, builder, kinds[5], table), [row]), align=4)
    return corners, _repeated(builder, x), _repeated(builder, y), weights


@intrinsic
def _read(_: Any, maps: Any, at: Any, width: Any, x: Any, y: Any, table: Any, row: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def between(low: Any, high: Any, share: Any) -> Any:
            return builder.fadd(
                low, builder.fmul(share, builder.fsub(high, low), flags=_FAST), flags=_FAST
            )

        corners, along_x, along_y, weights = _corners(context, builder, signature.args, values)
        a, b, c, d = (builder.load(corner, align=4) for corner in corners)
        terms = builder.fmul(
            weights, between(between(a, b, along_x), between(c, d, along_x), along_y)
        )
        a, b, c, d = (builder.extract_element(terms, ir.IntType(32)(lane)) for lane in range(TERMS))
        return builder.fadd(builder.fadd(a, c), builder.fadd(b, d))

    return types.float32(maps, at, width, x, y, table, row), generate


@intrinsic
def _add(
    _: Any, maps: Any, at: Any, width: Any, x: Any, y: Any, table: Any, row: Any, amount: Any
) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def split(whole: Any, share: Any) -> tuple[Any, Any]:
            part = builder.fmul(whole, share)
            return builder.fsub(whole, part), part

        corners, along_x, along_y, weights = _corners(context, builder, signature.args, values)
        rows = split(builder.fmul(weights, _repeated(builder, values[7])), along_y)
        parts = [part for each in rows for part in split(each, along_x)]
        for corner, part in zip(corners, parts, strict=True):
            builder.store(builder.fadd(builder.load(corner, align=4), part), corner, align=4)
        return context.get_dummy_value()

    return types.void(maps, at, width, x, y, table, row, amount), generate


@fast_kernel
def gather(places: NDArray, slots: NDArray, maps: NDArray, table: NDArray, into: NDArray) -> None:
    """Add to into[i] the dose at places[slots[i]]. `maps` and `table` are contiguous float32."""
    width = np.uint64(maps.shape[1])
    for i in range(len(slots)):
        slot = np.uint64(slots[i])
        x, y = np.uint64(places[slot, 0]), np.uint64(places[slot, 1])
        at, row = (y >> _BITS) * width + (x >> _BITS), np.uint64(places[slot, 2])
        along_x, along_y = np.float32(x & _MASK) * _PER_STEP, np.float32(y & _MASK) * _PER_STEP
        value = _read(maps, at, width, along_x, along_y, table, row)
        into[i] += value * (np.float32(places[slot, 3]) * _PER_UNIT)


@fast_kernel
def scatter(places: NDArray, slots: NDArray, maps: NDArray, table: NDArray, pull: NDArray) -> None:
    """The transpose of `gather`: add each pull to the maps."""
    width = np.uint64(maps.shape[1])
    for i in range(len(slots)):
        slot = np.uint64(slots[i])
        x, y = np.uint64(places[slot, 0]), np.uint64(places[slot, 1])
        at, row = (y >> _BITS) * width + (x >> _BITS), np.uint64(places[slot, 2])
        along_x, along_y = np.float32(x & _MASK) * _PER_STEP, np.float32(y & _MASK) * _PER_STEP
        amount = pull[i] * (np.float32(places[slot, 3]) * _PER_UNIT)
        _add(maps, at, width, along_x, along_y, table, row, amount)


@fast_kernel
def gather_kept(
    places: NDArray, slots: NDArray, rows: NDArray, maps: NDArray, table: NDArray, into: NDArray
) -> None:
    """As `gather`, but add to into[rows[i]]."""
    found = np.zeros(len(slots), np.float32)
    gather(places, slots, maps, table, found)
    for i in range(len(rows)):
        into[np.uint64(rows[i])] += found[i]


@fast_kernel
def pulled(slots: NDArray, rows: NDArray, pull: NDArray) -> tuple[NDArray, NDArray]:
    """The slots whose rows have a pull, and those pulls."""
    chosen, amounts, count = np.empty_like(slots), np.empty(len(slots), np.float32), 0
    for i in range(len(slots)):
        chosen[count], amounts[count] = slots[i], pull[np.uint64(rows[i])]
        count += amounts[count] != 0
    return chosen[:count], amounts[:count]
