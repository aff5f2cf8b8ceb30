"""From a residual as it was stated to its assembly."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import PyTreeDef

from .._types import Args, Numeric, PyTree, State, Tangent
from ..geometry import join_complex
from ..kernels import in_real_arithmetic
from ..linalg import Stencil
from ._field import StateField
from ._functions import called
from ._inputs import Arguments
from ._problem import Residual
from ._term import Nonlocal, Term
from .assembly import Applied, Assembly, Part, Sum, as_dense, make_plain, make_terms, with_slides

# Up to so many unknowns, it is quicker to store a part that couples all nodes than to iterate.
MOST_STORED = 256


class Context(NamedTuple):
    """What the user's functions are traced for."""

    tree: PyTreeDef
    fields: Sequence[StateField]
    dtype: np.dtype
    args: list[Numeric]
    arguments: Arguments

    @property
    def size(self) -> int:
        return sum(field.count * field.dim for field in self.fields)

    def on_pairs(self, function: Callable[..., Numeric], states: int = 1) -> Callable[..., Numeric]:
        """Wrap a function whose first arguments are like the state, to take real pairs."""
        if not any(flags := [field.is_complex for field in self.fields]):
            return function

        def paired(*arguments: PyTree) -> Numeric:
            joined = [join_complex(self.tree.unflatten(flags), own) for own in arguments[:states]]
            return function(*joined, *arguments[states:])

        return in_real_arithmetic(paired)


class Assembled(NamedTuple):
    assembly: Assembly
    stencils: list[Stencil]
    is_dense: bool

    def part(self, fields: Sequence[int]) -> Part:
        return Part(self.assembly, tuple(fields), len(self.stencils))

    def densely(self, fields: Sequence[StateField]) -> "Assembled":
        return _sliding(*as_dense(self.assembly, fields), fields, is_dense=True)


def assemble(residual: Residual, coupling: np.ndarray | None, context: Context) -> Assembled:
    fields = context.fields
    if any(field.is_complex for field in fields):
        residual = _on_pairs(residual, context)
    if not isinstance(residual, tuple):
        return _sliding(*make_plain(residual, coupling, *context), fields, coupling is None)
    terms = [own for own in residual if isinstance(own, Term)]
    functions = [own.function for own in residual if isinstance(own, Nonlocal)]
    local = _sliding(*make_terms(terms or _nothing(context), *context), fields)
    if not functions:
        return local
    everywhere = tuple(range(len(fields)))
    applied = [Applied.of(make_plain(own, None, *context)[0], fields) for own in functions]
    parts = [local.part(everywhere), *(Part(own, everywhere, 0) for own in applied)]
    whole = local._replace(assembly=Sum(parts))
    return whole.densely(fields) if context.size <= MOST_STORED else whole


def _on_pairs(residual: Residual, context: Context) -> Residual:
    def wrap(function: Callable[..., Numeric]) -> Callable[..., Numeric]:
        def named(x: State, e: Tangent, *rest: PyTree) -> Numeric:
            more = dict(zip(["data_row", "args"][-len(rest) :], rest, strict=True))
            return called(function, "residual", x=x, e=e, **more)

        return context.on_pairs(named, states=2)

    if isinstance(residual, tuple):
        return tuple(term._wrapped(wrap) for term in residual)
    return wrap(residual)


def _sliding(
    assembly: Assembly,
    stencils: list[Stencil],
    fields: Sequence[StateField],
    is_dense: bool = False,
) -> Assembled:
    return Assembled(with_slides(assembly, stencils, fields), stencils, is_dense)


def _nothing(context: Context) -> list[Term]:
    """A local part for a residual that has none."""

    def zero(x: State, e: Tangent, row: None, args: Args) -> Numeric:
        return 0 * sum(map(jnp.sum, jax.tree.leaves(e)))

    tables = [
        [np.arange(field.count) if field is own else None for field in context.fields]
        for own in context.fields
    ]
    return [Term(zero, context.tree.unflatten(own)) for own in tables]
