"""Straight-line programs of scalar operations, simplified as they are recorded."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.extend.core import Primitive


class Unsupported(Exception):
    """The function cannot be written out entry by entry."""


class Variable:
    """An input of a program (no primitive), or the result of one operation."""

    __slots__ = ("dtype", "number", "operands", "params", "primitive")

    def __init__(
        self,
        number: int,
        dtype: np.dtype,
        primitive: Primitive | None = None,
        operands: "tuple[Scalar, ...]" = (),
        params: dict[str, Any] | None = None,
    ) -> None:
        self.number, self.dtype, self.primitive = number, dtype, primitive
        self.operands, self.params = operands, params or {}


Scalar = Variable | np.generic

# Constants are folded by NumPy: through JAX each one would compile a program.
_FOLD: dict[str, Callable[..., Any]] = {
    "add": np.add, "sub": np.subtract, "mul": np.multiply, "neg": np.negative,
    "abs": np.abs, "sign": np.sign, "max": np.maximum, "min": np.minimum,
    "sqrt": np.sqrt, "square": np.square, "exp": np.exp, "log": np.log,
    "sin": np.sin, "cos": np.cos, "eq": np.equal, "ne": np.not_equal,
    "lt": np.less, "le": np.less_equal, "gt": np.greater, "ge": np.greater_equal,
    "and": np.bitwise_and, "or": np.bitwise_or, "not": np.invert,
    "convert_element_type": lambda a: a,
}  # fmt: skip
_COMMUTATIVE = {"add", "mul", "max", "min", "eq", "ne", "and", "or"}


def is_constant(scalar: Scalar, value: float) -> bool:
    return not isinstance(scalar, Variable) and bool(scalar == value)


def _identity(scalar: Scalar) -> tuple[Any, ...]:
    if isinstance(scalar, Variable):
        return (0, scalar.number)
    return (1, scalar.dtype.str, scalar.tobytes())


def _unsigned(scalar: Scalar) -> tuple[Scalar, bool]:
    if isinstance(scalar, Variable):
        return (scalar.operands[0], True) if scalar.primitive is lax.neg_p else (scalar, False)
    value = scalar.item()
    return (scalar.dtype.type(-value), True) if value < 0 else (scalar, False)


def _shortcut(name: str, dtype: np.dtype, operands: Sequence[Scalar]) -> Scalar | None:
    """The result, if a zero, a one or a known choice decides it without arithmetic."""
    a, b = operands[0], operands[-1]
    match name:
        case "mul" if is_constant(a, 0) or is_constant(b, 0):
            return dtype.type(0)
        case "mul" if is_constant(a, 1):
            return b
        case "mul" | "div" if is_constant(b, 1):
            return a
        case "div" if is_constant(a, 0):
            return a
        case "add" if is_constant(a, 0):
            return b
        case "add" | "sub" if is_constant(b, 0):
            return a
        case "neg" if isinstance(a, Variable) and a.primitive is lax.neg_p:
            return a.operands[0]
        case "convert_element_type" if a.dtype == dtype:
            return a
        case "select_n" if not isinstance(a, Variable):
            return operands[1 + int(a.item())]
        case "select_n" if len({_identity(case) for case in operands[1:]}) == 1:
            return b
    return None


class Recorder:
    """Records operations, folding constants and reusing what was computed before."""

    def __init__(self, limit: int) -> None:
        self._limit = limit
        self._count = 0
        self._known: dict[tuple[Any, ...], Variable] = {}

    def input(self, dtype: np.dtype) -> Variable:
        return self._variable(dtype)

    def apply(
        self, primitive: Primitive, dtype: np.dtype, *operands: Scalar, **params: Any
    ) -> Scalar:
        name = primitive.name
        if name in _FOLD and not any(isinstance(a, Variable) for a in operands):
            with np.errstate(all="ignore"):
                return dtype.type(_FOLD[name](*operands))
        if (result := _shortcut(name, dtype, operands)) is not None:
            return result
        if (result := self._without_signs(primitive, dtype, operands, params)) is not None:
            return result
        identities = [_identity(a) for a in operands]
        if name in _COMMUTATIVE:
            identities.sort()
        key = (name, dtype, *identities, *params.values())
        if key not in self._known:
            self._known[key] = self._variable(dtype, primitive, operands, params)
        return self._known[key]

    def _without_signs(
        self, primitive: Primitive, dtype: np.dtype, operands: Sequence[Scalar], params: Any
    ) -> Scalar | None:
        """Move minus signs outwards, so that values which differ only in sign are shared."""
        name = primitive.name
        if name not in ("add", "sub", "mul", "div") or dtype.kind != "f":
            return None
        (a, a_negative), (b, b_negative) = map(_unsigned, operands)
        if name in ("mul", "div"):
            if not (a_negative or b_negative):
                return None
            result, negative = (
                self.apply(primitive, dtype, a, b, **params),
                a_negative != b_negative,
            )
        else:
            differ = a_negative != (b_negative != (name == "sub"))
            swap = differ and _identity(a) > _identity(b)
            if not (a_negative or b_negative or swap):
                return None
            ordered = (b, a) if swap else (a, b)
            result, negative = (
                self.apply(lax.sub_p if differ else lax.add_p, dtype, *ordered),
                a_negative != swap,
            )
        return self.apply(lax.neg_p, dtype, result) if negative else result

    def _variable(self, *definition: Any) -> Variable:
        self._count += 1
        if self._count > self._limit:
            raise Unsupported("too many operations")
        return Variable(self._count, *definition)


class Program:
    """The operations that lead from `inputs` to `outputs`, in order."""

    def __init__(self, outputs: Sequence[Scalar]) -> None:
        used: set[Variable] = set()
        pending = list(outputs)
        while pending:
            scalar = pending.pop()
            if isinstance(scalar, Variable) and scalar not in used:
                used.add(scalar)
                pending.extend(scalar.operands)
        ordered = sorted(used, key=lambda v: v.number)
        self.inputs = [v for v in ordered if not v.primitive]
        self.operations = [v for v in ordered if v.primitive]
        self.outputs = outputs
        # The outputs that are neither constants, nor inputs, nor repeats.
        self.results = [
            v for v in dict.fromkeys(outputs) if isinstance(v, Variable) and v.primitive
        ]

    def split(self, most: int) -> list["Program"]:
        """Programs with at most `most` of the results each. Shared work is repeated."""
        count = -(-len(self.results) // most)
        ends = [len(self.results) * (i + 1) // count for i in range(count)]
        return [Program(self.results[a:b]) for a, b in itertools.pairwise([0, *ends])]

    def run(self, inputs: Sequence[jax.Array]) -> list[jax.Array]:
        """The `results`, for values of the `inputs` that all have one shape."""
        values = dict(zip(self.inputs, inputs, strict=True))
        shape = inputs[0].shape if inputs else ()

        def value(scalar: Scalar) -> Any:
            if isinstance(scalar, Variable):
                return values[scalar]
            return lax.broadcast(np.asarray(scalar), shape) if shape else scalar

        for v in self.operations:
            assert v.primitive is not None
            values[v] = v.primitive.bind(*map(value, v.operands), **v.params)
        return [values[v] for v in self.results]
