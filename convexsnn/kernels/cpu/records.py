"""Records: objects with typed fields, which Python and the kernels share by reference.

A kernel calls a record's methods as Python does, so a subclass can override them, in Python or with ``@compiled``.
Such a method takes no argument, and returns a bool or None. Kernels may set a record's numbers and fill its arrays.
Only Python sets its arrays and records, and not while a kernel is using it.

Where Numba cannot be imported, all of this runs as plain, slow Python.
"""

import ctypes
import inspect
from collections.abc import Callable
from types import MethodType, NoneType
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, NamedTuple, TypeVar, cast, get_args, get_origin

import numpy as np

from convexsnn._arrays import Array

try:
    from convexsnn.kernels.cpu import compiling, record_types

    HAS_NUMBA = True
except ImportError:
    HAS_NUMBA = False

_Function = TypeVar("_Function", bound=Callable[..., Any])


class Layout(NamedTuple):
    """Of an array, which is also C-contiguous."""

    dtype: np.dtype[Any]
    ndim: int


Reals = Annotated[Array, Layout(np.dtype(np.float64), 1)]
Matrix = Annotated[Array, Layout(np.dtype(np.float64), 2)]
Stack = Annotated[Array, Layout(np.dtype(np.float64), 3)]
Singles = Annotated[Array, Layout(np.dtype(np.float32), 1)]
SingleMatrix = Annotated[Array, Layout(np.dtype(np.float32), 2)]
Integers = Annotated[Array, Layout(np.dtype(np.int64), 1)]
Places = Annotated[Array, Layout(np.dtype(np.uint32), 1)]  # unsigned, so that indexing by them takes no test
Flags = Annotated[Array, Layout(np.dtype(np.bool_), 1)]

_NUMBERS = {bool: ctypes.c_bool, int: ctypes.c_int64, float: ctypes.c_double}


def helper(function: _Function) -> _Function:
    """A function for compiled methods to call."""
    return compiling.helper(function) if HAS_NUMBA else function


class _Compiled:
    """A method that is compiled at its first call. From then on, kernels call it without Python."""

    def __init__(self, function: Callable[[Any], Any]) -> None:
        self.function = function
        self.entry: Callable[[Any], Any] | None = None if HAS_NUMBA else np.errstate(all="ignore")(function)
        self.address: int | None = None
        self.served: set[type] = set()  # the classes that have it

    def __set_name__(self, owner: type["Record"], name: str) -> None:
        self.owner = owner
        self.name = name

    def __get__(self, record: "Record | None", owner: type["Record"]) -> Any:
        if record is None:
            return self
        if self.entry is None:
            entry, self.address = record_types.compile_method(self.function, self.owner)
            self.entry = entry  # last, since another thread takes it to mean that the address is there
        if owner not in self.served and getattr(owner, self.name) is self:  # and not reached through ``super``
            self.served.add(owner)
            owner.addresses[owner.methods[self.name].slot] = self.address
        return MethodType(self.entry, record)


def compiled(function: _Function) -> _Function:
    return cast(_Function, _Compiled(function))


class Field(NamedTuple):
    kind: Any  # bool, int, float, a Layout or a class of records
    offset: int  # in bytes


class Method(NamedTuple):
    slot: int  # among the class's ``addresses``
    returns: type


def _kind(annotation: Any) -> Any:
    return get_args(annotation)[1] if get_origin(annotation) is Annotated else annotation


class _ArrayField:
    """The slot points to the NumPy object. The record's dictionary keeps that alive, and Python reads it there."""

    def __init__(self, name: str, slot: Any, layout: Layout) -> None:
        self.name = name
        self.store = slot.__set__
        self.dtype, self.ndim = layout

    def __set__(self, record: "Record", array: Array) -> None:
        if array.dtype != self.dtype or array.ndim != self.ndim or not array.flags.c_contiguous:
            raise TypeError(f"{self.name} needs a C-contiguous {self.dtype} array with {self.ndim} axes")
        record.__dict__[self.name] = array
        self.store(record, id(array))


class _RecordField:
    """Likewise, but the slot points to the other record's fields. It may be None or deleted while not in use."""

    def __init__(self, name: str, slot: Any, kind: type["Record"]) -> None:
        self.name = name
        self.store = slot.__set__
        self.kind = kind

    def __set__(self, record: "Record", other: "Record | None") -> None:
        if other is not None and not isinstance(other, self.kind):
            raise TypeError(f"{self.name} needs a {self.kind.__name__}")
        record.__dict__[self.name] = other
        self.store(record, None if other is None else other.address)

    def __delete__(self, record: "Record") -> None:
        self.store(record, None)
        del record.__dict__[self.name]


def _number_field(slot: Any) -> property:
    """Without Numba: NumPy's floats divide by zero as the kernels' do."""
    return property(lambda record: np.float64(slot.__get__(record)), slot.__set__)


if TYPE_CHECKING:  # ctypes' stubs would allow any attribute, with any type
    _StructureClass = type

    class _Structure:
        def __init__(self, *first_fields: int, **values: Any) -> None: ...

else:
    _StructureClass = type(ctypes.Structure)
    _Structure = ctypes.Structure


class _RecordClass(_StructureClass):
    def __new__(cls, name: str, bases: tuple[type, ...], body: dict[str, Any]) -> Any:
        made: Any = super().__new__(cls, name, bases, body)
        if bases == (_Structure,):
            return made
        kinds = {field: _kind(annotation) for field, annotation in inspect.get_annotations(made).items()}
        made._fields_ = [(field, _NUMBERS.get(kind, ctypes.c_void_p)) for field, kind in kinds.items()]
        made.fields = made.fields | {field: Field(kind, getattr(made, field).offset) for field, kind in kinds.items()}
        made.required = {field for field, (kind, _) in made.fields.items() if kind not in _NUMBERS}
        for field, kind in kinds.items():
            slot = getattr(made, field)
            if isinstance(kind, Layout):
                setattr(made, field, _ArrayField(field, slot, kind))
            elif kind not in _NUMBERS:
                setattr(made, field, _RecordField(field, slot, kind))
            elif kind is float and not HAS_NUMBA:
                setattr(made, field, _number_field(slot))
        made.methods = dict(made.methods)
        for method, value in body.items():
            if inspect.isfunction(function := getattr(value, "function", value)):
                returns = bool if function.__annotations__.get("return") is bool else NoneType
                made.methods.setdefault(method, Method(len(made.methods), returns))
        made.addresses = (ctypes.c_void_p * len(made.methods))()
        if HAS_NUMBA:
            record_types.register_methods(made.methods)
        return made


class Record(_Structure, metaclass=_RecordClass):
    """A subclass declares its fields by annotations. Numbers start at 0, and the others must be given."""

    _fields_ = [("own_object", ctypes.c_void_p), ("own_addresses", ctypes.c_void_p)]
    fields: ClassVar[dict[str, Field]] = {}
    required: ClassVar[set[str]] = set()
    methods: ClassVar[dict[str, Method]] = {}
    addresses: ClassVar[Any]  # of the methods that have been compiled; null for one that Python must run

    def __init__(self, **values: Any) -> None:
        if not values.keys() >= self.required:
            raise TypeError(f"{type(self).__name__} needs {sorted(self.required - values.keys())}")
        super().__init__(id(self), ctypes.addressof(self.addresses), **values)
        self.address = ctypes.addressof(cast(Any, self))
