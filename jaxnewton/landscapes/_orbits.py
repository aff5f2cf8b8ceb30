"""The point of an orbit that is nearest to another, reached by the flow of the generators."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._types import Flag, Numeric, PyTree, Scalar
from ..drivers import Module, loop, piece, scan
from ..kernels import Style
from ..system import Generators, Points, Symmetric, System
from ._ways import Ways

_TURN = 0.1  # of the velocity in one step of the flow, in radians
_MOST_STEPS, _STEPS_OF_A_LEAP = 200, 32
_RESTARTS = 12


class Orbits(Module):
    ways: Ways
    generators: Generators

    @classmethod
    def of(cls, system: System, ways: Ways) -> "Orbits | None":
        plain = dataclasses.replace(ways.domain, style=Style.DIFFERENTIABLE)
        ways = dataclasses.replace(ways, domain=plain)
        return cls(ways, system.generators) if isinstance(system, Symmetric) else None

    def nearer(self, y: Points, x: Points, weights: Numeric, error: float) -> Points:
        """Down the distance to x, with these weights of the fields' squares."""
        return self._approach(y, x, weights, error, np.zeros(self.generators.count)).y

    def nearest(self, y: Points, x: Points) -> Points:
        """The best of several descents. It may still not be the nearest of all."""
        domain, random = self.ways.domain, np.random.default_rng(0)
        sizes = np.maximum(domain.magnitudes(x), domain.magnitudes(y))
        eps = np.finfo(domain.dtype).eps
        weights = np.where(sizes > eps**0.75 * sizes.max(), sizes, np.inf) ** -2.0
        leap, best = np.zeros(self.generators.count), None
        for _ in range(1 + _RESTARTS):
            found = self._approach(y, x, weights, eps**0.5, leap)
            if best is None or found.square < 0.99 * best.square:
                best = found
            if best.square < eps**0.6:
                break
            leap = random.uniform(-1, 1, len(leap))
        return best.y  # type: ignore[union-attr]

    def _approach(self, y: Points, x: Points, *numbers: Numeric) -> "_Alignment":
        arrays: list[Numeric] = [np.asarray(own, y[0].dtype) for own in numbers]
        return _approach(self, y, x, *arrays)

    def flow(self, y: Points, speeds: Array) -> Points:
        """Follow the generators by Runge–Kutta, for unit time or until the velocity turns."""

        def velocity(y: Points) -> Points:
            return [jnp.tensordot(speeds, own, 1) for own in self.generators.vectors(y)]

        def ahead(time: Array, rate: Points) -> Points:
            return [a + time * b for a, b in zip(y, rate, strict=True)]

        def stage(state: tuple[Points, Points], row: Array) -> PyTree:
            rate = velocity(ahead(row[0] * time, state[0]))
            return (rate, [a + row[1] * b for a, b in zip(state[1], rate, strict=True)]), None

        first = velocity(y)
        pairs = zip(first, jax.jvp(velocity, (y,), (first,))[1], strict=True)
        turn = jnp.nanmax(jnp.array([0] + [abs(b).max() / abs(a).max() for a, b in pairs]))
        time = jnp.minimum(1, _TURN / turn)
        rule = np.array([[1 / 2, 1 / 3], [1 / 2, 1 / 3], [1, 1 / 6]], speeds.dtype)
        mean = scan(stage, (first, [own / 6 for own in first]), rule)[0][1]
        return self.ways.domain.retract(ahead(time, mean), self.ways.domain.zero())


class _Alignment(NamedTuple):
    y: Points
    square: Scalar  # of the distance from x
    share: Scalar  # of Gauss and Newton's step
    count: Scalar
    goes_on: Flag


@piece
def _approach(
    orbits: Orbits, y: Points, x: Points, weights: Array, error: Array, leap: Array
) -> _Alignment:
    """Move y along its orbit towards x, after a first flow with the speeds `leap`, if any."""
    eps, zero = np.finfo(weights.dtype).eps, jnp.zeros((), weights.dtype)

    def square(y: Points) -> Array:
        return weights @ orbits.ways.squares(y, x)

    def step(state: _Alignment) -> _Alignment:
        vectors = orbits.generators.vectors(state.y)
        slopes = jax.vmap(lambda v: jax.jvp(square, (state.y,), (v,))[1])(vectors)
        rows = [own.reshape(len(own), -1) for own in vectors]
        gram: Numeric = sum(
            w * own @ own.T / len(z) for w, own, z in zip(weights, rows, x, strict=True)
        )
        sizes = jnp.sqrt(jnp.diagonal(gram))
        scaling = jnp.where(sizes > 0, 1 / sizes, 0)
        gram = gram * jnp.outer(scaling, scaling) + eps**0.6 * jnp.eye(len(gram), dtype=gram.dtype)
        speeds = -scaling * jnp.linalg.solve(gram, scaling * slopes / 2)
        leaps = state.count < 0
        new = orbits.flow(state.y, jnp.where(leaps, scaling * leap / 4, state.share * speeds))
        keeps = leaps | ((after := square(new)) < state.square)
        promise = -state.share * speeds @ slopes
        return _Alignment(
            jax.tree.map(lambda a, b: jnp.where(keeps, a, b), new, state.y),
            jnp.where(keeps, after, state.square),
            jnp.where(keeps, jnp.minimum(2 * state.share, 1), state.share / 4),
            state.count + 1,
            (leaps | (promise > error**2 * state.square + eps**1.5)) & (state.count < _MOST_STEPS),
        )

    count = -(_STEPS_OF_A_LEAP * abs(leap).max()).astype(np.int32)
    return loop(
        lambda state: state.goes_on, step, _Alignment(y, square(y), zero + 1, count, np.True_)
    )
