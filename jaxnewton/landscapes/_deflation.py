"""The public `find_all`: Newton's method, kept from the solutions that it knows.

Farrell, Birkisson and Funke (2015) multiply the residual by m(x) = Π (1 + 1/d²), with the distance
d to each known solution. Newton's step for the product is the usual one, divided by
1 − (log m)'(x) δx. So there is no new matrix, and nothing more to compile.
"""

import contextlib
import itertools
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from .._types import Args, Coordinates, Numeric, PyTree, State
from ..drivers import is_eager
from ..geometry import Manifold
from ..linalg import LinearMap, LinearSolver, host_errors
from ..newton import BAD_INPUT, Solution, Status, raise_on_failure, solve
from ..system import Constrained, Matrix, Points, Prepared, Problem, System, prepare, split_state
from ._ground import Ground
from ._orbits import Orbits
from ._terrain import positive, stiffness
from ._ways import Ways, on_host, stacked_states

_MOST_STEPS, _MOST_DOUBLINGS = 40, 60
_TRIES, _TRIES_EACH = 16, 8  # the more are known, the smaller is the share of those that are left
_USUAL_CUTS, _MOST_CUTS = 3, 12  # of a step: against growth, and to stay in the residual's domain
_TOLERATED = 1.0  # growth of the logarithm
_ARRIVED = 1e-3  # of the distance to the nearest known solution
_LARGEST_TURN, _LONGEST = 1.0, 4  # a step: in radians, and in distances from what is known
_ALIGNED = 0.03  # the sine of the angle at which the way to an orbit meets it
_ESCAPED = 1e4  # such distances
_FARTHEST = 6  # doublings of the length over which the equations bend: a start beside another
_RANGES = 1, 0.25, 8, 0.5, 2, 1000  # of the deflation, in lengths of the problem


def find_all(
    problem: Problem,
    starts: State,
    args: Args = None,
    *,
    stacked: bool | None = None,
    tries: int | None = None,
    max_solutions: int = 100,
    linear_solver: LinearSolver | None = None,
) -> list[Solution]:
    """Find as many solutions as it can, each once. It cannot prove that there are no more.

    It solves from each start. Then it deflates what it has found, and starts again: from the
    starts, and from beside the solutions. Under `symmetries`, each orbit comes once. It does not
    run under `jit`, `vmap` or `grad`.

    Args:
        problem: what to solve.
        starts: one start, or a stack of them along a first axis.
        args: any pytree, passed on to the residual.
        stacked: whether `starts` is a stack. By default it is one state if the problem takes it
            as one, and otherwise a stack.
        tries: give up after so many searches in a row that find nothing new, once each start
            and each solution has had its turn. By default 16, and 8 more for each solution.
        max_solutions: stop, with a warning, when so many are found.
        linear_solver: as for `solve`.

    Returns:
        A `Solution` for each, in the order in which they were found. The list may be empty.

    Examples:
        >>> cubic = jn.Problem(lambda x, e, args: (x**3 - x) * e, jn.Euclidean())
        >>> sorted(round(float(solution.value)) for solution in jn.find_all(cubic, 0.3))
        [-1, 0, 1]
    """
    if not is_eager():
        raise TypeError(
            "The number of solutions is not known, so find_all cannot be traced. Call solve from "
            "a solution for its derivatives."
        )
    for name, value, least in (("tries", tries or 0, 0), ("max_solutions", max_solutions, 1)):
        if not isinstance(value, int | np.integer) or value < least:
            raise ValueError(f"{name} must be an integer of at least {least}, but is {value!r}.")
    prepared = _prepare(problem, starts, args, linear_solver, stacked)
    points, domain = stacked_states(prepared, starts, "starts"), prepared.system.domain
    search, found = _DeflatedSearch(prepared, Ways.of(problem, domain), points), list[Solution]()
    singular = None

    def is_new(x: Points, fallback: bool) -> bool:
        nonlocal singular
        settings: dict[str, Any] = {
            "linear_solver": linear_solver,
            "fallback": fallback,
            "throw": False,
        }
        solution = solve(problem, domain.state(x), args, **settings)
        if fallback and solution.status in BAD_INPUT:
            raise_on_failure(solution)
        if solution.status is Status.SINGULAR and not fallback:
            singular = solution
        value = stacked_states(prepared, solution.value, "A solution")[0]
        if not (solution.converged and search.admit(value, solution.multipliers)):
            return False
        found.append(solution)
        return True

    with host_errors(), np.errstate(all="ignore"):
        for x in points:
            if len(found) < max_solutions:
                is_new(x, fallback=True)
        failures = 0
        for origin, extent, is_due in search.origins():
            patience = _TRIES + _TRIES_EACH * len(found) if tries is None else tries
            if len(found) >= max_solutions or (failures >= patience and not (is_due and patience)):
                break
            end = search.deflated(origin, extent)
            failures = 0 if end is not None and is_new(end, fallback=False) else failures + 1
    if len(found) >= max_solutions:
        _warn(f"find_all stopped at max_solutions={max_solutions}. There may be many more.")
    elif singular is not None:
        _warn(f"find_all came near solutions that it could not return. {singular.message}")
    return found


