"""The valley of solutions that one lies in: where it runs, and which parameters would tilt it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..drivers import choose, loop, scan
from ..kernels import probe
from ..linalg import Factors, LinearMap, Operator, Plan
from ..system import Domain, Matrix, Points, System, row_sizes

_FLAT, _SLOPES = 32, 4  # a curvature that is none: in eps, and in what is left of the gradient
_MOST_TRIES, _ROUNDS = 100, 3
_DRAWS = 2  # one direction might be at right angles to a cotangent by chance
_FARTHEST, _NEARER = 1 / 16, 8
_JITTER, _HOLDS = 16, 256  # eps
_SAMPLES, _SIGNIFICANT = 5, 256


class Pinned(Plan):
    """For a minimum. With these springs, its matrix is positive definite."""

    inner: Plan
    springs: Array

    @property
    def matrix_free(self) -> bool:  # type: ignore[override]
        return self.inner.matrix_free

    def factor(self, operator: Operator, transpose: bool = False) -> Factors:
        return self.factor_definite(operator, jnp.zeros_like(self.springs))[0]

    def factor_definite(self, operator: Operator, shift: Array) -> tuple[Factors, Array]:
        return self.inner.factor_definite(operator, shift + self.springs)


class Valley(NamedTuple):
    """Directions are sums of the null vectors with random weights, and about as long as x."""

    declared: Array
    found: Array  # NaN if the search failed
    springs: Array  # that hold what was found
    units: Array  # of each unknown
    rows: Array  # the size of the terms of each equation
    imbalance: Array  # the share of those that is left of the residual, or that round-off may be

    @classmethod
    def at(cls, system: System, x: Points, args: list[Array], rhs: Array, matrix: Matrix) -> Any:
        domain, eps = system.domain, np.finfo(rhs.dtype).eps
        sizes = domain.magnitudes(x)
        units, rows = (
            domain.spread(jnp.where(sizes > 0, sizes, 1)),
            row_sizes(system, x, args, matrix),
        )
        rows = jnp.where(rows > 0, rows, jnp.where(rows.max() > 0, rows.max(), 1))
        declared = none = jnp.zeros((_DRAWS, len(rhs)), rhs.dtype)
        if matrix.orbits is not None:
            declared = _as_long_as(
                units, probe((_DRAWS, len(matrix.orbits)), rhs.dtype) @ matrix.orbits
            )
        imbalance = _HOLDS * eps + _SLOPES * (abs(rhs) / rows).max()
        return cls(declared, none, domain.zero(), units, rows, imbalance)

    @property
    def directions(self) -> Array:
        return self.declared + self.found

    def searched(self, system: System, rhs: Array, matrix: Matrix, is_wanted: Array) -> "Valley":
        """At a minimum: pin the softest mode, for as long as that is flat."""
        domain, eps = system.domain, np.finfo(rhs.dtype).eps
        metric = jnp.where(getattr(domain, "is_dual", False), 0, self.rows / self.units)
        metric, own = domain.masked(metric), 0 if system.diagonal is None else system.diagonal

        def look(state: Any) -> Any:
            found, springs, shift, count, _ = state
            factors, is_definite = matrix.factor_definite(springs + shift * metric)  # type: ignore[misc]

            def iterate(vector: Array, _: Any) -> tuple[Array, None]:
                return _as_long_as(self.units, factors.estimate(metric * vector)), None

            start = self.units * probe(rhs.shape, rhs.dtype, count)
            mode = factors.release(scan(iterate, start, np.arange(_ROUNDS))[0])
            shares = metric * mode**2
            level = shares @ (_FLAT * eps + _SLOPES * abs(rhs) / self.rows)
            curvature = mode @ (matrix.times(mode) + (springs + own) * mode)
            has_failed = ~(is_definite & jnp.isfinite(curvature))
            is_flat = ~has_failed & (curvature < level)
            pin = jnp.arange(len(rhs)) == shares.argmax()
            found += jnp.where(is_flat, jnp.outer(probe((_DRAWS,), rhs.dtype, count), mode), 0)
            springs += jnp.where(is_flat & pin, 2 * metric, 0)
            return (
                found,
                springs,
                choose(has_failed, 16 * shift, shift),
                count + 1,
                has_failed | is_flat,
            )

        found, springs, *_, is_open = loop(
            lambda state: state[4] & (state[3] < _MOST_TRIES) & (state[2] < 1),
            look,
            (self.found, self.springs, _FLAT * eps / 2, np.int32(0), is_wanted),
        )
        found = jnp.where(is_open, jnp.nan, _as_long_as(self.units, found))
        return self._replace(found=found, springs=springs)

    def tilts(
        self,
        equation: Callable[[Array, Array], Array],
        parameters: Array,
        domain: Domain,
        solves: LinearMap,
        is_wanted: Array,
    ) -> tuple[Array, Array]:
        """For each parameter, the rate at which it makes a force along the valley; and its noise.

        The solution itself may be a special point, where such a force happens to vanish. So this
        goes to another, as far as the factors at hand lead, and takes the left null vector along.
        `solves` takes two rows, for the matrix and for its transpose.
        """
        eps, way = np.finfo(domain.dtype).eps, domain.masked(self.directions[0])

        def iterate(trip: _Trip) -> _Trip:
            size = (abs(trip.left) / self.units).max()
            jitter = _JITTER * eps * self.units[None] * probe((2, len(way)), way.dtype, trip.count)
            c, left = trip.c + domain.masked(jitter[0]), trip.left + size * domain.masked(jitter[1])
            residual, pull = jax.vjp(equation, c, parameters)
            image, rates = pull(left)
            steps = solves(jnp.stack([residual, domain.masked(image)]))
            misfit = jnp.maximum(
                (abs(residual) / self.rows).max() / self.imbalance,
                (abs(steps[1]) / self.units).max() / size / eps ** (1 / 3),
            )
            holds, first = misfit <= 1, choose(trip.samples == 0, rates, trip.rates)
            noise = jnp.maximum(
                trip.noise * (trip.samples > 0).astype(rates.dtype), abs(rates - first)
            )
            samples = jnp.int32(holds) * (trip.samples + 1)
            new = c - steps[0], left - steps[1], misfit, samples, first, noise
            onwards = _Trip(trip.reach, trip.count + 1, *new)
            return choose(holds | (misfit < trip.misfit / 2), onwards, begin(trip.reach / _NEARER))

        def begin(reach: Any) -> _Trip:
            none, inf = jnp.zeros_like(parameters), np.array(np.inf, way.dtype)
            return _Trip(reach, np.int32(0), reach * way, way, inf, np.int32(0), none, abs(none))

        is_wanted, least = is_wanted & way.any(), eps**0.5 / _NEARER
        end = loop(
            lambda trip: (
                is_wanted
                & (trip.samples < _SAMPLES)
                & (trip.reach > least)
                & (trip.count < _MOST_TRIES)
            ),
            iterate,
            begin(np.array(_FARTHEST, way.dtype)),
        )
        rates = jnp.where(is_wanted & (end.samples < _SAMPLES), jnp.nan, end.rates)
        return rates, _SIGNIFICANT * end.noise


class _Trip(NamedTuple):
    reach: Any  # as a share of the size of x
    count: Any
    c: Array
    left: Array
    misfit: Any
    samples: Any  # since the equations have held
    rates: Array
    noise: Array


def _as_long_as(units: Array, vectors: Array) -> Array:
    largest = (abs(vectors) / jnp.broadcast_to(units, vectors.shape)).max(axis=-1, keepdims=True)
    return vectors / jnp.where(largest == 0, 1, largest)
