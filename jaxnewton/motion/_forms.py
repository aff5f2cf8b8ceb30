"""A mass or a drag as problems of its own, which find the rates of x in their args.

So they share all that assembles a residual: kernels, colouring, transports and fixed nodes.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import PyTreeDef

from .._types import Args, PyTree, Scalar, State, Tangent
from ..geometry import Bundle, Manifold, join_complex
from ..kernels import as_index
from ..system import (
    Domain,
    Known,
    Nonlocal,
    Points,
    Problem,
    QuadratureTerm,
    Rows,
    Term,
    called,
    distribute,
    scalar,
)
from ._motion import FormLike, is_terms

# Of a form f(x, v, e): what a problem makes of it at x with the velocity v and the acceleration a.
Law = Callable[[Callable[..., Array], State, Tangent, Tangent, Tangent], Array]


class Rates(NamedTuple):
    """The args of a form's problem."""

    args: Args
    velocity: Points
    acceleration: Points


def drag_force(f: Callable[..., Array], x: State, v: Tangent, a: Tangent, e: Tangent) -> Array:
    return f(x, v, e)


def inertial_force(f: Callable[..., Array], x: State, v: Tangent, a: Tangent, e: Tangent) -> Array:
    """Lagrange's d/dt ∂T/∂v − ∂T/∂x of T = ½ f(x, v, v), along e."""
    momentum = jax.jvp(lambda x, v: f(x, v, e), (x, v), (v, a))[1]
    return momentum - jax.jvp(lambda x: f(x, v, v), (x,), (e,))[1] / 2


def slope(f: Callable[..., Array], x: State, v: Tangent, a: Tangent, e: Tangent) -> Array:
    """Zero, but with ∂f/∂v as its Newton matrix."""
    held = lax.stop_gradient(x)
    return jax.jvp(lambda v: f(held, v, e), (v,), (jax.tree.map(jnp.subtract, x, held),))[1]


def as_problem(
    form: FormLike, name: str, law: Law, problem: Problem, domain: Domain, coupling: int | None
) -> Problem:
    """`coupling` is for a form that is one function of all nodes."""
    tree = domain.tree
    shapes = tuple(field.node_shape for field in domain.fields[: tree.num_leaves])
    is_complex = tuple(field.is_complex for field in domain.fields[: tree.num_leaves])
    residual: Callable[..., Scalar] | list[Term | Nonlocal]
    if callable(form):
        residual = _Whole(form, name, law, tree, is_complex)
    else:
        terms = form if is_terms(form) else _weighted(form, name, problem, domain)
        elements = [_Element(term.function, name, law, tree, is_complex) for term in terms]
        residual, coupling = (
            [_TermWithRates(*own, shapes) for own in zip(terms, elements, strict=True)],
            None,
        )
    bundles = [own and _FormBundle(own) for own in distribute(tree, problem.bundle, "bundle")]
    options = {"bundle": tree.unflatten(bundles), "fixed": problem.fixed, "coupling": coupling}
    return Problem(residual, problem.manifold, problem.transport, **options)


def _evaluated(
    function: Callable[..., Scalar], name: str, x: State, v: Tangent, e: Tangent, **rest: PyTree
) -> Array:
    return 1.0 * scalar(called(function, name, x=x, v=v, e=e, **rest), name)


class _Whole(eqx.Module):
    function: Callable[..., Scalar]
    name: str = eqx.field(static=True)
    law: Law = eqx.field(static=True)
    tree: PyTreeDef = eqx.field(static=True)
    is_complex: tuple[bool, ...] = eqx.field(static=True)

    def joined(self, leaves: Sequence[Array | None]) -> State:
        return join_complex(*map(self.tree.unflatten, (self.is_complex, leaves)))

    def __call__(self, x: State, e: Tangent, rates: Rates) -> Array:
        def like_x(points: Points) -> Tangent:
            return jax.tree.map(lambda a, y: a.reshape(y.shape), self.joined(points), x)

        f = functools.partial(_evaluated, self.function, self.name, args=rates.args)
        return self.law(f, x, like_x(rates.velocity), like_x(rates.acceleration), e)


