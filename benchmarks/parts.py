"""Where the time of one Newton step goes: `python -m benchmarks.parts`.

Each part is compiled alone, through internal interfaces, so the parts need not add up to a step.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import lu_factor

import jaxnewton as jn
from jaxnewton.system import System, prepare
from problems import harmonic_map

from .measure import timed
from .report import duration, table


def fastest(functions: Sequence[Callable[..., Any]], seconds: float = 8) -> np.ndarray:
    """The least time of each function, as they take turns."""

    def finish(function: Callable[..., Any]) -> None:
        jax.block_until_ready(function())

    def once() -> list[float]:
        return [timed(functools.partial(finish, f))[0] for f in functions]

    once()
    rounds = [once()]
    while np.sum(rounds) < seconds or len(rounds) < 3:
        rounds.append(once())
    return np.min(rounds, axis=0)


@jax.jit
def linear_algebra(system: System, x: list[Array], args: list[Array], assembled: Any) -> Array:
    """The factors, the direction and a simplified direction, as exact as a first step's."""
    rhs, entries, _ = assembled
    factors = system.plan.factor(system.operator(x, args, entries))
    direction = -factors.within(rhs, 1e-4)
    return factors.release(jnp.stack([direction, factors.estimate(rhs * direction)]))


@jax.jit
def trial(system: System, x: list[Array], args: list[Array], step: Array) -> Array:
    return system.residual(x, system.domain.retract(x, step), args)


def shares(name: str, problem: jn.Problem, start: Any) -> list[str]:
    start = jax.device_put(start)
    system, x, args = prepare(problem, start, None, None).inputs
    assemble = jax.jit(System.assemble)
    assembled = assemble(system, x, args)
    whole, *parts = fastest(
        [
            lambda: jn.solve(problem, start),
            lambda: assemble(system, x, args),
            lambda: linear_algebra(system, x, args, assembled),
            lambda: trial(system, x, args, assembled[0]),
        ]
    )
    step = whole / int(jn.solve(problem, start).steps)
    return [name, duration(step), *(f"{part / step:.0%}" for part in parts)]


def large_sphere(n: int) -> str:
    """A step on Sphere(n), a step in flat space, and the LU alone, all with one dense matrix."""
    matrix = jax.device_put(np.diag(np.arange(1.0, n + 1)) + 1 / n)
    start = np.eye(n)[0]
    problems = [jn.Problem(lambda x, e, A: e @ (A @ x), m) for m in (jn.Sphere(n), jn.Euclidean(n))]
    steps = [lambda p=p: jn.solve(p, start, matrix, max_steps=1, throw=False) for p in problems]
    sphere, flat, lu = map(duration, fastest([*steps, lambda: lu_factor(matrix)]))
    return f"One step on Sphere({n}): {sphere}. On Euclidean({n}): {flat}. The LU alone: {lu}."


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    problem, space = harmonic_map.build(256)
    rows = [shares("square 256", problem, space.interpolate(harmonic_map.dented))]
    print(table(["case", "mean step", "assembly", "factor and two solves", "trial residual"], rows))
    print(f"\n{large_sphere(3000)}")


if __name__ == "__main__":
    main()
