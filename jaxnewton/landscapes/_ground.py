"""Where a search may go: the manifold, or the part of it on which the constraints hold."""

import contextlib
from collections.abc import Iterator

import numpy as np
from jax import Array

from .._types import Numeric
from ..drivers import xp
from ..linalg import LinearMap
from ..newton import DEFAULT_DAMPING, Descent, End, Options, Root, Shifted, papers_method, run
from ..system import Assembly, Constrained, Matrix, Points, System
from ._ways import Ways

_MOST_STEPS, _MOST_REFINEMENTS = 40, 8
_TOUCHES = 1e-3  # of the size of a field


class Ground:
    """Where a search without constraints may go: the whole manifold."""

    def __init__(self, system: System, args: list[Array], ways: Ways) -> None:
        self.system, self.domain, self.args, self.ways = system, system.domain, args, ways
        self.eps = float(np.finfo(self.domain.dtype).eps)
        self.is_dual: Numeric = np.zeros(len(self.domain.zero()), bool)

    @staticmethod
    def of(system: System, args: list[Array], ways: Ways, start: Points) -> "Ground":
        if isinstance(system, Constrained):
            return Feasible(system.started(start, args)[0], args, ways)
        return Ground(system, args, ways)

    def placed(self, x: Points) -> Points:
        """A point of the ground near x, or NaN."""
        return x

    def afresh(self, x: Points) -> Points:
        """`placed`, where no constraint is known to act."""
        count = self.domain.tree.num_leaves
        return self.placed(x[:count] + [0 * own for own in x[count:]])

    def moved(self, x: Points, step: Array) -> Points:
        return self.placed(self.domain.retract(x, step))

    def between(self, a: Points, b: Points, share: float) -> Points:
        return self.placed(self.ways.between(a, b, share))

    def face(self, x: Points) -> System:
        """The smooth equations that hold sway at x."""
        return self.system

    def free_of_constraints(self) -> System:
        return self.system

    def along(self, matrix: Matrix, solve: LinearMap) -> LinearMap:
        """Adapt a solve so that its results are tangent to the active constraints."""
        return solve

    @contextlib.contextmanager
    def projection(self, matrix: Matrix) -> Iterator[LinearMap | None]:
        """Onto the vectors along a face, unless all are."""
        yield None

    def inward(self, x: Points) -> Array:
        """A covector that is positive on the steps that leave what touches x."""
        return self.domain.zero()

    def minimum(self, energy: Assembly, x: Points, options: Options) -> End:
        return run(Shifted(energy), self.system, x, self.args, options)[0]

    def root(self, x: Points, options: Options) -> End:
        return run(papers_method(None), self.system, x, self.args, options)[0]