class _Element(_Whole):
    def __call__(self, x: State, e: Tangent, row: Rows, rates: Rates) -> Array:  # type: ignore[override]
        own, read, *local = (row.element[key] for key in ("own", "read", *Rates._fields[1:]))
        data = own if read is None else own | read
        f = functools.partial(_evaluated, self.function, self.name, data_row=data, args=rates.args)
        v, a = (self.joined([c and jnp.stack(c) for c in fields]) for fields in local)
        return self.law(f, x, v, a, e)


class _TermWithRates(QuadratureTerm):
    """A term that reads the rates at its nodes."""

    inner: Term
    tree: PyTreeDef = eqx.field(static=True)

    def __init__(
        self, inner: Term, function: _Element, shapes: tuple[tuple[int, ...], ...]
    ) -> None:
        Term.__init__(self, function, inner.nodes, Rows({"own": inner.data}, {}))
        self.inner, self.tree, self.at_point, self.rule = inner, function.tree, None, Known(None)
        self.node_shapes = getattr(inner, "node_shapes", shapes)

    def read(self, rates: Rates) -> Rows:
        tables = distribute(self.tree, self.nodes, "A Term's nodes")
        with jax.ensure_compile_time_eval():
            columns = [
                None if own is None else list(map(as_index, own.reshape(len(own), -1).T))
                for own in tables
            ]

        def gathered(points: Points) -> list[PyTree]:
            return [
                own and [c.take(y) for c in own] for own, y in zip(columns, points, strict=True)
            ]

        read = self.inner.read(rates.args) if isinstance(self.inner, QuadratureTerm) else None
        local = dict(zip(Rates._fields[1:], map(gathered, rates[1:]), strict=True))
        return Rows({"read": read, **local}, {})


class _Weighted(eqx.Module):
    manifold: Manifold

    def __call__(self, x: State, v: Tangent, e: Tangent, weight: Array, args: Args) -> Array:
        (y,), (v,), (e,) = (jax.tree.leaves(own)[0] for own in (x, v, e))
        return self.manifold.inner(y, weight.astype(v.real.dtype).astype(v.dtype) * v, e)


def _weighted(weights: PyTree, name: str, problem: Problem, domain: Domain) -> Sequence[Term]:
    tree, terms = domain.tree, []
    manifolds = tree.flatten_up_to(problem.manifold)
    for i, given in enumerate(distribute(tree, weights, f"The {name}")):
        if given is None or (given is weights and problem._dual[i]):
            continue
        field, library = domain.fields[i], jnp if isinstance(given, jax.core.Tracer) else np
        own, shapes = library.asarray(given), [field.node_shape + manifolds[i].shape]
        if own.shape in ((), field.node_shape):
            rows = library.broadcast_to(own, field.node_shape).reshape(field.count)
        elif own.shape in shapes:
            rows = own.reshape(field.count, *manifolds[i].shape)
        else:
            raise ValueError(
                f"The {name} of {field.name} has shape {own.shape}. It must be a number, or have "
                f"the shape {field.node_shape} of the nodes or {shapes[0]} of their entries. State "
                "a matrix as a function: lambda x, v, e, args: e @ matrix @ v."
            )
        nodes = [np.arange(field.count) if j == i else None for j in range(tree.num_leaves)]
        terms.append(Term(_Weighted(manifolds[i]), tree.unflatten(nodes), rows))
    if not terms:
        raise ValueError(f"The {name} names no part of the state.")
    return terms


class _FormBundle(Bundle):
    """The problem's bundle, for a form whose args are `Rates`."""

    inner: Bundle

    def base_point(self, x: Array, rates: Rates) -> Array:
        return self.inner.base_point(x, rates.args)

    def basis(self, y: Array, rates: Rates) -> Array:
        return self.inner.basis(y, rates.args)

    def transport(self, y: Array, y_new: Array, e: Array, rates: Rates) -> Array:
        return self.inner.transport(y, y_new, e, rates.args)