def _warn(message: str) -> None:
    warnings.warn(message, RuntimeWarning, stacklevel=3)


def _prepare(
    problem: Problem, starts: State, args: Args, solver: LinearSolver | None, stacked: bool | None
) -> Prepared:
    def prepared(x: State) -> Prepared:
        return prepare(problem, x, args, solver, constrained=None, sliced=True)

    if not isinstance(problem, Problem) or (stacked is not None and not stacked):
        return prepared(starts)
    tree: PyTree = jax.tree.structure(problem.manifold, lambda leaf: isinstance(leaf, Manifold))
    arrays = split_state(tree, starts)[0]
    is_stack = all(a.ndim and len(a) for a in arrays)
    first = tree.unflatten([np.asarray(a)[0] for a in arrays]) if is_stack else None
    if stacked:
        if first is None:
            raise ValueError("A stack of starts needs a first axis, with at least one start.")
        return prepared(first)
    try:
        return prepared(starts)
    except (ValueError, TypeError, IndexError):
        if first is not None:
            with contextlib.suppress(ValueError, TypeError, IndexError):
                return prepared(first)
        raise


class _KnownSolution(NamedTuple):
    x: Points
    lengths: Numeric  # for each field, how far the equations stay about linear


class _DeflatedSearch:
    """Distances are root mean squares over the nodes, for each field in its own lengths."""

    def __init__(self, prepared: Prepared, ways: Ways, starts: list[Points]) -> None:
        self.args, self.ways, self.starts = on_host(prepared.args), ways, starts
        self.ground = Ground.of(prepared.system, self.args, ways, starts[0])
        self.domain, self.eps, self.known = (
            self.ground.domain,
            self.ground.eps,
            list[_KnownSolution](),
        )
        self.orbits = Orbits.of(prepared.system, ways)
        self.random = np.random.default_rng(0)

    def admit(self, x: Points, multipliers: tuple[PyTree, ...]) -> bool:
        """Take note of a solution, unless it is known."""
        if isinstance(system := self.ground.system, Constrained):
            x = system.with_forces(x, multipliers)
        if self._is_known(x):
            return False
        self.known.append(_KnownSolution(x, self._rms(self._stride(x))))
        return True

    def origins(self) -> Iterator[tuple[Points, float, bool]]:
        """Where to begin, the range of the deflation, and whether that place is still untried."""
        turns: list[int] = []
        for count in itertools.count():
            places = self.starts + [own.x for own in self.known]
            turns += [0] * (len(places) - len(turns))
            index = int(np.argmin(turns))
            x, turn = places[index], turns[index]
            turns[index] += 1
            is_solution = index >= len(self.starts) or self._is_known(x)
            if is_solution or turn or not self.known:
                stride = self._stride(x) * 2 ** self.random.uniform(
                    -1, min(2 + turn / 2, _FARTHEST)
                )
                x = self.domain.retract(x, self._bounded(stride))
            yield self.ground.afresh(x), _RANGES[count % len(_RANGES)], turn < 2

    def deflated(self, x: Points, extent: float) -> Points | None:
        """A point near a solution that is not known, if the steps from x lead to one."""
        orbits, anchors = self.orbits if self.known else None, [own.x for own in self.known] or [x]
        anchors = [orbits.nearest(own, x) for own in anchors] if orbits else anchors
        lengths = [own.lengths for own in self.known] or [self._rms(self._stride(x))]
        scales = np.fmax.reduce([*lengths, *(self._distances(anchors[0], y) for y in anchors)])
        weights = np.where(scales > 0, scales**-2.0, 0)

        def length(step: Numeric) -> float:
            return (self._rms(step) ** 2 @ weights) ** 0.5

        def repulsion(y: Points, step: Numeric) -> tuple[float, float, float]:
            """log m, its rate along the step, and the distance to the nearest solution."""
            if not self.known:
                return 0, 0, 1
            gaps = np.array([self.ways.gaps(y, other, step) for other in anchors], float)
            squares, rates = (gaps @ weights).T
            terms = extent**2 / squares
            rate = -(terms / (1 + terms)) @ (rates / squares)
            return np.log1p(terms).sum(), rate, squares.min() ** 0.5

        usual_cuts = self.random.choice([0, _USUAL_CUTS])
        for _ in range(_MOST_STEPS):
            if orbits:  # a whole orbit repels, from its nearest point
                anchors = [orbits.nearer(own, x, weights, _ALIGNED) for own in anchors]
            if not np.isfinite(x[0]).all():
                return None
            face = self.ground.face(x)
            rhs, matrix, _ = face.linearize(x, self.args)
            with self._solver(matrix) as inverse:
                step = -inverse(rhs)
                if not np.isfinite(step).all():
                    return None
                level, rate, nearest = repulsion(x, step)
                if length(step) <= _ARRIVED * min(nearest, 1):
                    return x
                if nearest > _ESCAPED:
                    return None
                limit = _LONGEST * max(nearest, 1) / length(step)
                whole = self._bounded(np.clip(1 / (1 - rate), -limit, limit) * step)
                # The test of natural monotonicity, on the product. It soon gives way, since a step
                # uphill is how the search leaves a dead end.
                for cuts in range(_MOST_CUTS):
                    moved = self.ground.moved(x, whole / 2**cuts)
                    left = length(inverse(face.residual(x, moved, self.args)))
                    growth = np.log(left / length(step)) + repulsion(moved, step)[0] - level
                    if growth < (_TOLERATED if cuts < usual_cuts else np.inf):
                        break
            x = moved
        return None

    @contextlib.contextmanager
    def _solver(self, matrix: Matrix) -> Iterator[LinearMap]:
        factors = matrix.factor()
        try:
            yield self.ground.along(matrix, factors.solve)
        finally:
            factors.release(self.domain.zero())

    def _residual(self, system: System, x: Points, step: Coordinates) -> Coordinates:
        return system.residual(x, self.domain.retract(x, step), self.args)

    def _bounded(self, step: Numeric) -> Numeric:
        turn = np.where(self.domain.curved, self.domain.lengths(step), 0).max()
        return (step * min(1, _LARGEST_TURN / turn)).astype(self.domain.dtype)

    def _rms(self, step: Numeric) -> Numeric:
        parts = self.domain.split(step.astype(float))
        return np.sqrt([np.vdot(own, own) / len(own) for own in parts])

    def _distances(self, x: Points, y: Points) -> Numeric:
        return np.sqrt(self.ways.gaps(x, y, self.domain.zero())[0].astype(float))

    def _stride(self, x: Points) -> Numeric:
        """A smooth step at random, as long as the equations take to bend. That needs no units."""
        system = self.ground.free_of_constraints()
        domain, (rhs, matrix, _) = system.domain, system.linearize(x, self.args)
        weights = positive(domain, stiffness([matrix.bound], domain.zero()))
        way: Numeric = self.random.standard_normal(len(rhs)) * np.where(
            weights > 0, weights**-0.5, 0
        )
        with self._solver(matrix) as inverse:
            smooth = inverse((weights * way).astype(domain.dtype))
            is_regular = np.isfinite(smooth).all() and smooth.any()
            way = smooth if is_regular else way
            way = way / (abs(way).max() or 1)

            def is_straight(size: float) -> bool:
                bends = (
                    inverse(self._residual(system, x, s * way) - rhs) / s - way
                    for s in (size, -size)
                )
                return all(weights @ own**2 < weights @ way**2 / 4 for own in bends)

            size = float(domain.magnitudes(x).max()) or 1.0
            if not is_regular:
                return size * way
            factor = 2 if is_straight(size) else 0.5
            sizes = size * factor ** np.arange(1.0, _MOST_DOUBLINGS)
            return way * next((s for s in sizes if is_straight(s) == (factor < 1)), size)

    def _is_known(self, x: Points) -> bool:
        orbits = self.orbits
        return any(
            self._is_same(x, orbits.nearest(own.x, x) if orbits else own.x) for own in self.known
        )

    def _is_same(self, x: Points, y: Points) -> bool:
        """Close solutions are two only if the equations visibly leave zero between them."""
        domain, distances = self.domain, self._distances(x, y)
        sizes = np.max([domain.magnitudes(own) for own in (x, y, self.starts[0])], axis=0)
        if (distances > self.eps**0.25 * sizes + self.eps**0.75 * sizes.max()).any():
            return False
        if not distances.any():
            return True
        way, face = self.ways.towards(x, y), self.ground.face(x)
        with self._solver(face.linearize(x, self.args)[1]) as inverse:
            errors = [
                abs(inverse(self._residual(face, x, share * way)) - expected * way).max()
                for share, expected in ((0, 0), (1 / 64, 1 / 64), (1, 0))
            ]
        return not max(errors) < abs(way).max() / 128
