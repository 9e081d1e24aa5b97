"""Four float32 values in one register, for compiled loops. Imports numba.

A kernel's taps along one axis fit into one, which makes reading and spreading samples over twice as
fast. numba itself vectorises only long loops. No index is checked.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, overload, register_model

_VECTOR = ir.VectorType(ir.FloatType(), 4)
_INDEX = ir.IntType(32)
_FUSED = ("contract",)


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__("Lanes")


_LANES = _LanesType()
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def _address(context: Any, builder: Any, kind: Any, array: Any, at: Any) -> Any:
    """Emits the pointer to four values of a contiguous array, from a flat index on."""
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [at]), _VECTOR.as_pointer())


def _load(typing: Any, array: Any, at: Any) -> Any:
    """Returns four values of a contiguous array, from a flat index on."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, array, *arguments), align=4)

    return _LANES(array, types.int64), generate


def _store(typing: Any, array: Any, at: Any, lanes: Any) -> Any:
    """Writes four values into a contiguous array, from a flat index on."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _address(context, builder, array, *arguments[:2]), align=4)
        return context.get_dummy_value()

    return types.none(array, types.int64, _LANES), generate


def _repeat(typing: Any, value: Any) -> Any:
    """Returns one number in all four lanes."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first = builder.insert_element(_VECTOR(None), arguments[0], _INDEX(0))
        return builder.shuffle_vector(first, first, ir.VectorType(_INDEX, 4)([0] * 4))

    return _LANES(types.float32), generate


def _add_up(typing: Any, lanes: Any) -> Any:
    """Returns the sum of the four lanes in each of them."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        (total,) = arguments
        for order in ([2, 3, 0, 1], [1, 0, 3, 2]):
            swapped = builder.shuffle_vector(total, total, ir.VectorType(_INDEX, 4)(order))
            total = builder.fadd(total, swapped)
        return total

    return _LANES(_LANES), generate


def _first(typing: Any, lanes: Any) -> Any:
    """Returns the number in the first lane."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.extract_element(arguments[0], _INDEX(0))

    return types.float32(_LANES), generate


def _define(operation: Callable[..., Any], instruction: str) -> None:
    """Makes an arithmetic operator work lane by lane."""

    def typed(typing: Any, left: Any, right: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return getattr(builder, instruction)(*arguments, flags=_FUSED)

        return _LANES(_LANES, _LANES), generate

    compiled: Any = intrinsic(typed)

    def chosen(left, right):  # type: ignore[no-untyped-def]  # numba compares the signatures
        if left == right == _LANES:
            return lambda left, right: compiled(left, right)
        return None

    overload(operation)(chosen)


_INTRINSICS: list[Any] = [intrinsic(x) for x in (_load, _store, _repeat, _add_up, _first)]
load, store, repeat, add_up, first = _INTRINSICS
_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
