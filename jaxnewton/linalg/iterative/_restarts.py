"""Repeat a Krylov cycle until the true residual is small in every row, or give up."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...kernels import probe
from ...xla import uncounted_loop
from ._methods import LinearSystem, conjugate_gradients, gmres

# Takes the equation, a residual and the norm to reach. The result has `x` and `iterations`.
Method = Callable[[LinearSystem, Array, Array], Any]

# On a singular matrix x grows until round-off would excuse any residual. It never excuses more.
_MOST_EXCUSED = 0.01
_MOST_PASSES = 3


class Limits(NamedTuple):
    rtol: float | None
    restart: int
    max_restarts: int

    def tolerance(self, dtype: np.dtype) -> float:
        return self.rtol or (1e-10 if dtype == np.float64 else 1e-5)

    def method(self, definite: bool) -> Method:
        if definite:  # They keep no basis, and a restart would only lose ground.
            return functools.partial(conjugate_gradients, most=self.restart * self.max_restarts)
        return functools.partial(gmres, most=self.restart)


class Result(NamedTuple):
    x: Array  # NaN after a failure
    residual: Array
    terms: Array  # |A| |x|
    iterations: Array


def solve_checked(
    equation: LinearSystem,
    method: Method,
    rhs: Array,
    rtol: Array | float,
    most_cycles: Array | int,
) -> Result:
    """Solve to `rtol` in the norm, and then again for the rows that the norm does not see.

    A row whose terms are all tiny, as that of a tiny unknown, may be wholly unsolved in a residual
    of small norm. The next pass has only such rows on its right-hand side.
    """

    def unsolved(result: Result) -> Array:
        is_unsolved = abs(result.residual) > rtol**0.5 * (result.terms + abs(rhs))
        return jnp.where(is_unsolved & jnp.isfinite(result.x), result.residual, 0)

    def improve(state: tuple[Array, Result, Array]) -> tuple[Array, Result, Array]:
        passes, total, part = state
        own = _restarted(equation, method, part, rtol, most_cycles)
        total = Result(*map(jnp.add, total._replace(residual=total.residual - part), own))
        return passes + 1, total, unsolved(total)

    zero = jnp.zeros_like(rhs)
    return uncounted_loop(
        lambda state: (state[0] < _MOST_PASSES) & (state[2] != 0).any(),
        improve,
        (jnp.int32(0), Result(zero, rhs, zero, jnp.int32(0)), rhs),
    )[1]


def _restarted(
    equation: LinearSystem,
    method: Method,
    rhs: Array,
    rtol: Array | float,
    most_cycles: Array | int,
) -> Result:
    # At size one, squares neither overflow nor vanish.
    size = abs(equation.weights * rhs).max()
    size = jnp.where(size == 0, 1, size)
    rhs = rhs / size
    start, eps = equation.norm(rhs), jnp.finfo(rhs.dtype).eps

    def allowed(result: Result, slack: float = 1) -> Array:
        floor = eps * equation.norm(result.terms)
        relaxed = slack * jnp.maximum(rtol * start, floor)
        return jnp.minimum(relaxed, jnp.maximum(rtol, _MOST_EXCUSED) * start)

    def restart(state: tuple[Array, Result, Array]) -> tuple[Array, Result, Array]:
        cycles, before, _ = state
        cycle = method(equation, before.residual, 0.9 * allowed(before))
        x = before.x + cycle.x
        product, terms = equation.measure(x)
        after = Result(x, rhs - product, terms, before.iterations + cycle.iterations)
        left = equation.norm(after.residual)
        # Give up as soon as the cycles that remain would not do, at the rate of the last.
        rate = left / equation.norm(before.residual)
        in_reach = left * rate ** (most_cycles - cycles - 1).astype(rate.dtype) <= allowed(after)
        return cycles + 1, after, (left > allowed(after)) & in_reach

    zero = jnp.zeros_like(rhs)
    state = jnp.int32(0), Result(zero, rhs, zero, jnp.int32(0)), start > 0
    x, residual, terms, iterations = end = uncounted_loop(lambda s: s[2], restart, state)[1]
    # A product may hold more round-off than its terms show.
    solved = (equation.norm(residual) <= allowed(end, slack=100)) & jnp.isfinite(x).all()
    return Result(jnp.where(solved, size * x, jnp.nan), size * residual, size * terms, iterations)


def probe_curvature(equation: LinearSystem, free: Array, limits: Limits) -> tuple[Array, Array]:
    """Test for positive definiteness. Returns whether it was shown, and whether it was refuted.

    While the curvature is positive, conjugate gradients with a definite preconditioner reduce no
    part of the residual that belongs to a negative eigenvalue. A vector without structure has some
    of every part.
    """
    dtype = equation.weights.dtype
    rhs = free.astype(dtype) * probe(free.shape, dtype) / jnp.sqrt(equation.weights)
    # In these units the rows and the columns are scaled alike.
    equation = equation._replace(weights=jnp.sqrt(equation.weights))
    goal = limits._replace(rtol=None).tolerance(dtype) * equation.norm(rhs)
    end = limits.method(definite=True)(equation, rhs, goal)
    return equation.norm(end.residual) <= goal, ~(end.curvature > 0) | jnp.isnan(goal)
