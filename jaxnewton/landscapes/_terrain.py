"""An energy as the search for a pass sees it: heights, lengths, and a definite local model."""

import contextlib
import dataclasses
import functools
from collections.abc import Iterator

import numpy as np

from .._types import Numeric
from ..kernels import probe
from ..linalg import LinearMap
from ..newton import Status
from ..system import Assembly, Domain, Matrix, Points, System, energy_at
from ._ground import Ground

_ALIKE = 100  # unknowns of a field whose stiffnesses differ by less are in the same units
_GROWTH, _MOST_SHIFTS = 4, 60
_MOST_HALVINGS = 12


class Lost(Exception):
    """The search cannot go on. Holds a status, and the cause in words."""


@dataclasses.dataclass
class Site:
    gradient: Numeric
    matrix: Matrix
    last_places: Numeric  # of x

    @functools.cached_property
    def round_off(self) -> Numeric:
        """The round-off in each entry of the gradient."""
        return self.matrix.bound(self.last_places)


class Terrain:
    """Lengths are those of the manifold, with each field weighted by its stiffness.

    So they have no units of x, and with one field on an even mesh they are the usual ones.
    """

    def __init__(self, ground: Ground, energy: Assembly, samples: list[Points]) -> None:
        self.ground, self.domain, self.ways = ground, ground.domain, ground.ways
        self._energy, self.eps = energy, ground.eps
        self._least = self.eps**0.5 * np.max([self.domain.magnitudes(x) for x in samples], axis=0)
        bounds = [self._site(ground.free_of_constraints(), x).matrix.bound for x in samples]
        own = self.domain.at_curved_nodes(stiffness(bounds, self.domain.zero()))
        largest = self.domain.spread([part.max() for part in self.domain.split(own)])
        weights = np.where(own > 0, np.minimum(largest, _ALIKE * own), largest)
        self.weights = positive(self.domain, weights * ~ground.is_dual) * ~ground.is_dual
        self.noise = max(map(self._noise, samples))

    def energy(self, x: Points) -> float:
        if not np.isfinite(x[0]).all():  # no point of the ground was found
            return np.nan
        return float(energy_at(self.domain, self._energy, x, self.ground.args))

    def length(self, vector: Numeric) -> float:
        return float(np.sqrt(vector @ (self.weights * vector)))

    def sizes(self, x: Points) -> Numeric:
        return self.domain.sizes(x, self._least)

    def site(self, x: Points) -> Site:
        return self._site(self.ground.face(x), x)

    def _site(self, system: System, x: Points) -> Site:
        gradient, matrix, _ = system.linearize(x, self.ground.args)
        if not np.isfinite(gradient).all():
            raise Lost(Status.NONFINITE_RESIDUAL, "The gradient is not finite on the path.")
        return Site(gradient * ~self.ground.is_dual, matrix, self.eps * self.sizes(x))

    @contextlib.contextmanager
    def definite(self, site: Site, shift: float) -> Iterator[tuple[LinearMap, float]]:
        """The solve with A + σ W, and σ: the first from `shift` on that makes this definite."""
        assert site.matrix.factor_definite is not None
        dtype = self.domain.dtype
        for _ in range(_MOST_SHIFTS):
            factors, is_definite = site.matrix.factor_definite((shift * self.weights).astype(dtype))
            try:
                if is_definite and (factors.confirm is None or factors.confirm()):
                    solve = self.ground.along(site.matrix, factors.solve)
                    yield functools.partial(_solved, solve, dtype), shift
                    return
            finally:
                factors.release(site.gradient)
            shift *= _GROWTH
        raise Lost(Status.NONFINITE_DERIVATIVE, "The Newton matrix is not finite on the path.")

    def downhill(
        self, x: Points, ceiling: float, step: Numeric, base: Numeric = 0
    ) -> tuple[Points, float, float]:
        """The point of `base` plus a share of the step that is below the ceiling, its energy, and
        that share. It is zero if there is none.
        """
        for share in 0.5 ** np.arange(_MOST_HALVINGS):
            moved = self.ground.moved(x, base + share * step)
            if (energy := self.energy(moved)) <= ceiling + self.noise:
                return moved, energy, share
        return x, ceiling, 0

    def _noise(self, x: Points) -> float:
        """A generous measure of the round-off in the energy."""
        errors, here = 4 * self.eps * self.sizes(x), self.energy(x)
        steps = (errors * probe(errors.shape, errors.dtype, seed) for seed in range(3))
        changes = [abs(self.energy(self.domain.retract(x, step)) - here) for step in steps]
        return 8 * (max(changes) + self.eps * abs(here))


def _solved(solve: LinearMap, dtype: np.dtype, rhs: Numeric) -> Numeric:
    size = abs(rhs).max() or 1.0  # float32 has little range to spare
    result = np.asarray(solve((rhs / size).astype(dtype)), float) * size
    if not np.isfinite(result).all():
        raise Lost(Status.LINEAR_SOLVER_FAILED, "A linear solve failed on the path.")
    return result


def positive(domain: Domain, weights: Numeric) -> Numeric:
    """The weights, made positive at every free unknown, and zero at the others."""
    return domain.masked(weights + (weights == 0) * (weights.max() or 1))


def stiffness(bounds: list[LinearMap], zero: Numeric) -> Numeric:
    """A diagonal as large as these matrices, which scales with the units of each unknown."""
    scaling: Numeric = np.ones(len(zero))
    for _ in range(8):  # each round halves the exponents that are left
        sums = scaling * np.fmax.reduce([bound(scaling.astype(zero.dtype)) for bound in bounds])
        scaling /= np.sqrt(np.where(sums > 0, sums, 1))
    return np.where(sums > 0, scaling**-2, 0)
