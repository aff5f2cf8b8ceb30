"""Whether a point is a minimum."""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple, overload

import jax
import numpy as np
import scipy.sparse

from .._types import Args, Coordinates, Numeric, State, Tangent
from ..drivers import is_eager
from ..linalg import Signature, equilibrate, magnitudes, round_off, signature_of
from ..motion import Motion, MotionStability, stability_of_motion
from ..newton import Settled, settle
from ..system import (
    HOLDS,
    NEAR,
    WRONG_COUPLING,
    Constrained,
    Kernel,
    Points,
    Polisher,
    Prepared,
    Problem,
    Symmetric,
    dual_mask,
    has_energy,
    hidden_terms,
    prepare_matrix,
    remainder_at,
)

_REGULAR = 1e4  # eps: a shift of the scaled matrix that hides its round-off
_FALLEN = 0.05  # what polishing leaves of the gradient, even at a multiple root
_MANY = 16  # negative eigenvalues, beyond which a count that is costly may stop

_MESSAGES = {
    "minimum": "Every eigenvalue is positive.",
    "saddle": "An eigenvalue is negative: the energy falls along its vector.",
    "degenerate": (
        "The lowest eigenvalue cannot be told from zero. A symmetry does that, and so does a "
        "critical load, or a mesh too fine for the precision: then use float64, or fewer cells. "
        "Under constraints, a bound that touches without a force may also leave the answer open."
    ),
    "not critical": "The gradient does not vanish here. Call solve or minimize first.",
}


class _Verdict(NamedTuple):
    kind: str
    eigenvalues: np.ndarray


class Stability(_Verdict):
    """The verdict of `stability`.

    Attributes:
        kind: "minimum", "saddle", "degenerate" or "not critical".
        eigenvalues: the lowest ones of the Newton matrix, with every copy of a repeated one.
        vectors: their tangent vectors, in a pytree like x with a first axis for them.
    """

    vectors: Tangent  # not in the tuple, which callers unpack

    @property
    def is_minimum(self) -> bool:
        return self.kind == "minimum"

    @property
    def message(self) -> str:
        return _MESSAGES[self.kind]


@overload
def stability(problem: Problem, x: State, args: Args = None, *, count: int = 3) -> Stability: ...
@overload
def stability(
    problem: Motion, x: State, args: Args = None, *, count: int = 3
) -> MotionStability: ...
def stability(
    problem: Problem | Motion, x: State, args: Args = None, *, count: int = 3
) -> Stability | MotionStability:
    """Tell whether a solution is stable.

    Of a `Problem`, it classifies x by the lowest eigenvalues of the Newton matrix. Under
    constraints that is the Lagrangian's, on the tangent space of the active ones, and dual fields
    are eliminated. A maximum counts as a saddle, and so does every solution with a multiplier that
    `dual` does not name. Of a `Motion`, it counts the modes that grow. It runs in SciPy, and so not
    under `jit`.

    Args:
        problem: a `Problem` with an energy, or a `Motion`.
        x: the solution.
        args: any pytree, passed on to the residual.
        count: how many eigenvalues to give: the lowest, or for a `Motion` those furthest right.

    Returns:
        A `Stability`. For a `Motion` the result has `kind`, `eigenvalues`, `vectors` and `message`
        too, and `unstable` counts the modes that grow.

    Examples:
        >>> wells = jn.Problem.from_energy(lambda x, args: (x**2 - 1) ** 2, jn.Euclidean())
        >>> jn.stability(wells, 0.0).kind, jn.stability(wells, 1.0).kind
        ('saddle', 'minimum')
    """
    if not isinstance(count, int) or count < 1:
        raise ValueError(f"count must be a positive integer, but is {count!r}.")
    if not is_eager():
        raise TypeError("stability runs in SciPy, so it cannot run under jit, vmap or grad.")
    if isinstance(problem, Motion):
        return stability_of_motion(problem, x, args, count)
    prepared = prepare_matrix(problem, x, args, constrained=None, sliced=True)
    domain = prepared.system.domain
    points = domain.points(prepared.x)
    if (stray := domain.first_stray(points))[0] >= 0:
        field = domain.fields[stray[0]]
        raise ValueError(
            f"Node {stray[1]} of {field.name} is off its manifold {field.description}, or is not "
            "finite."
        )
    if not prepared.system.is_linear(points, prepared.args):
        raise ValueError("The residual is not linear in the test vector e. Run check to see why.")

    dual, settled = dual_mask(problem, domain.fields), None
    if problem.constraints:
        settled = settle(prepared)
        prepared, points = settled.holding(np.where(settled.ties, dual, settled.held)), settled.x
    with np.errstate(all="ignore"):
        here = _Local.at(prepared, points, dual)
        if not (here.signature.is_symmetric or (has_energy(problem) and problem.bundle is None)):
            raise ValueError(
                "The Newton matrix is not symmetric, so x is not a critical point of an energy. "
                "Forces without an energy have no minima or saddles."
            )
        values, columns = here.lowest(count)
        kind = _classify(here) if settled is None or settled.is_solution else "not critical"
        if kind == "saddle" and settled is not None and settled.ties.any():
            kind = _classify_with_ties(settled, dual, here.embedded(columns[:, 0]))
    result = Stability(kind, values)
    vectors = [domain.tangent(points, here.embedded(column)) for column in columns.T]
    domain = prepared.system.domain
    stacked: Numeric = [
        np.reshape([v[i] for v in vectors], (-1, *y.shape)) for i, y in enumerate(points)
    ]
    result.vectors = jax.device_put(domain.state(stacked))
    return result