class Feasible(Ground):
    """The points that meet the constraints, with the dual fields solved for.

    There the Lagrangian is the energy that is left. Each point carries the multipliers that balance
    its forces best, so that the Newton matrix has the curvature of the constraints.
    """

    system: Constrained

    def __init__(self, system: Constrained, args: list[Array], ways: Ways) -> None:
        super().__init__(system, args, ways)
        self._box = box = system.domain
        self.is_dual = np.asarray(box.is_dual)
        self._is_force: Numeric = np.asarray(system.yields)  # the duals that enter linearly
        # So stiff that the energy has no say in where the nearest point is.
        self._scale = box.dtype.type(self.eps**-0.4)
        stiffest = box.spread([own.max() for own in box.split(system.sizes.stiffness)])
        self._metric: Numeric = xp.where(self.is_dual, 0, self._scale * stiffest)
        self._latest: tuple[np.ndarray, Constrained] | None = None

    def placed(self, x: Points) -> Points:
        """A feasible point near x, by Newton's method. Active constraints stay active."""
        box, x = self._box, self._snapped(self._box.clipped(x))
        if not box.has_duals:
            return x
        stiffness, is_slack = self.system.sizes.stiffness.astype(float), box.room(x) == 0
        for _ in range(_MOST_STEPS):
            pressed = box.pressed(x, self.system.residual(x, x, self.args))
            is_slack &= pressed
            held = np.select([self._is_force, self.is_dual], [is_slack, pressed], box.room(x) == 0)
            rhs, matrix, _ = self._holding(held).linearize(x, self.args)
            with self._stiff_solver(matrix) as solve:
                step = xp.where(self._is_force, 0, -solve(self.is_dual * rhs))
                if not np.isfinite(step).all():
                    break
                sizes = xp.where(self._is_force, 0, box.spread(box.magnitudes(x))).astype(float)
                is_met = abs(rhs) <= self.eps**0.5 * (matrix.bound(sizes.astype(box.dtype)))
                is_still = stiffness @ step**2 <= self.eps**1.2 * stiffness @ sizes**2
                if is_still and (is_met | ~self._is_force).all():
                    return box.retract(
                        x, xp.where(self._is_force, -solve(rhs * ~self.is_dual), step)
                    )
            x = box.retract(x, step)
        return [np.nan * own for own in x]

    def _snapped(self, x: Points) -> Points:
        """Onto the bounds that it is about to hit, which would otherwise cut every step short."""
        box, sizes = self._box, self.system.sizes
        is_near = ~self.is_dual & (box.room(x) <= _TOUCHES * box.spread(box.magnitudes(x)))
        if not is_near.any():
            return x
        values, forces = box.values(x), self.system.residual(x, x, self.args)
        pushed = box.with_values(x, values - is_near * forces / sizes.stiffness)
        pushed = box.clipped(pushed)
        return box.with_values(x, xp.where(box.room(pushed) == 0, box.values(pushed), values))

    def face(self, x: Points) -> System:
        """A bound that touches without a force may give way, so it holds nothing."""
        residual, box = self.system.residual(x, x, self.args), self._box
        held = xp.where(self._is_force, box.room(x) == 0, box.pressed(x, residual))
        return self._holding(xp.where(self.system.ties(x, residual), self.is_dual, held))

    def free_of_constraints(self) -> System:
        return self._holding(self._box.is_multiplier)

    def _holding(self, held: np.ndarray | Array) -> Constrained:
        held = np.asarray(held) | np.asarray(self.system.is_idle)
        if self._latest is None or not np.array_equal(held, self._latest[0]):
            self._latest = held, self.system.holding(held)
        return self._latest[1]

    def along(self, matrix: Matrix, solve: LinearMap) -> LinearMap:
        exact = self._refined(solve, matrix.operator.diagonal)
        return lambda rhs: exact(rhs) * ~self._is_force

    @contextlib.contextmanager
    def projection(self, matrix: Matrix) -> Iterator[LinearMap | None]:
        if not self._box.has_duals:
            yield None
            return
        with self._stiff_solver(matrix) as solve:
            yield lambda vector: solve(self._metric * vector) * ~self._is_force

    def inward(self, x: Points) -> Array:
        box, whole = self._box, self._holding(np.zeros_like(self.is_dual))
        values, (lower, upper) = box.values(x), box.bounds
        sides = (values <= lower).astype(box.dtype) - (values >= upper)
        sides *= self.system.ties(x, whole.residual(x, x, self.args))
        forces = whole.linearize(x, self.args)[1].times(sides * self._is_force)
        return ~self.is_dual * (sides * self.system.sizes.stiffness - forces)

    @contextlib.contextmanager
    def _stiff_solver(self, matrix: Matrix) -> Iterator[LinearMap]:
        """Constraints yield by the same share of their compliance as ever."""
        softness = matrix.operator.diagonal / xp.where(self._is_force, self._scale, 1)
        diagonal = (softness + self._box.masked(self._metric)).astype(self._box.dtype)
        factors = self.system.plan.factor(matrix.operator._replace(diagonal=diagonal))
        try:
            yield self._refined(factors.solve, diagonal)
        finally:
            factors.release(diagonal)

    def _refined(self, solve: LinearMap, diagonal: Array) -> LinearMap:
        """Refinement takes out what the constraints yield in the factors."""
        box, softness = self._box, self._is_force * diagonal

        def refined(rhs: Array) -> Array:
            found = solve(box.masked(rhs).astype(box.dtype))
            for _ in range(_MOST_REFINEMENTS * softness.any()):
                before, found = found, solve(box.masked(rhs + softness * found).astype(box.dtype))
                change, size = (abs(own * ~self._is_force).max() for own in (found - before, found))
                if change <= self.eps**0.5 * size:
                    break
            return found

        return refined

    def minimum(self, energy: Assembly, x: Points, options: Options) -> End:
        method = Descent(self.system, papers_method(DEFAULT_DAMPING), energy=energy)  # type: ignore[arg-type]
        _, start, conflict = self.system.started(x, self.args)
        return run(method, self.system, start, self.args, options, None, conflict.any())[0]

    def root(self, x: Points, options: Options) -> End:
        method = Root(self.system, papers_method(None))  # type: ignore[arg-type]
        return run(method, self.system, x, self.args, options)[0]
