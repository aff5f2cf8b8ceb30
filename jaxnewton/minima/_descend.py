"""First-order descent along the manifold, to bring a poor start near a minimum."""

import functools

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from .._types import Args, PyTree, State, Tangent
from ..drivers import Static, compiled
from ..system import NO_FACTORS, Assembly, Domain, Points, Problem, energy_at, prepare


def descend(
    problem: Problem,
    x0: State,
    optimizer: optax.GradientTransformation,
    args: Args = None,
    *,
    steps: int = 500,
) -> State:
    """Run a first-order optimiser along the manifold, with no matrix at all.

    The optimiser sees the tangent part of the gradient, and the tangent part of its update is
    retracted. What is fixed stays so.

    Args:
        problem: a problem with an energy, and without constraints.
        x0: the start.
        optimizer: any optax optimiser.
        args: any pytree, passed on to the energy.
        steps: the number of steps.

    Returns:
        The point of least energy that it has met.

    Examples:
        >>> import optax
        >>> wells = jn.Problem.from_energy(lambda x, args: (x**2 - 1) ** 2, jn.Euclidean())
        >>> print(f"{jn.descend(wells, 0.1, optax.sgd(0.05)):.3f}")
        1.000
    """
    if not isinstance(optimizer, optax.GradientTransformation):
        raise TypeError("descend(problem, x0, optimizer, args) takes an optax optimiser third.")
    if not isinstance(steps, int) or steps < 0:
        raise ValueError(f"steps must be an integer of at least 0, but is {steps!r}.")
    prepared = prepare(problem, x0, args, NO_FACTORS)
    assembly = prepared.energy(problem, "descend")
    system, x, numbers = prepared.inputs
    best, lowest, (field, node) = _compiled(
        Static(optimizer), system.plain().domain, assembly, x, numbers, steps
    )
    if not isinstance(lowest, jax.core.Tracer):
        if field >= 0:
            stray = system.domain.fields[field]
            raise ValueError(
                f"In the start, node {node} of {stray.name} is not on {stray.description}."
            )
        if not jnp.isfinite(lowest):
            raise ValueError("The energy is not finite at the start, or has no lower bound.")
    return system.domain.state(best)


@compiled
def _compiled(
    given: Static, domain: Domain, assembly: Assembly, x0: Points, args: list[Array], steps: int
) -> tuple[Points, Array, Array]:
    optimizer = optax.with_extra_args_support(given.value)
    domain, assembly, x0, args = lax.stop_gradient((domain, assembly, x0, args))

    def moved(x: Points, change: Tangent) -> Points:
        return domain.retract(x, domain.coordinates(x, domain.points(jax.tree.leaves(change))))

    def step(_: Array, carry: PyTree) -> PyTree:
        x, state, best, lowest = carry
        params = domain.state(x)

        def objective(trial: State) -> Array:
            change = jax.tree.map(jnp.subtract, trial, params)
            return energy_at(domain, assembly, moved(x, change), args)

        value, gradient = jax.value_and_grad(objective)(params)
        gradient = jax.tree.map(jnp.conj, gradient)  # JAX's own points uphill only if it is real
        with jax.numpy_dtype_promotion("standard"):  # optax mixes its counters with floats
            change, state = optimizer.update(
                gradient, state, params, value=value, grad=gradient, value_fn=objective
            )
        best, lowest = jax.tree.map(
            functools.partial(jnp.where, value < lowest), (x, value), (best, lowest)
        )
        return moved(x, change), state, best, lowest

    start = x0, optimizer.init(domain.state(x0)), x0, jnp.full((), jnp.inf, domain.dtype)
    # One round more than steps, because a round judges the point that it starts from.
    *_, best, lowest = lax.fori_loop(0, steps + 1, step, start)
    return best, lowest, domain.first_stray(x0)
