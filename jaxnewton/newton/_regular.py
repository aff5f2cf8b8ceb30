"""A solve for a derivative, which is NaN unless the matrix is regular.

A singular matrix seldom has a pivot of zero. It has one that is made of the errors in x and in its
entries, and no size tells that from a pivot of a badly scaled problem or of a fine mesh. But it
differs wholly in a matrix B with other such errors. So the factors of A count as regular if
refinement with them converges for B: if the powers of I − A⁻¹B take any vector to zero.
That depends on no units, and not on the right-hand side.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._types import Flag, Scalar
from ..drivers import repeat
from ..kernels import probe
from ..linalg import Factors, LinearMap, Operator, Plan
from ..system import Points, System
from ._valley import Pinned

_LAST_PLACES = 32  # more than the error of a solution
_MOST_ROUNDS = 12  # so that each must gain a factor of three to five
_BY_CHANCE = 1e-6  # that a vector has too little of a null vector to show it


def nearby_matrix(
    system: System, x: Points, args: list[Array], error: Array | None, transpose: bool
) -> LinearMap:
    """B: the matrix at a point that has other last places than x, and lacks its `error`."""
    plain, domain = system.plain(), system.plain().domain
    shrinkage = _LAST_PLACES * np.finfo(domain.dtype).eps

    # Off the manifold, since along it what cancels within an entry may cancel again.
    near = x if error is None else domain.retract(x, -error)
    near = [own * (1 - shrinkage * abs(probe(own.shape, own.dtype))) for own in near]

    def product(c: Array) -> Array:
        return jax.jvp(lambda y: plain.residual(x, y, args), (near,), (domain.tangent(x, c),))[1]

    def times(vector: Array) -> Array:
        image = jax.vjp(product, vector)[1](vector)[0] if transpose else product(vector)
        return image + system.plan.springs * vector if isinstance(system.plan, Pinned) else image

    return times


class _Round(NamedTuple):
    vector: Array  # what is left of the test vector; and after the last round, the solution
    count: Scalar
    is_regular: Flag


def solved_if_regular(
    system: System, operator: Operator, nearby: LinearMap, rhs: Array, transpose: bool
) -> Array:
    """The test and the solve are rounds of one loop, so that a program has one place to solve."""
    domain, factors = system.domain, system.plan.factor(operator, transpose)
    factored = dataclasses.replace(system, plan=_Factored(factors.solve))
    # Constraints may be redundant, which leaves only their multipliers open.
    is_judged = ~getattr(domain, "is_multiplier", np.False_)

    def advance(state: _Round) -> tuple[_Round, Flag]:
        vector, count, is_last = state
        right = jnp.where(is_last, rhs, vector if transpose else nearby(vector))
        found = factored.solved(operator, right, transpose)
        left = domain.masked(vector - (nearby(found) if transpose else found))
        if operator.slice is not None:
            left = operator.slice.without_orbits(left, transpose)
        size = abs(jnp.where(is_judged, left, 0)).max(initial=0)
        is_regular = is_last | (size < _BY_CHANCE / len(rhs) ** 0.5)
        goes_on = ~is_last & (is_regular | (count < _MOST_ROUNDS) & (size < np.inf))
        return _Round(jnp.where(is_last, found, left), count + 1, is_regular), goes_on

    end = repeat(
        advance, _Round(domain.masked(probe(rhs.shape, rhs.dtype)), np.int32(1), np.False_)
    )
    return factors.release(jnp.where(end.is_regular, end.vector, np.nan))


class _Factored(Plan):
    """Gives the same factors again and again, and keeps them."""

    solve: Callable[[Array], Array] = eqx.field(static=True)

    def factor(self, operator: Operator, transpose: bool = False) -> Factors:
        return Factors(self.solve)

    def factor_definite(self, operator: Operator, shift: Array) -> tuple[Factors, Array]:
        raise NotImplementedError
