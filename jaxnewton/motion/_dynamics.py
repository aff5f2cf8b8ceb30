"""A motion as the solvers see it: a system for each force, and one plan for their sum."""

import dataclasses
import functools
import weakref
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
import scipy.sparse
from jax import Array
from jax.tree_util import Partial

from .._types import Args, Flag, Numeric, PyTree, Scalar, State
from ..drivers import Module, xp
from ..geometry import Paired
from ..kernels import Staged, probe, stage
from ..linalg import (
    DenseLU,
    Factors,
    Krylov,
    LinearMap,
    LinearSolver,
    Operator,
    Pattern,
    Plan,
    SparseDirect,
    Stencil,
    choose_plan,
    choose_shiftable,
)
from ..system import NO_FACTORS, Constrained, Domain, Matrix, Points, Prepared, System, prepare
from ._forms import Law, Rates, as_problem, drag_force, inertial_force, slope
from ._motion import Motion, is_terms

_MOST_DENSE = 200  # unknowns of a sparse problem on which a function may couple all nodes
# Each matrix is solved with some fifty times, so factors beat multigrid while they fit in memory.
_MOST_FACTORED = 400_000


class Form(Module):
    """A mass or a drag: its force, and the system whose Newton matrix is M or C.

    Both take the numbers of args, then the velocity, then the acceleration.
    """

    force: System
    slope: System


class Dynamics(Module):
    forces: System
    mass: Form | None
    drag: Form | None
    plan: Plan  # for the entries of the forces, the mass and the drag, in this order
    projections: list[Staged | None]  # (y, z) -> the tangent part of z, for each curved field
    has_bundle: bool = eqx.field(static=True)
    mass_may_vary: bool = eqx.field(static=True)  # weights do not

    @property
    def domain(self) -> Domain:
        return self.forces.domain

    @property
    def count(self) -> int:
        """The number of the user's fields. Multipliers may follow them."""
        return self.domain.tree.num_leaves

    def plain(self) -> "Dynamics":
        """The same dynamics without kernels, so that JAX can transform them."""
        mass, drag = (f and Form(f.force.plain(), f.slope.plain()) for f in (self.mass, self.drag))
        return dataclasses.replace(self, forces=self.forces.plain(), mass=mass, drag=drag)

    def with_forces(self, forces: System) -> "Dynamics":
        """What an active set holds has no mass or drag either."""

        def held(own: System) -> System:
            domain = dataclasses.replace(own.domain, free=forces.domain.free[: self.count])
            return dataclasses.replace(own, domain=domain)

        mass, drag = (f and Form(held(f.force), held(f.slope)) for f in (self.mass, self.drag))
        return dataclasses.replace(self, forces=forces, mass=mass, drag=drag)

    def started(self, x: Points, args: list[Array], held: Numeric = None) -> "Dynamics":
        """A copy with its constraints scaled at x. By default all but idle ones are active."""
        if not isinstance(self.forces, Constrained):
            return self
        forces = self.forces.started(x, args)[0]
        return self.with_forces(
            forces.holding(xp.asarray(forces.is_idle if held is None else held))
        )

    def force(self, form: Form, x: Points, jet: Sequence[Points], args: list[Array]) -> Array:
        """The force of a form for a point, velocity and acceleration, in the bases at x."""
        xi, v, a = (own[: self.count] for own in jet)
        own = form.force.residual(x[: self.count], xi, [*args, *v, *a])
        return _padded(own, len(self.domain.zero()))

    def slope(self, form: Form, x: Points, v: Points, args: list[Array]) -> tuple["_Slope", Array]:
        """The matrix of a form at the velocity v, and whether it was assembled whole."""
        x, v, size = x[: self.count], v[: self.count], len(form.slope.domain.zero())
        _, own, complete = form.slope.linearize(x, [*args, *v, *v])
        maps = [_widened(f, size) for f in (own.times, own.transposed_times, own.bound)]
        like = np.zeros((size, 0))
        operator = Operator(own.entries, Partial(_on_the_first, own.operator.apply, like))
        return _Slope(own.entries, operator, *maps), complete

    def linearize(self, x: Points, v: Points, args: list[Array]) -> "Pencil":
        rhs, stiffness, complete = self.forces.linearize(x, args)
        none = None, np.True_
        mass, drag = (self.slope(f, x, v, args) if f else none for f in (self.mass, self.drag))
        return Pencil(self, rhs, stiffness, mass[0], drag[0], (complete, mass[1], drag[1]))


class _Slope(NamedTuple):
    """A form's `Matrix`, for all unknowns of the problem."""

    entries: Sequence[Array]
    operator: Operator
    times: LinearMap
    transposed_times: LinearMap
    bound: LinearMap