@dataclasses.dataclass
class _Local:
    """The Newton equation at a point. Each unknown is scaled by the size of its terms."""

    prepared: Prepared
    x: Points
    gradient: np.ndarray
    signature: Signature
    imbalance: float  # the largest share of its terms that is left of an equation
    eps: float
    dual: np.ndarray  # of all unknowns
    kernel: Kernel | None = None  # of the symmetries. The signature has springs against it.
    drifts: bool = False  # whether a force acts along them

    @classmethod
    def at(cls, prepared: Prepared, x: Points, dual: np.ndarray) -> "_Local":
        system, args, pattern = prepared.system, prepared.args, prepared.built.pattern
        rhs, entries, complete = system.assemble(x, args)
        if not complete:
            raise ValueError(WRONG_COUPLING)
        if not all(np.isfinite(own).all() for own in [rhs, *entries]):
            raise ValueError("The Newton equation is not finite at x. Run check to see why.")
        free, eps = pattern.is_free, float(np.finfo(rhs.dtype).eps)
        matrix = pattern.to_scipy([own.astype(float) for own in entries])
        remainder = remainder_at(system, x, args, entries, pattern, dual)
        sizes = magnitudes(pattern.to_scipy([abs(e).astype(float) for e in entries]), remainder)
        sizes = sizes + scipy.sparse.diags_array(np.asarray(hidden_terms(system, x, args))[free])
        scaling, gradient = equilibrate(sizes), np.asarray(rhs, float)[free]
        terms: Numeric = sizes @ np.asarray(system.domain.spread(system.domain.magnitudes(x)))[free]
        imbalance = np.nan_to_num(abs(gradient) / terms).max(initial=0)
        # Redundant constraints must count like any others.
        yields = dual[free] & (matrix.diagonal() == 0)
        matrix = matrix - scipy.sparse.diags_array(yields * eps**0.6 / scaling[0] ** 2)
        signature = signature_of(matrix, remainder, scaling, eps)
        local = cls(prepared, x, gradient, signature, imbalance, eps, dual)
        if not isinstance(system, Symmetric):
            return local
        orbits = system.orbits(x, free)
        kernel = Kernel.of(signature, orbits, dual[free], 4 * local.zero)
        # No step removes a force along a flat orbit, however small.
        width = orbits.shape[1]
        forces, allowed = orbits @ gradient[:width], eps**0.75 * abs(orbits) @ terms[:width]
        drifts = bool(kernel.vectors.size and (abs(forces) > allowed).any())
        return dataclasses.replace(local, signature=kernel.signature, kernel=kernel, drifts=drifts)

    @property
    def is_dual(self) -> np.ndarray:
        return self.dual[self.prepared.built.pattern.is_free]

    def below(self, level: float, enough: int = 1) -> int:
        """The number of eigenvalues below the level, without the duals; or at least `enough`."""
        if not (duals := int(self.is_dual.sum())):
            return self.signature.below(level, enough)
        if self.signature.restricted(self.is_dual).below(0) != duals:
            raise ValueError("The energy must be concave or linear in a dual field, but is not.")
        return self.signature.shifted(-level * ~self.is_dual).below(0, duals + enough) - duals

    def lowest(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        if self.is_dual.all():
            return np.zeros(0), np.zeros((len(self.is_dual), 0))
        return (self.kernel or self.signature).lowest(count, self.is_dual)

    @property
    def zero(self) -> float:
        """The size of an eigenvalue that round-off or the remaining gradient can produce."""
        return round_off(self.eps) + 2 * min(self.imbalance, NEAR)

    def embedded(self, coordinates: np.ndarray) -> Coordinates:
        """Extend coordinates of the free unknowns by zeros for the fixed ones."""
        whole: Numeric = np.zeros(self.prepared.built.pattern.size, self.x[0].dtype)
        whole[self.prepared.built.pattern.is_free] = coordinates
        return whole

    @property
    def is_balanced(self) -> bool:
        return self.imbalance <= HOLDS * self.eps

    def moved(self, step: Coordinates) -> "_Local":
        x = self.prepared.system.domain.retract(self.x, step)
        return _Local.at(self.prepared, x, self.dual)

    def steps(self) -> Iterator[Coordinates]:
        """Newton's step; and then a regularised one, if a symmetry may have spoilt the first."""
        symmetric, scaling = self.signature.symmetrised(), self.signature.scaling
        margin = max(_REGULAR * self.eps, 4 * self.zero)
        for own in (0, margin):
            factors = symmetric.with_margin(own)
            yield self.embedded(-scaling[1] * factors.solve(scaling[0] * self.gradient))
            if self.below(-self.zero, _MANY) == self.below(self.zero, _MANY) != _MANY:
                return


def _classify(given: _Local) -> str:
    domain = given.prepared.system.domain
    if not len(given.is_dual):
        return "minimum"
    sizes: Numeric = domain.magnitudes(given.x)
    sizes[domain.tree.num_leaves :] = sizes.max()  # a multiplier is a displacement
    polisher = Polisher.of(domain, sizes)
    here, _ = polisher.polished(given)
    if here is given and polisher.short_step(given) is None:
        return "not critical"
    if here.drifts or _leads_nowhere(given, here):
        return "not critical"
    if not here.below(here.zero):
        return "minimum"
    return "saddle" if here.below(-here.zero) else "degenerate"


def _leads_nowhere(given: _Local, polished: _Local) -> bool:
    """Whether polishing has changed the matrix but left the gradient, as round-off would not.

    Far from the origin, steps are short beside x even where no critical point is near.
    """
    at_first, left = (abs(given.signature.scaling[0] * own.gradient) for own in (given, polished))
    if polished.imbalance <= given.eps**0.75 or left.max() <= _FALLEN * at_first.max():
        return False
    before, after = given.signature.matrix, polished.signature.matrix
    return bool(abs(after - before).max() > NEAR * abs(before).max())


def _classify_with_ties(settled: Settled, dual: np.ndarray, mode: Coordinates) -> str:
    """The kind of a point with a falling mode, which a bound that only touches may block."""
    system, x, args = settled.prepared.system, settled.x, settled.prepared.args
    assert isinstance(system, Constrained)
    (lower, upper), values = system.domain.bounds, system.domain.values(x)
    opening = np.where(dual, -system.action(x, args, mode) / system.sizes.stiffness, mode)
    opening = (np.where(values - lower < upper - values, 1, -1) * opening)[settled.ties]
    if min(opening.max(), -opening.min()) <= NEAR**2 * abs(mode).max():
        return "saddle"
    blocked = _Local.at(settled.holding(np.where(settled.ties, ~dual, settled.held)), x, dual)
    return "saddle" if _classify(blocked) == "saddle" else "degenerate"
