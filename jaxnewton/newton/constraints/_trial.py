"""The paper's damping for a step that may cross bounds.

With s the step that is left after clipping, θ = ‖A⁻¹ (G(x₊) − G(x) − A s)‖ / ‖s‖. So it sees what
is nonlinear in G, and not the kinks: a linear problem takes full steps, however its active set
changes. Multipliers enter G linearly, and are left out until the steps are tiny.
"""

from collections.abc import Callable

from jax import Array

from ..._types import Flag
from ...drivers import choose, when, xp
from ...linalg import Factors, LinearMap
from ...system import Constrained, Points
from .._model import Equation, Model, Trial
from ..methods import AffineCovariant, damp

_ROUND_OFF = 64  # eps of the terms of an equation
_MOST_CLIPPED = 1e8  # keeps θ finite for a step that is clipped to nothing

# θ of a trial, by another measure, from its point, its step and the deviation of G there.
Judge = Callable[[Points, Array, Array], Array]


class _Watched(Equation):
    """The equation without an active set, in which only the `watched` unknowns move."""

    whole: Constrained
    before: Array  # its G(x)
    watched: Array

    def moved(self, vector: Array) -> tuple[Points, Array]:
        x_new = self.domain.retract(self.x, vector)
        return x_new, self.whole.residual(self.x, self.seen(x_new), self.args)

    def seen(self, x_new: Points) -> Points:
        if not (box := self.whole.domain).has_multipliers:
            return x_new
        return box.with_values(x_new, xp.where(self.watched, box.values(x_new), box.values(self.x)))

    def taken(self, vector: Array) -> Array:
        (lower, upper), values = self.whole.domain.bounds, self.whole.domain.values(self.x)
        return xp.clip(vector, lower - values, upper - values)

    def length(self, vector: Array) -> Array:
        """A step that moves only multipliers leaves nothing but round-off to compare."""
        if not (box := self.whole.domain).has_multipliers:
            return box.lengths(vector).max()
        own, primal = box.lengths(vector), box.tree.num_leaves
        least = self.scale.eps**0.5 * self.scale.peak[:primal].max()
        return choose(self.watched[-1], own.max(), xp.maximum(own[:primal].max(), least))

    def is_linear(self, change: Array, deviation: Array) -> Array:
        """Whether the deviation is round-off, both of its terms and beside the change of G."""
        sizes, eps = self.whole.sizes, self.scale.eps
        growth = self.scale.now[: self.whole.domain.tree.num_leaves].max() / sizes.units.max()
        most = _ROUND_OFF * eps * xp.maximum(growth, 1) * sizes.terms
        return (abs(deviation) <= xp.minimum(most, eps ** (1 / 3) * abs(change).max())).all()


class _Clipped(Model):
    """Its `factors` do nothing, since only a trial knows what to solve for."""

    equation: _Watched
    estimate: LinearMap
    forgiven: LinearMap
    judge: Judge | None
    is_tiny: Array

    def norm(self, vector: Array, lengths: Array | None = None) -> Array:
        return super().norm(xp.where(self.equation.watched, vector, 0), lengths)

    def trial(self, x_new: Points, alpha: Array, residual: Array, simplified: Array) -> Trial:
        equation, step, judge = self.equation, alpha * self.direction, self.judge
        box, taken = equation.whole.domain, xp.where(equation.watched, equation.taken(step), 0)
        change = equation.matrix.times(taken)
        deviation = self.forgiven(residual - (equation.before + change))

        def solved() -> Array:
            is_seen = judge is None or xp.asarray(box.is_dual) | self.is_tiny
            return xp.where(equation.watched, self.estimate(xp.where(is_seen, -deviation, 0)), 0)

        solves = xp.asarray(judge is None or box.has_duals)
        if equation.whole.uses_host:  # elsewhere a solve costs no more than this test
            solves &= ~equation.is_linear(change, deviation)
        simplified = when(self.is_tiny | solves, solved, xp.zeros_like(residual))
        trial = super().trial(x_new, alpha, equation.before + change + deviation, simplified)
        whole, left = alpha * self.lengths[0], equation.length(taken)
        theta = trial.theta * xp.where(left < whole, xp.minimum(whole / left, _MOST_CLIPPED), 1)
        if judge is not None:

            def judged() -> Array:
                own = judge(equation.seen(x_new), taken, deviation)
                return xp.where(xp.isfinite(own), xp.maximum(own, theta), float("inf"))

            theta = when(~self.is_tiny, judged, theta)
        return trial._replace(theta=theta)


def damped_trial(
    damping: AffineCovariant,
    model: Model,
    whole: Constrained,
    before: Array,
    first_try: tuple[Array, Flag],
    is_tiny: Array,
    judge: Judge | None,
    forgiven: LinearMap,
) -> tuple[Trial, Array]:
    """The last trial, with the residual of the complementarity conditions; and the next α.

    A `judge` takes the place of the primal equations in θ.
    """
    box, equation = whole.domain, _Watched(*model.equation)
    equation.whole, equation.before, equation.watched = whole, before, ~box.is_multiplier | is_tiny
    lengths = xp.full_like(model.lengths, equation.length(model.direction))
    own = _Clipped(
        *model._replace(equation=equation, factors=Factors(lambda r: r), lengths=lengths)
    )
    own.estimate, own.forgiven = model.factors.estimate, forgiven
    own.judge, own.is_tiny = judge, is_tiny
    trial, alpha = damp(damping, own, *first_try)
    residual = trial.residual
    if box.has_multipliers:
        rest = xp.where(equation.watched, 0, equation.taken(trial.alpha * model.direction))
        residual = forgiven(residual + equation.matrix.times(rest))
    is_met = box.pressed(trial.x, residual) | xp.asarray(whole.is_idle) & equation.domain.held  # type: ignore[attr-defined]
    return trial._replace(residual=xp.where(is_met, 0, residual)), alpha
