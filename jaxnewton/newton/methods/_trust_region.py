"""A Levenberg–Marquardt step on the transported residual, within a small subspace.

It minimises ‖W (G + A c)‖ over ‖c / s‖ ≤ radius. With s the size of each field, and W the
reciprocal size of each equation's terms, the units of neither matter. The subspace holds the
Newton direction and the steepest descent, as a dogleg does, and a few more vectors of their Krylov
spaces. So it needs only the factors that the step has anyway, and is exact on small problems.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...kernels import choose, repeat, when
from .._model import Model, Trial

_VECTORS, _BY_SOLVES = 14, 4
_MOST_TRIALS = 40


class Result(NamedTuple):
    trial: Trial  # its α is the length over that of δx, and its θ the residual's over the old one's
    accepted: Array
    radius: Array
    is_linear: Array  # whether the model was exact


def trust_region_step(model: Model, units: Array, radius: Array) -> Result:
    equation, system = model.equation, model.equation.system
    sizes, eps = system.masked(system.spread(units)), jnp.finfo(system.dtype).eps
    terms = equation.bound(sizes) + abs(equation.rhs)
    terms = jnp.where(terms > 0, terms, 1)
    residual = equation.rhs / terms
    basis, images = _subspace(model, residual, terms, sizes)

    u, sigma, vt = jnp.linalg.svd(images.T, full_matrices=False)
    along, before = residual @ u, residual @ residual
    # The steps for all shifts μ, from the longest to the shortest.
    shifts = np.geomspace(eps**2, 1 / eps, 256, dtype=system.dtype) * sigma[0] ** 2
    steps = -(sigma * along)[None] / (sigma[None] ** 2 + shifts[:, None])

    def try_step(state: tuple[Result, Array]) -> Any:
        radius, count = state[0].radius, state[1]
        y = steps[jnp.argmax((jnp.linalg.norm(steps, axis=1) <= radius).at[-1].set(True))]
        y *= jnp.minimum(1, radius / jnp.linalg.norm(y))
        length, step = jnp.linalg.norm(y), sizes * (y @ vt @ basis)
        x_new, left = equation.moved(step)
        after, promised = jnp.sum((left / terms) ** 2), -(sigma * y) @ (2 * along + sigma * y)
        quality = (before - after) / promised
        radius = jnp.where(quality > 0.75, jnp.maximum(radius, 2 * length), radius)
        radius = jnp.where(quality > 0.25, radius, length / 4)
        alpha = jnp.nan_to_num(model.norm(step) / model.step_norm)
        trial = Trial(x_new, alpha, jnp.sqrt(after / before), left, model.lengths)
        result = Result(trial, quality > 1e-4, radius, abs(quality - 1) < eps**0.5)
        return (result, count + 1), ~result.accepted & (promised > eps * before) & (
            count < _MOST_TRIALS
        )

    no = jnp.array(False)
    return repeat(try_step, (Result(model.no_trial(), no, radius, no), 0))[0]


def _subspace(model: Model, residual: Array, terms: Array, sizes: Array) -> tuple[Array, Array]:
    """Orthonormal rows, and their images under the scaled matrix M = W A s.

    First come the powers of M⁻¹ on the residual, then those of MᵀM on the gradient. What adds
    nothing, or is not finite, leaves a row of zeros.
    """

    def scaled(y: Array) -> Array:
        return model.equation.times(sizes * y) / terms

    def inverse(r: Array) -> Array:
        return model.factors.estimate(terms * r) / jnp.where(sizes > 0, sizes, 1)

    def add(k: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        basis, images, last = state
        last = jnp.where((k == 0) | (k == _BY_SOLVES), residual, last)
        gradient = jax.vjp(scaled, last)[1](last)[0]
        vector = _unit(when((k < _BY_SOLVES) & solvable, lambda: inverse(last), gradient))
        for _ in range(2):
            new = vector - (basis @ vector) @ basis
            vector = choose(jnp.linalg.norm(new) > 100 * eps, _unit(new), 0 * new)
        image = scaled(vector)
        last = jnp.where(k < _BY_SOLVES, vector, image)
        return basis.at[k].set(vector), images.at[k].set(image), last

    eps, solvable = jnp.finfo(sizes.dtype).eps, jnp.isfinite(model.lengths).all()
    blank = jnp.zeros((_VECTORS, len(sizes)), sizes.dtype)
    basis, images, _ = lax.fori_loop(0, _VECTORS, add, (blank, blank, residual))
    return basis, jnp.nan_to_num(images, posinf=0, neginf=0)


def _unit(vector: Array) -> Array:
    vector = vector / abs(vector).max()
    return jnp.nan_to_num(vector / jnp.linalg.norm(vector))
