"""Which retraction and transport suit each manifold: `python -m benchmarks.defaults`.

Each pair solves a few natural problems with random data, by Algorithm 2 alone. A cell holds how
many were solved, and the median of their steps.
"""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import jaxnewton as jn

from .report import table

DRAWS = 40
Function = Callable[..., Array]


class Study(NamedTuple):
    manifold: jn.Manifold
    retractions: dict[str, Function]
    transports: dict[str, Function]
    gradients: dict[str, Function]  # of (x, data), in the surrounding space
    draw: Callable[[Array], tuple[Array, Array]]  # a start and the data


def _spd() -> Study:
    M, inv, logdet = jn.SPD(3), jnp.linalg.inv, lambda X: jnp.linalg.slogdet(X)[1]

    def stein(X: Array, C: Array) -> Array:
        return jnp.sum(logdet((X + C) / 2) - logdet(X) / 2)

    return Study(
        M,
        {
            "second order": M.retract,
            "exponential": lambda y, v: M.project(y @ jax.scipy.linalg.expm(inv(y) @ v)),
        },
        {"identity": M.transport, "parallel": M.parallel_transport},
        {
            "X² = C": lambda X, C: X @ X - C[0],
            "Riccati": lambda X, C: X @ C[0] @ X + C[1] @ X + X @ C[1] - C[2],
            "geometric mean": lambda X, C: X @ inv(C[0]) @ X - C[1],
            "precision": lambda X, C: C[0] - inv(X),
            "covariance": lambda X, C: inv(X) - inv(X) @ C[0] @ inv(X),
            "Stein mean": jax.grad(stein),
        },
        lambda key: (jnp.eye(3), 3 * M.random_point(key, 3)),
    )


def _near(M: jn.Manifold, spread: float) -> Callable[[Array], tuple[Array, Array]]:
    """A start, and three points about `spread` from it."""

    def draw(key: Array) -> tuple[Array, Array]:
        first, second = jax.random.split(key)
        y, steps = M.random_point(first), jax.random.normal(second, (3, M.dim)) / M.dim**0.5
        return y, jax.vmap(lambda c: M.retract(y, M.tangent(y, spread * c)))(steps)

    return draw


def _embedded(M: jn.Manifold, retractions: dict[str, Function], transports: Any) -> Study:
    def dominant(x: Array, P: Array) -> Array:
        frames, weights = P.reshape(3, len(x), -1), 1 + jnp.arange(x.size // len(x))
        overlaps = jnp.einsum("kij,ij->kj", frames, x.reshape(len(x), -1))
        return -jnp.sum(weights[None] * overlaps**2)

    gradients = {
        "nearest point": lambda x, P: -P.sum(axis=0),
        "robust mean": jax.grad(
            lambda x, P: jnp.sqrt(1 + ((x - P) ** 2).reshape(3, -1).sum(1)).sum()
        ),
        "quadratic form": jax.grad(dominant),
    }
    transports = {"projection": lambda y, y_new, e: M.project_tangent(y_new, e)} | transports
    return Study(M, retractions, transports, gradients, _near(M, 1.0))


def _hyperbolic() -> Study:
    M = jn.Hyperbolic(3)

    def coshes(x: Array, P: Array) -> Array:
        return -jax.vmap(M.inner, (None, None, 0))(x, x, P)

    return Study(
        M,
        {"exponential": M.retract, "normalisation": lambda y, v: M.project(y + v)},
        {"parallel": M.transport, "projection": lambda y, y_new, e: M.project_tangent(y_new, e)},
        {
            "centroid": jax.grad(lambda x, P: coshes(x, P).sum()),
            "robust mean": jax.grad(lambda x, P: jnp.log(coshes(x, P)).sum()),
            "Fréchet mean": jax.grad(lambda x, P: jnp.sum(jnp.arccosh(coshes(x, P)) ** 2)),
        },
        _near(M, 2.0),
    )


def studies() -> list[Study]:
    sphere, rotations, frames = jn.Sphere(4), jn.Rotations(3), jn.Stiefel(5, 2)
    return [
        _spd(),
        _embedded(
            sphere,
            {"normalisation": sphere.retract, "exponential": sphere.exp},
            {"parallel": sphere.parallel_transport},
        ),
        _embedded(
            rotations,
            {"exponential": rotations.retract, "QR": jn.Stiefel(3, 3).retract},
            {"body frame": lambda y, y_new, e: y_new @ y.T @ e},
        ),
        _embedded(frames, {"QR": frames.retract, "polar": lambda y, v: frames.project(y + v)}, {}),
        _hyperbolic(),
    ]


def _rows(study: Study) -> list[list[str]]:
    def chosen(functions: dict[str, Function], index: Array) -> Function:
        return lambda *arguments: lax.switch(index, list(functions.values()), *arguments)

    @jax.jit  # the choices are traced, so that one program serves them all
    def solve_all(retraction: Array, transport: Array, gradient: Array) -> Any:
        class Varied(type(study.manifold)):  # type: ignore[misc]
            def __init__(self) -> None:
                self.__dict__.update(vars(study.manifold))

            def retract(self, y: Array, v: Array) -> Array:
                return chosen(study.retractions, retraction)(y, v)

        def residual(x: Array, e: Array, data: Array) -> Array:
            return jnp.vdot(chosen(study.gradients, gradient)(x, data), e)

        problem = jn.Problem(residual, Varied(), chosen(study.transports, transport))
        return lax.map(
            lambda key: jn.solve(problem, *study.draw(key), fallback=False, throw=False),
            jax.random.split(jax.random.key(0), DRAWS),
        )

    def cell(*indices: int) -> str:
        solutions = solve_all(*indices)
        steps = np.asarray(solutions.steps)[np.asarray(solutions.converged)]
        return f"{len(steps)} in {np.median(steps):g}" if len(steps) else "0"

    pairs = itertools.product(enumerate(study.retractions), enumerate(study.transports))
    return [
        [retraction, transport, *(cell(i, j, k) for k in range(len(study.gradients)))]
        for (i, retraction), (j, transport) in pairs
    ]


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    for study in studies():
        rows = table(["retraction", "transport", *study.gradients], _rows(study))
        print(f"{study.manifold}, {DRAWS} draws\n\n{rows}\n", flush=True)


if __name__ == "__main__":
    main()