class Pencil(NamedTuple):
    """s² M + s C + K at a point."""

    dynamics: Dynamics
    rhs: Array  # F(x)
    stiffness: Matrix
    mass: Any  # a `_Slope`, or None
    drag: Any
    is_complete: tuple[Flag, Flag, Flag]  # K, M and C

    @property
    def forms(self) -> list[_Slope]:
        return [own for own in (self.mass, self.drag) if own is not None]

    def combined(self, of_mass: Scalar, of_drag: Scalar) -> Operator:
        """K, plus these multiples of M and C."""
        pairs = (self.mass, of_mass), (self.drag, of_drag)
        parts = [(own, xp.asarray(w, self.rhs.dtype)) for own, w in pairs if own is not None]
        operator = self.stiffness.operator
        entries = [*operator.entries, *(w * e for own, w in parts for e in own.entries)]
        apply = Partial(_plus, operator.apply, [(own.operator.apply, w) for own, w in parts])
        diagonal = self.diagonal(of_mass, of_drag)
        return operator._replace(entries=entries, apply=apply, diagonal=diagonal)

    def diagonal(self, of_mass: Scalar, of_drag: Scalar) -> Numeric:
        """Constraints yield a little, so that they may repeat each other; less as inertia grows."""
        forces, diagonal = self.dynamics.forces, self.stiffness.operator.diagonal
        if not (isinstance(forces, Constrained) and forces.domain.has_duals):
            return diagonal
        is_dual = xp.asarray(forces.domain.is_dual)
        ones = forces.domain.masked((~is_dual).astype(diagonal.dtype))
        pairs = (self.stiffness, 1), (self.mass, of_mass), (self.drag, of_drag)
        sizes = sum(abs(weight) * own.bound(ones) for own, weight in pairs if own is not None)
        growth = xp.maximum((ones * sizes / forces.sizes.stiffness).max(), 1).astype(ones.dtype)
        return xp.where(forces.domain.held, diagonal, diagonal / growth)

    def factor(self, s: Scalar, transpose: bool = False) -> Factors:
        return self.dynamics.plan.factor(self.combined(s**2, s), transpose)

    def reached(self, forms: Sequence[_Slope], transposed: bool) -> Array:
        """The equations that these forms enter; or the unknowns whose rates they take."""
        domain = self.dynamics.domain
        noise = domain.masked(probe(self.rhs.shape, self.rhs.dtype))
        sizes = [abs((own.transposed_times if transposed else own.times)(noise)) for own in forms]
        return domain.masked(domain.at_curved_nodes(sum(sizes, 0 * noise))) > 0


def _padded(vector: Array, size: int) -> Array:
    return vector if len(vector) == size else xp.pad(vector, (0, size - len(vector)))


def _widened(function: LinearMap, size: int) -> LinearMap:
    return lambda vector: _padded(function(vector[:size]), len(vector))


def _on_the_first(function: LinearMap, like: Array, vector: Array) -> Array:
    return _widened(function, len(like))(vector)


def _plus(apply: LinearMap, parts: list[tuple[LinearMap, Array]], vector: Array) -> Array:
    return sum((weight * own(vector) for own, weight in parts), apply(vector))


