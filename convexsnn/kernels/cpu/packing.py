"""Calling a kernel again and again on the same arguments.

Numba takes several microseconds to look at a few dozen arrays and unbox them. Here that is done once. Their native
form is kept in a block of memory, and each call passes only its address.
"""

import functools
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba.extending import NativeValue, intrinsic, models, register_model, unbox

from convexsnn._arrays import Array

_ROOM = 1024  # words: over a hundred arrays


class _PackedType(numba.types.Type):
    """The address of a value of the type ``held``. Python passes it as an integer."""

    def __init__(self, held: Any) -> None:
        self.held = held
        super().__init__(f"packed({held})")


register_model(_PackedType)(models.OpaqueModel)


@unbox(_PackedType)
def _unbox(_: _PackedType, address: Any, c: Any) -> Any:
    return NativeValue(c.pyapi.long_as_voidptr(address))


@intrinsic
def _write(_: Any, block: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        array, native = args
        assert context.get_abi_sizeof(native.type) <= 8 * _ROOM
        data = context.make_array(block)(context, builder, array).data
        builder.store(native, builder.bitcast(data, native.type.as_pointer()))
        return context.get_dummy_value()

    return numba.void(block, value), generate


@intrinsic
def _read(_: Any, packed: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        (address,) = args
        return builder.load(builder.bitcast(address, context.get_value_type(packed.held).as_pointer()))

    return packed.held(packed), generate


# unpacked(packed) gives the arguments. Only a ``leaf`` may call it, since their references are no longer counted.
unpacked: Callable[[Any], Any] = _read
write_packed: Callable[[Array, Any], None] = _write


class Packed:
    """A tuple of arguments. Their arrays may be filled, and live as long as this and the calls that it gives.

    Args:
        pack: a ``leaf`` that calls ``write_packed``. It belongs with the arguments' classes, since its cache names
            them, and could not be read once one of them had moved.
    """

    def __init__(self, arguments: tuple[Any, ...], pack: Callable[[Array, Any], None]) -> None:
        self._arguments = arguments
        self._type = _PackedType(numba.typeof(arguments))
        self._block = np.empty(_ROOM, np.int64)
        pack(self._block, arguments)

    def __reduce__(self) -> Any:
        raise TypeError("Packed arguments cannot be copied or pickled, since they hold addresses")

    def bound(self, kernel: Any) -> Callable[[], Any]:
        """A call of a ``leaf`` whose one argument is packed."""
        call: Any = functools.partial(kernel.compile((self._type,)), self._block.ctypes.data)
        call.packed = self
        return call
