"""A motion that is linearised at an equilibrium. On the host, in NumPy."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator

import jax
import numpy as np
import scipy.linalg
import scipy.sparse.linalg

from .._types import Numeric, PyTree, Tangent
from ..drivers import on_host
from ..newton import settle
from ..system import HOLDS, Constrained, Points, Polisher, hidden_terms
from ._checks import findings
from ._dynamics import Moving
from ._motion import require

_REGULAR = (1e2, 1e4)  # eps of the largest eigenvalue: shifts that hide the round-off of a symmetry
_REFINEMENTS = 4
_FALLEN = 0.01  # what polishing leaves of the residual, even at a multiple root
_RESTART, _MOST_RESTARTS = 200, 10

Map = Callable[[np.ndarray], np.ndarray]


def linearised(moving: Moving, x: Points, args: list[Numeric]) -> "Rest":
    """The pencil at x. Constraints that carry a force are held, and the others are left out."""
    x, args = jax.tree.map(on_host, (x, args))
    prepared, dynamics = moving.prepared, moving.dynamics
    if not isinstance(dynamics.forces, Constrained):
        return Rest(moving, x, args)
    built = dataclasses.replace(prepared.built, system=dynamics.forces)
    settled = settle(prepared._replace(built=built, x=x, args=args))
    held = np.where(settled.ties, dynamics.forces.domain.is_dual, settled.held)
    dynamics = dynamics.with_forces(settled.holding(held).system)
    rest = Rest(moving._replace(dynamics=dynamics), settled.x, args)
    rest.is_feasible, rest.has_ties = settled.is_solution, bool(settled.ties.any())
    return rest


class Rest:
    """The pencil s² M + s C + K. Its maps take real and complex vectors."""

    is_feasible = True
    has_ties = False  # whether a bound touches without a force

    def __init__(self, moving: Moving, x: Points, args: list[Numeric]) -> None:
        self.moving, self.x, self.args = moving, x, args
        self.domain, self._still = moving.dynamics.domain, [np.zeros_like(y) for y in x]
        pencil = moving.dynamics.linearize(x, self._still, args)  # type: ignore[arg-type]
        for name, layout in moving.layouts.items():
            if (form := getattr(pencil, name)).entries:
                matrix = layout.summed(form.entries)
                products = {"times": matrix.dot, "transposed_times": matrix.T.dot}
                pencil = pencil._replace(**{name: form._replace(**products, bound=abs(matrix).dot)})
        self.pencil = pencil
        self.held: Numeric = getattr(self.domain, "held", None)
        self.eps = float(np.finfo(self.domain.dtype).eps)
        self.has_mass, self.has_drag = (
            np.asarray(pencil.reached([own] if own else [], transposed=True))
            for own in (pencil.mass, pencil.drag)
        )
        self.has_rate = self.has_mass | self.has_drag
        self.has_algebraic = bool(self.domain.masked(~self.has_rate).any())  # type: ignore[arg-type]
        self.is_own = np.asarray(self.domain.spread(np.arange(len(x)) < moving.dynamics.count))

    def check(self) -> None:
        dynamics, pencil = self.moving.dynamics, self.pencil
        for complaint, holds in findings(pencil, self.x, self.args).items():
            require(holds, complaint)
        is_finite = np.isfinite(pencil.rhs).all() and np.isfinite(self.terms).all()
        require(is_finite, "The Newton equation is not finite at x. Run check to see why.")
        has_modes = self.has_rate.any() or np.any(self.held)
        require(has_modes, "The mass and the drag vanish at rest, so nothing has a mode.")
        if dynamics.drag is not None:
            jet: PyTree = self.x, self._still, self._still
            force = dynamics.force(dynamics.drag, self.x, jet, self.args)
            require(
                (abs(force) <= HOLDS * self.eps * self.terms).all(),
                "The drag does not vanish at rest. Move drag(x, 0, e) into the problem's residual.",
            )

    def map(self, name: str, transpose: bool = False) -> Map:
        """The product with the "stiffness", the "drag" or the "mass"."""
        if (own := getattr(self.pencil, name)) is None:
            return np.zeros_like
        return self._by_parts(own.transposed_times if transpose else own.times)

    def _by_parts(self, function: Callable[[Numeric], Numeric]) -> Map:
        def apply(vector: np.ndarray) -> np.ndarray:
            if np.iscomplexobj(vector):
                return apply(vector.real) + 1j * apply(vector.imag)
            size = abs(vector).max() or 1  # float32 has little range
            return size * np.asarray(function((vector / size).astype(self.domain.dtype)), float)

        return apply

    def bound(self, name: str, sizes: np.ndarray) -> np.ndarray:
        """How large the terms of a product are, with those that cancel within an entry."""
        if (own := getattr(self.pencil, name)) is None:
            return np.zeros(len(sizes))
        return self._by_parts(own.bound)(sizes) + (
            self._hidden * sizes if name == "stiffness" else 0
        )

    @functools.cached_property
    def _hidden(self) -> np.ndarray:
        return np.asarray(hidden_terms(self.moving.dynamics.forces, self.x, self.args))

    @functools.cached_property
    def terms(self) -> np.ndarray:
        return self.bound(
            "stiffness", np.asarray(self.domain.spread(self.domain.magnitudes(self.x)))
        )

    @functools.cached_property
    def _sizes(self) -> list[np.ndarray]:
        return [self.bound(own, 1.0 * self.has_rate) for own in ("stiffness", "drag", "mass")]

    @functools.cached_property
    def has_singular_form(self) -> bool:
        """Whether some direction has no mass, or no drag, although its unknowns do. It is dense."""
        for name, chosen in ("mass", self.has_mass), ("drag", self.has_drag & ~self.has_mass):
            units = np.flatnonzero(chosen)[:, None] == np.arange(len(chosen))
            if len(units):
                matrix = np.array([self.map(name)(1.0 * unit) for unit in units])
                matrix = matrix[:, matrix.any(axis=0)]
                matrix /= abs(matrix).max(axis=0)
                sizes = scipy.linalg.svdvals(matrix / abs(matrix).max(axis=1, keepdims=True))
                if len(sizes) < len(units) or sizes[-1] < HOLDS * self.eps * sizes[0]:
                    return True
        return False

    def rate_at(self, share: float) -> float:
        """The s at which mass and drag reach this share of the stiffness in every equation."""
        stiffness, drag, mass = self._sizes
        rates = 2 * share * stiffness / (drag + np.sqrt(drag**2 + 4 * share * mass * stiffness))
        rates = rates[np.isfinite(rates) & (rates > 0)]
        if not len(rates):  # no stiffness
            rates = (share**0.5 * drag / mass)[(mass > 0) & (drag > 0)]
        return float(rates.max()) if len(rates) else 1.0

    @contextlib.contextmanager
    def solver(self, of_mass: complex, of_drag: complex, transpose: bool) -> Iterator[Map]:
        """The solve with K and these multiples of M and C."""
        diagonal = self.pencil.diagonal(of_mass, of_drag)
        if np.imag(of_mass) or np.imag(of_drag):
            yield self._stiffened(self._complex_solver(of_mass, of_drag, transpose), diagonal)
            return
        operator = self.pencil.combined(np.real(of_mass), np.real(of_drag))
        factors = self.moving.dynamics.plan.factor(operator, transpose)
        try:
            solve = self._by_parts(lambda rhs: factors.solve(self.domain.masked(rhs)))
            yield self._stiffened(solve, diagonal)
        finally:
            factors.release(self.pencil.rhs)

    def _stiffened(self, solve: Map, diagonal: Numeric) -> Map:
        """The solve with exact constraints: refinement undoes their softening in the factors."""
        if diagonal is None or not (softness := self.domain.masked(diagonal)).any():
            return solve

        def refined(rhs: np.ndarray) -> np.ndarray:
            found = solve(rhs)
            for _ in range(_REFINEMENTS):
                before, found = found, solve(rhs + softness * found)
                if abs(self.is_own * (found - before)).max() <= self.eps**0.5 * abs(found).max():
                    break
            return found

        return refined

    def _complex_solver(self, of_mass: complex, of_drag: complex, transpose: bool) -> Map:
        """The solve for a complex shift. It takes SciPy's factors, since plans are real."""
        pencil, pattern, operator = self.pencil, self.moving.pattern, self.pencil.stiffness.operator
        if not operator.entries:
            raise ValueError(
                "A complex shift needs the entries of the matrix. Use a direct solver."
            )
        parts = (pencil.stiffness, 1 + 0j), (pencil.mass, of_mass), (pencil.drag, of_drag)
        free, diagonal = pattern.is_free, pencil.diagonal(of_mass, of_drag)
        matrix = pattern.to_scipy(
            [w * e.astype(complex) for own, w in parts if own for e in own.entries]
        )
        if diagonal is not None:
            matrix = matrix + scipy.sparse.diags_array(diagonal[free])
        rows = 1 / abs(matrix).sum(axis=1)
        try:
            factors = scipy.sparse.linalg.splu((matrix * rows[:, None]).tocsc())
        except RuntimeError:
            return lambda rhs: np.nan * rhs

        def solve(rhs: Numeric) -> np.ndarray:
            result, own = np.zeros(len(rhs), complex), self.domain.masked(rhs)[free].astype(complex)
            result[free] = (
                rows * factors.solve(own, "T") if transpose else factors.solve(rows * own)
            )
            return result

        if (remainder := operator.remainder) is None:
            return solve
        remainder = jax.vjp(remainder, self.domain.zero())[1] if transpose else remainder
        return self._iterated(solve, self._by_parts(lambda v: np.ravel(remainder(v))))

    def _iterated(self, solve: Map, remainder: Map) -> Map:
        """The solve with the stored part, plus one that is only applied."""
        whole = scipy.sparse.linalg.LinearOperator(
            (len(self.has_rate),) * 2, lambda v: v + solve(remainder(v)), dtype=complex
        )
        limits = {"rtol": self.eps**0.7, "restart": _RESTART, "maxiter": _MOST_RESTARTS}

        def iterated(rhs: np.ndarray) -> np.ndarray:
            found, failure = scipy.sparse.linalg.gmres(whole, solve(rhs), **limits)
            if failure:
                raise ArithmeticError(
                    "The iteration for the Nonlocal part did not converge. Move `near` a little, "
                    "or state more of the forces as terms."
                )
            return found

        return iterated

    @contextlib.contextmanager
    def static_solver(self, regular: float = _REGULAR[1], transpose: bool = False) -> Iterator[Map]:
        """The solve with K, which a symmetry may make singular."""
        s, times = self.rate_at(regular * self.eps), self.map("stiffness", transpose)
        with self.solver(s**2, s, transpose) as shifted:

            def solve(rhs: np.ndarray) -> np.ndarray:
                found = shifted(rhs)
                for _ in range(_REFINEMENTS * transpose):
                    found = found + shifted(rhs - times(found))
                return found

            yield solve

    def polished(self) -> "Rest | None":
        """The pencil at the equilibrium next to x, or None if there is none."""
        if not self.is_feasible:
            return None
        polisher = Polisher.of(self.domain, self.domain.magnitudes(self.x))
        here, has_arrived = polisher.polished(self, negligible=HOLDS * self.eps)
        if has_arrived:
            return here
        # Far from the origin, steps are short beside x even where they lead nowhere.
        left, at_first = abs(here.pencil.rhs), abs(self.pencil.rhs).max()
        holds = (left <= _FALLEN * at_first) | (left <= self.eps**0.75 * here.terms)
        return here if here is not self and holds.all() else None

    @property
    def is_balanced(self) -> bool:
        return bool((abs(self.pencil.rhs) <= HOLDS * self.eps * self.terms).all())

    def steps(self) -> Iterator[np.ndarray]:
        for regular in _REGULAR:
            with self.static_solver(regular) as solve:
                step = -solve(np.asarray(self.pencil.rhs))
            yield step

    def moved(self, step: Numeric) -> "Rest":
        return Rest(self.moving, self.domain.retract(self.x, step), self.args)

    def tangents(self, columns: np.ndarray) -> Tangent:
        """The vectors with these coordinates, stacked, in a pytree like x.

        A complex field keeps the last axis for its two parts, each of which has a phase of its own.
        """
        domain, kinds = self.domain, [1, 1j][: 1 + np.iscomplexobj(columns)]
        stacks = [
            np.zeros((columns.shape[1], *y.shape), np.result_type(y, kinds[-1])) for y in self.x
        ]
        for row, column in enumerate(columns.T):
            for kind in kinds:
                parts = domain.tangent(self.x, (column / kind).real.astype(domain.dtype))
                for stack, part in zip(stacks, parts, strict=True):
                    stack[row] += kind * part
        pairs = zip(domain.fields[: self.moving.dynamics.count], stacks, strict=False)
        return domain.tree.unflatten(
            own.reshape(len(own), *field.node_shape, *field.point_shape) for field, own in pairs
        )
