"""Where the time of one Newton step goes: `python -m benchmarks.parts`.

Each part is compiled alone, through internal interfaces, so the parts need not add up to a step.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.scipy.linalg import lu_factor

import jaxnewton as jn
from jaxnewton.linalg import LinearSolver, Operator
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
def linear_algebra(system: System, entries: Any, rhs: Array) -> Array:
    factors = system.plan.factor(Operator(entries, None, None))  # type: ignore[arg-type]
    return factors.release(factors.solve(factors.solve(rhs)))


@jax.jit
def trial(system: System, x: list[Array], args: list[Array], step: Array) -> Array:
    return system.residual(x, system.retract(x, step), args)


def shares(
    name: str,
    problem: jn.Problem,
    start: Any,
    args: Any = None,
    solver: LinearSolver | None = None,
) -> list[str]:
    start = jax.device_put(start)
    system, x, numbers = prepare(problem, start, args, solver).inputs
    assemble = jax.jit(System.assemble)
    rhs, entries, _ = assemble(system, x, numbers)
    whole, *parts = fastest(
        [
            lambda: jn.solve(problem, start, args, linear_solver=solver),
            lambda: assemble(system, x, numbers),
            lambda: linear_algebra(system, entries, rhs),
            lambda: trial(system, x, numbers, rhs),
        ]
    )
    step = whole / int(jn.solve(problem, start, args, linear_solver=solver).steps)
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
    print(table(["case", "a step", "assembly", "factor and two solves", "trial residual"], rows))
    print(f"\n{large_sphere(3000)}")


if __name__ == "__main__":
    main()
