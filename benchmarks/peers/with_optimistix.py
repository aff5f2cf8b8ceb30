"""Optimistix's dense Newton method, with the sphere as a constraint."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import optimistix as optx
from jax import Array

from . import STRENGTH, TOLERANCE, Answer, Run, geodesic_start, with_ends


def geodesic(n: int) -> Run:
    start, h = geodesic_start(n)

    def equations(unknowns: Array, _: None) -> Array:
        y, multiplier = unknowns[:, :3], unknowns[:, 3:]
        whole = jnp.concatenate([start[:1], y, start[-1:]])
        s = h * STRENGTH * y[:, 2] / (y[:, 0] ** 2 + y[:, 1] ** 2)
        force = jnp.stack([-s * y[:, 1], s * y[:, 0], 0 * s], axis=1)
        balance = (2 * y - whole[2:] - whole[:-2]) / h + force + multiplier * y
        return jnp.column_stack([balance, (jnp.sum(y * y, axis=1) - 1) / 2])

    guess = jnp.asarray(np.column_stack([start[1:-1], np.full(n, -h)]))
    solve = eqx.filter_jit(lambda z: optx.root_find(equations, optx.Newton(0.0, TOLERANCE), z))

    def run() -> Answer:
        solution = solve(guess)
        return with_ends(np.asarray(solution.value)[:, :3], start), int(solution.stats["num_steps"])

    return run
