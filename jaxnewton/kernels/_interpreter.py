"""Rewrite a jaxpr on small arrays as a program on their entries.

Each array is held as a NumPy object array of scalars. Slices, reshapes and concatenations then
only move objects, and products and sums are written out.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn, Literal

from ._rearrange import REARRANGEMENTS, objects
from ._scalars import Recorder, Scalar, Unsupported, Variable

_BOOL = np.dtype(bool)
_ELEMENTWISE = frozenset(
    """abs acos acosh add and asin asinh atan atan2 atanh cbrt ceil clamp convert_element_type cos
    cosh div eq erf erfc exp exp2 expm1 floor ge gt integer_pow is_finite le log log1p logistic lt
    max min mul ne neg not one_minus_square or pow rem round rsqrt select_n sign sin sinh sqrt
    square sub tan tanh xor""".split()  # noqa: SIM905
)
_REDUCTIONS = {
    "reduce_sum": (lax.add, 0), "reduce_prod": (lax.mul, 1),
    "reduce_max": (lax.max, -math.inf), "reduce_min": (lax.min, math.inf),
    "reduce_and": (lax.bitwise_and, True), "reduce_or": (lax.bitwise_or, False),
}  # fmt: skip
# Derivatives are taken before a function gets here, so custom rules have done their work.
_CALLS = {"jit", "pjit", "closed_call", "custom_jvp_call", "custom_vjp_call", "remat2"}


@functools.cache
def _operation(function: Callable[..., Any], dtype: np.dtype) -> tuple[Any, np.dtype, Any]:
    """The primitive behind a binary function, with the parameters of this version of JAX."""
    scalar = jax.ShapeDtypeStruct((), dtype)
    (equation,) = jax.make_jaxpr(function)(scalar, scalar).eqns
    return equation.primitive, equation.outvars[0].aval.dtype, equation.params


class Interpreter:
    def __init__(self, limit: int) -> None:
        self.recorder = Recorder(limit)
        self._limit = limit

    def evaluate(
        self, jaxpr: Any, *arguments: np.ndarray | None, constants: Sequence[Any] | None = None
    ) -> list[np.ndarray]:
        """None stands for an array that cannot be written out: an error only if it is used."""
        body = getattr(jaxpr, "jaxpr", jaxpr)
        if constants is None:
            constants = [self.constant(c, jax.typeof(c)) for c in getattr(jaxpr, "consts", ())]
        values = dict(zip([*body.constvars, *body.invars], [*constants, *arguments], strict=True))

        def read(atom: Any) -> Any:
            return self.constant(atom.val, atom.aval) if isinstance(atom, Literal) else values[atom]

        for equation in body.eqns:
            if equation.effects:
                raise Unsupported("side effects")
            if not all(self.admits(variable.aval) for variable in equation.outvars):
                raise Unsupported("a large or non-numeric array")
            results = self._equation(equation, *map(read, equation.invars))
            results = results if isinstance(results, list) else [results]
            values.update(zip(equation.outvars, map(objects, results), strict=True))
        return [read(atom) for atom in body.outvars]

    def admits(self, aval: Any) -> bool:
        numeric = isinstance(aval.dtype, np.dtype) and aval.dtype.kind in "fiub"
        return numeric and aval.size <= self._limit

    def constant(self, value: Any, aval: Any) -> np.ndarray | None:
        if isinstance(value, jax.core.Tracer) or not self.admits(aval):
            return None
        return objects(np.asarray(value, aval.dtype))

    def _equation(self, equation: JaxprEqn, *operands: np.ndarray) -> Any:
        name, params = equation.primitive.name, equation.params
        if name in _CALLS:
            return self.evaluate(params.get("jaxpr") or params["call_jaxpr"], *operands)
        if any(operand is None for operand in operands):
            raise Unsupported("a large or non-numeric array")
        if name == "cond":
            branches = [self.evaluate(branch, *operands[1:]) for branch in params["branches"]]
            if params.get("branches_platforms"):
                raise Unsupported("code that depends on the platform")
            return [
                self._choose(operands[0].item(), cases) for cases in zip(*branches, strict=True)
            ]
        dtype = equation.outvars[0].aval.dtype  # type: ignore[attr-defined]
        if name in _ELEMENTWISE:
            apply = functools.partial(self.recorder.apply, equation.primitive, dtype, **params)
            return _each(apply, *operands)
        if name == "add_any":
            return _each(functools.partial(self._binary, lax.add), *operands)
        if name in _REDUCTIONS:
            return self._reduce(*_REDUCTIONS[name], operands[0], params["axes"], dtype)
        if name == "dot_general":
            return self._contract(operands[0], operands[1], params["dimension_numbers"], dtype)
        if name == "argmax":
            return _along(operands[0], params["axes"], lambda row: self._argmax(row, dtype))
        if name == "dynamic_slice":
            return self._dynamic_slice(operands[0], operands[1:], params["slice_sizes"])
        if name in ("scatter-add", "scatter_add"):
            return self._scatter_add(equation, *operands)
        if name in REARRANGEMENTS:
            return REARRANGEMENTS[name](equation, *operands)
        raise Unsupported(f"the primitive {name}")

    def _binary(self, function: Callable[..., Any], a: Scalar, b: Scalar) -> Scalar:
        primitive, dtype, params = _operation(function, a.dtype)
        return self.recorder.apply(primitive, dtype, a, b, **params)

    def _select(self, condition: Scalar, no: Scalar, yes: Scalar) -> Scalar:
        return self.recorder.apply(lax.select_n_p, no.dtype, condition, no, yes)

    def _reduce(
        self, function: Any, neutral: Any, array: np.ndarray, axes: Sequence[int], dtype: np.dtype
    ) -> np.ndarray:
        combine = functools.partial(self._binary, function)
        return _along(
            array, axes, lambda row: functools.reduce(combine, row) if row else dtype.type(neutral)
        )

    def _contract(self, a: np.ndarray, b: np.ndarray, axes: Any, dtype: np.dtype) -> np.ndarray:
        if any(entry.dtype != dtype for entry in (*a.flat[:1], *b.flat[:1])):
            raise Unsupported("a product of mixed types")
        (a_sum, b_sum), (a_batch, b_batch) = axes
        a_free = [i for i in range(a.ndim) if i not in (*a_sum, *a_batch)]
        b_free = [i for i in range(b.ndim) if i not in (*b_sum, *b_batch)]
        if a.size * math.prod(b.shape[i] for i in b_free) > 20 * self._limit:
            raise Unsupported("a large product")
        batch, split = len(a_batch), len(a_batch) + len(a_free)
        end = split + len(b_free)
        a = np.expand_dims(a.transpose(*a_batch, *a_free, *a_sum), tuple(range(split, end)))
        b = np.expand_dims(b.transpose(*b_batch, *b_free, *b_sum), tuple(range(batch, split)))
        products = _each(functools.partial(self._binary, lax.mul), a, b)
        return self._reduce(lax.add, 0, products, range(end, products.ndim), dtype)

    def _argmax(self, row: Sequence[Scalar], dtype: np.dtype) -> Scalar:
        index, best = dtype.type(0), row[0]
        for i, entry in enumerate(row[1:], 1):
            better = self._binary(lax.gt, entry, best)
            index, best = (
                self._select(better, index, dtype.type(i)),
                self._select(better, best, entry),
            )
        return index

    def _choose(self, index: Scalar, cases: Sequence[np.ndarray]) -> np.ndarray:
        """`cases[index]`, with the index clamped to its range."""
        chosen = cases[0]
        for i, case in enumerate(cases[1:], 1):
            test = lax.ge if i == len(cases) - 1 else lax.eq
            hit = self._binary(test, index, index.dtype.type(i))
            chosen = _each(functools.partial(self._select, hit), chosen, case)
        return chosen

    def _dynamic_slice(
        self, array: np.ndarray, starts: Sequence[np.ndarray], sizes: Sequence[int]
    ) -> np.ndarray:
        for axis, (start, size) in enumerate(zip(starts, sizes, strict=True)):
            windows = range(array.shape[axis] - size + 1)
            cases = [array.take(range(i, i + size), axis) for i in windows]
            array = self._choose(start.item(), cases)
        return array

    def _scatter_add(
        self, equation: JaxprEqn, array: np.ndarray, indices: np.ndarray, updates: np.ndarray
    ) -> np.ndarray:
        if any(isinstance(index, Variable) for index in indices.flat):
            raise Unsupported("a scatter with computed indices")
        where = indices.astype(np.int32)
        zeros = np.zeros(array.shape, np.float32)
        labels = np.arange(1, array.size + 1, dtype=np.float32).reshape(array.shape)
        numbers, mode = equation.params["dimension_numbers"], equation.params["mode"]
        with jax.ensure_compile_time_eval():
            # The transpose of a scatter tells where each update goes; 0 means nowhere.
            _, transpose = jax.vjp(
                lambda u: lax.scatter_add(zeros, where, u, numbers, mode=mode),
                np.zeros(updates.shape, np.float32),
            )
            targets = np.asarray(transpose(labels)[0], int)
        result = array.flatten()
        for target, update in zip(targets.flat, updates.flat, strict=True):
            if target:
                result[target - 1] = self._binary(lax.add, result[target - 1], update)
        return result.reshape(array.shape)


def _each(function: Callable[..., Scalar], *arrays: np.ndarray) -> np.ndarray:
    arrays = tuple(np.broadcast_arrays(*arrays))
    result = np.empty(arrays[0].size, object)
    result[:] = [function(*entries) for entries in zip(*(a.flat for a in arrays), strict=True)]
    return result.reshape(arrays[0].shape)


def _along(
    array: np.ndarray, axes: Sequence[int], function: Callable[[list[Scalar]], Scalar]
) -> np.ndarray:
    kept = [i for i in range(array.ndim) if i not in axes]
    moved = array.transpose((*kept, *axes))
    result = np.empty(moved.shape[: len(kept)], object)
    for index in np.ndindex(result.shape):
        result[index] = function(list(moved[(*index, ...)].flat))
    return result