class Layout:
    """Sums the elements of a form to a matrix of SciPy's, whose products are far quicker."""

    def __init__(self, pattern: Pattern, size: int) -> None:
        self._pattern, self._size = pattern, size

    @functools.cached_property
    def _tables(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        rows, columns = self._pattern.places().astype(np.int64)
        places, slots = np.unique(rows * self._size + columns, return_inverse=True)
        starts = np.searchsorted(places, self._size * np.arange(self._size + 1))
        return slots, (places % self._size).astype(np.int32), starts.astype(np.int32)

    def summed(self, entries: Sequence[Numeric]) -> scipy.sparse.csr_array:
        slots, *structure = self._tables
        values = np.bincount(slots, np.concatenate([own.ravel() for own in entries]))
        values = values.astype(entries[0].dtype, copy=False)
        return scipy.sparse.csr_array((values, *structure), (self._size, self._size))


class Moving(NamedTuple):
    """A motion that is prepared for one shape of x and args."""

    dynamics: Dynamics
    prepared: Prepared  # of its problem
    pattern: Pattern  # of the sum
    layouts: dict[str, Layout]  # of the forms

    @property
    def x(self) -> Points:
        return self.dynamics.domain.points(self.prepared.x)


# For each motion that lives: the problems of its forms, and its latest plan.
_cache: dict[int, dict[Hashable, PyTree]] = {}
_MOST_ENTRIES = 40


def prepare_motion(motion: Motion, x: State, args: Args, solver: LinearSolver | None) -> Moving:
    prepared = prepare(motion.problem, x, args, solver, constrained=None)
    if id(motion) not in _cache:
        _cache[id(motion)] = {}
        weakref.finalize(motion, _cache.pop, id(motion), None)
    known, domain, own = _cache[id(motion)], prepared.system.domain, prepared.built.pattern
    fields, tree = domain.fields[: domain.tree.num_leaves], domain.tree
    zeros: PyTree = [np.zeros((f.count, *f.point_shape), domain.dtype) for f in fields]
    rates = Rates(prepared.arguments.rebuild(prepared.args), zeros, zeros)
    coupling = motion.problem.coupling
    if coupling is None and not own.full and own.size > _MOST_DENSE:
        coupling = 0

    def remembered(key: Hashable, make: Callable[[], PyTree]) -> PyTree:
        known[key] = found = known.pop(key, None) or make()
        for oldest in list(known)[:-_MOST_ENTRIES]:
            known.pop(oldest, None)
        return found

    def part(name: str, law: Law) -> Prepared:
        form, key = getattr(motion, name), (name, law, tuple(f.node_shape for f in fields))
        problem = remembered(
            key, lambda: as_problem(form, name, law, motion.problem, domain, coupling)
        )
        return prepare(problem, x, rates, NO_FACTORS)

    laws = {"mass": inertial_force, "drag": drag_force}
    parts = {
        name: (part(name, law), part(name, slope))
        for name, law in laws.items()
        if getattr(motion, name) is not None
    }
    stencils = [s for _, linear in parts.values() for s in linear.built.pattern.stencils]
    # The entry holds the problem's pattern, whose id therefore stays its own.
    pattern, plan, _ = remembered(id(own), lambda: (*_plan(prepared, stencils, solver), own))
    layouts = remembered(
        (id(own), Layout),
        lambda: ({name: Layout(p[1].built.pattern, own.size) for name, p in parts.items()}, own),
    )[0]

    def system(own: Prepared) -> System:
        inner = dataclasses.replace(own.system.domain, style=domain.style)
        # A form is never factored alone. Its plan only tells whether to assemble it.
        unused = NO_FACTORS.plan(pattern) if plan.matrix_free else _ASSEMBLED
        return dataclasses.replace(own.system, domain=inner, plan=unused)

    mass, drag = (Form(*map(system, parts[name])) if name in parts else None for name in laws)
    projections = [
        None if f.is_flat else stage((Paired(m) if f.is_complex else m).project_tangent, y[0], y[0])
        for f, m, y in zip(fields, tree.flatten_up_to(motion.problem.manifold), zeros, strict=True)
    ]
    projections += [None] * (len(domain.fields) - len(fields))
    rest = (
        plan,
        projections,
        motion.problem.bundle is not None,
        callable(motion.mass) or is_terms(motion.mass),
    )
    return Moving(Dynamics(prepared.system, mass, drag, *rest), prepared, pattern, layouts)


class _AssemblyOnly(Plan):
    def factor(self, operator: Operator, transpose: bool = False) -> Factors:
        raise TypeError("A mass or a drag is factored together with the forces.")

    def factor_definite(self, operator: Operator, shift: Array) -> tuple[Factors, Array]:
        return self.factor(operator), xp.array(False)


_ASSEMBLED = _AssemblyOnly()


def _plan(
    prepared: Prepared, more: list[Stencil], solver: LinearSolver | None
) -> tuple[Pattern, Plan]:
    own, forces = prepared.built.pattern, prepared.system

    def widened(stencil: Stencil) -> Stencil:
        rest = [None] * (len(own.free) - len(stencil.rows))
        rows = [*stencil.rows, *rest]
        return Stencil(rows, rows if stencil.rows is stencil.columns else [*stencil.columns, *rest])

    pattern = dataclasses.replace(own, stencils=[*own.stencils, *map(widened, more)], full=False)
    if isinstance(solver, Krylov) and (own.full or solver.preconditioner is not None):
        solver = solver.matrix_free()
    if solver is None and own.full:
        solver = DenseLU()
    elif solver is None and forces.uses_host and own.size <= _MOST_FACTORED:
        solver = SparseDirect()
    with jax.ensure_compile_time_eval():
        if isinstance(forces, Constrained) or forces.assembly.has_remainder:
            return pattern, choose_shiftable(pattern, solver, forces.assembly.has_remainder)
        return pattern, choose_plan(pattern, solver)
