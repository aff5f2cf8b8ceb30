"""Python functions as data: traced once, and equal whenever they compute the same.

The arrays that a function closes over become leaves of a pytree. Derivatives can then reach
them, and neither a new value nor a new `lambda` with the same body compiles again.
"""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, jaxpr_as_fun

# NumPy constants up to this size stay in the code, where their zeros and ones fold away.
_LARGEST_INLINE_CONSTANT = 4_096
_RULES = {"jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees"}


class _Code:
    def __init__(self, jaxpr: Jaxpr, inline: Sequence[Any], outputs: Any, fingerprint: Any):
        self.jaxpr, self.inline, self.outputs = jaxpr, inline, outputs
        self._fingerprint = fingerprint, jax.tree.structure(outputs)
        self._hash = hash(self._fingerprint)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Code) and self._fingerprint == other._fingerprint


class Staged(eqx.Module):
    """A traced function. It accepts only the shapes and types that it was traced for."""

    closure: list[jax.Array]
    code: _Code = eqx.field(static=True)

    @property
    def outputs(self) -> Any:
        return self.code.outputs

    def __call__(self, *arguments: Any) -> Any:
        closure = iter(self.closure)
        constants = [next(closure) if c is None else c for c in self.code.inline]
        evaluate = jaxpr_as_fun(ClosedJaxpr(self.code.jaxpr, constants))
        return jax.tree.unflatten(
            jax.tree.structure(self.outputs), evaluate(*jax.tree.leaves(arguments))
        )


def stage(function: Callable[..., Any], *arguments: Any) -> Staged:
    # JAX caches traces by function. A new one sees today's values of global variables.
    traced, outputs = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*arguments)
    inline = [c if _is_inline(c) else None for c in traced.consts]
    closure = [_on_device(c) for c in traced.consts if not _is_inline(c)]
    rules: list[str] = []
    fingerprint = [_describe_body(traced.jaxpr, rules), _describe(inline, rules)]
    if rules:  # Custom derivative rules are opaque, so compare what they produce.
        derivative = jax.make_jaxpr(_pullback(traced))(*jax.tree.leaves(arguments))
        own = {id(c) for c in traced.consts}
        further = [c for c in derivative.consts if id(c) not in own]
        fingerprint += [_describe_body(derivative.jaxpr, []), _describe(further, [])]
    body = ClosedJaxpr(traced.jaxpr, [None] * len(inline)).jaxpr
    return Staged(closure, _Code(body, inline, outputs, tuple(fingerprint)))


def _is_inline(constant: Any) -> bool:
    return not isinstance(constant, jax.Array) and np.size(constant) <= _LARGEST_INLINE_CONSTANT


def _on_device(constant: Any) -> jax.Array:
    with jax.ensure_compile_time_eval():
        return constant if isinstance(constant, jax.Array) else jnp.asarray(constant)


def _pullback(traced: ClosedJaxpr) -> Callable[..., Any]:
    def pullback(*arguments: Any) -> Any:
        outputs, pull = eqx.filter_vjp(
            lambda a: eqx.filter(jaxpr_as_fun(traced)(*a), eqx.is_inexact_array), arguments
        )
        return pull(outputs)

    return pullback


def _describe_body(jaxpr: Jaxpr, rules: list[str]) -> tuple[Any, ...]:
    numbers: dict[Any, int] = {}

    def name(atom: Any) -> Any:
        if isinstance(atom, Literal):
            return _describe(np.asarray(atom.val), rules), str(atom.aval)
        return numbers.setdefault(atom, len(numbers)), str(atom.aval)

    lines: list[Any] = [tuple(map(name, [*jaxpr.constvars, *jaxpr.invars]))]
    for equation in jaxpr.eqns:
        rules += _RULES & equation.params.keys()
        params = [item for item in equation.params.items() if item[0] not in _RULES]
        atoms = tuple(map(name, [*equation.invars, *equation.outvars]))
        lines.append((equation.primitive, atoms, _describe(params, rules)))
    return *lines, tuple(map(name, jaxpr.outvars))


def _describe(value: Any, rules: list[str]) -> Any:
    """A hashable stand-in. What it cannot see through compares by identity."""
    if isinstance(value, ClosedJaxpr):
        return _describe_body(value.jaxpr, rules), _describe(value.consts, rules)
    if isinstance(value, Jaxpr):
        return _describe_body(value, rules)
    if isinstance(value, tuple | list):
        return tuple(_describe(item, rules) for item in value)
    try:
        if hasattr(value, "__array__") and not isinstance(value, type):
            array = np.asarray(value)
            return array.dtype.str, array.shape, array.tobytes()
        hash(value)
    except TypeError:
        return object()
    return value
