"""Turn a problem into a `System` once, and remember it for as long as the problem lives."""

import dataclasses
import weakref
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..kernels import Staged, Style, platform, stage
from ..linalg import Krylov, LinearSolver, Pattern, Stencil, choose_plan
from ._assembly import Assembly
from ._field import Points, free_mask, geometries, make_field
from ._inputs import Arguments, distribute, match, split_args, split_state
from ._plain import make_plain
from ._problem import Problem, Residual, energy_of, is_manifold
from ._system import System
from ._terms import make_terms


class Recipe:
    """All of a `System` but its arrays. Equal recipes share compiled code."""

    def __init__(self, treedef: Any) -> None:
        self.treedef, self._hash = treedef, hash(treedef)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Recipe) and self.treedef == other.treedef)


class _Built:
    """A system, flattened once: a warm solve of a small problem would otherwise be all Python."""

    def __init__(self, system: System, pattern: Pattern) -> None:
        self.system, self.pattern = system, pattern
        self.arrays, treedef = jax.tree.flatten(system)
        self.recipe = Recipe(treedef)


class Prepared(NamedTuple):
    built: _Built
    x: list[Any]
    args: list[Any]
    arguments: Arguments

    @property
    def system(self) -> System:
        return self.built.system

    @property
    def inputs(self) -> tuple[System, Points, list[Any]]:
        return self.system, self.system.points(self.x), self.args

    def stage(self, function: Callable[..., Any], states: int) -> Staged:
        """Stage `function(*states, args)`, to be called on points and the numbers of args."""
        system = self.system
        points = [
            jax.ShapeDtypeStruct((f.count, *f.point_shape), system.dtype) for f in system.fields
        ]

        def flat(*inputs: Any) -> Any:
            return function(*map(system.state, inputs[:-1]), self.arguments.rebuild(inputs[-1]))

        return stage(flat, *[points] * states, _shapes(self.args))

    def energy(self, problem: Problem) -> Assembly | None:
        """An assembly whose `evaluate` is the energy, if the problem has one."""
        if (energy := energy_of(problem)) is None:
            return None
        system = self.system
        context = system.tree, system.fields, system.dtype, _shapes(self.args), self.arguments
        return _make_assembly(energy, None, *context)[0]


# For callers that solve no linear system: the plan that costs nothing and refuses nothing.
NO_FACTORS = Krylov()

_cache: dict[int, dict[Any, Any]] = {}


def prepare(problem: Problem, x: Any, args: Any, solver: LinearSolver | None = None) -> Prepared:
    if not isinstance(problem, Problem):
        raise TypeError(f"Expected a Problem, but got {type(problem).__name__}.")
    if not isinstance(solver, LinearSolver | None):
        raise TypeError(f"linear_solver must be a solver such as SparseLU(), not {solver!r}.")
    if id(problem) not in _cache:
        _cache[id(problem)] = {"tree": jax.tree.structure(problem.manifold, is_manifold)}
        weakref.finalize(problem, _cache.pop, id(problem), None)
    known = _cache[id(problem)]
    arrays, dtype = split_state(known["tree"], x)
    numbers, arguments = split_args(args, dtype)
    preconditioner = solver.preconditioner if isinstance(solver, Krylov) else None
    if isinstance(solver, Krylov):
        solver = dataclasses.replace(solver, preconditioner=None)

    shapes = tuple(a.shape for a in arrays), tuple((a.shape, a.dtype) for a in numbers)
    key: Any = shapes, dtype, arguments, solver, platform(), jax.dtypes.canonicalize_dtype(float)
    try:
        built = known.get(key)
    except TypeError:  # args hold something unhashable
        built = key = None
    if built is None:
        built = _build(problem, known["tree"], arrays, dtype, _shapes(numbers), arguments, solver)
        if key is not None and not any(isinstance(a, jax.core.Tracer) for a in built.arrays):
            known[key] = built
    prepared = Prepared(built, arrays, numbers, arguments)
    return prepared if preconditioner is None else _preconditioned(prepared, preconditioner)


def _build(
    problem: Problem,
    tree: Any,
    arrays: list[Any],
    dtype: np.dtype,
    args: list[Any],
    arguments: Arguments,
    solver: LinearSolver | None,
) -> _Built:
    parts = geometries(problem)
    fields = [
        make_field(geometry, jax.ShapeDtypeStruct(array.shape, dtype), args, arguments)
        for geometry, array in zip(parts, arrays, strict=True)
    ]
    manifolds = [geometry.manifold for geometry in parts]
    free = list(map(free_mask, fields, manifolds, distribute(tree, problem.fixed, "fixed")))
    assembly, stencils = _make_assembly(
        problem.residual, problem.coupling, tree, fields, dtype, args, arguments
    )
    pattern = Pattern(
        [np.broadcast_to(mask, (f.count, f.dim)) for f, mask in zip(fields, free, strict=True)],
        stencils,
        full=problem.coupling is None and not isinstance(problem.residual, tuple),
    )
    with jax.ensure_compile_time_eval():
        plan, masks = choose_plan(pattern, solver), list(map(jnp.asarray, free))
    style = Style.PARALLEL if plan.matrix_free else Style.FASTEST
    return _Built(System(tree, dtype, fields, masks, assembly, plan, None, style), pattern)


def _make_assembly(
    residual: Residual, coupling: Any, *context: Any
) -> tuple[Assembly, list[Stencil]]:
    if isinstance(residual, tuple):
        return make_terms(residual, *context)
    return make_plain(residual, coupling, *context)


def _preconditioned(prepared: Prepared, preconditioner: Callable[..., Any]) -> Prepared:
    system = prepared.system

    def as_points(x: Any, r: Any, args: Any) -> Points:
        return system.points(match(system.tree, preconditioner(x, r, args), "A preconditioned r"))

    system = dataclasses.replace(system, preconditioner=prepared.stage(as_points, states=2))
    return prepared._replace(built=_Built(system, prepared.built.pattern))


def _shapes(arrays: list[Any]) -> list[jax.ShapeDtypeStruct]:
    return [jax.ShapeDtypeStruct(a.shape, jax.typeof(a).dtype) for a in arrays]
