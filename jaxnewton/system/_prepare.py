"""Turn a problem into a `System` once, and remember it for as long as the problem lives."""

import dataclasses
import weakref
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from ..kernels import Staged, Static, Style, kernels_enabled, on_device, stage
from ..linalg import Krylov, LinearSolver, Pattern, Stencil, choose_plan
from ..xla import platform
from ._field import Points, free_mask, geometries, make_field
from ._inputs import Arguments, distribute, match, split_args, split_state
from ._problem import Problem, Residual, energy_of, is_manifold
from ._system import System
from .assembly import Assembly, make_plain, make_terms


class Flat:
    """A pytree, flattened once: a warm solve of a small problem would otherwise be all Python."""

    def __init__(self, tree: Any) -> None:
        self.tree = tree
        self.arrays, treedef = jax.tree.flatten(tree)
        self.recipe = Static(treedef)  # all but the arrays
        self.is_traced = any(isinstance(a, jax.core.Tracer) for a in self.arrays)
        self.lean_recipe = self.recipe  # for the same arrays; to be tried first


class _Built(Flat):
    def __init__(self, system: System, pattern: Pattern) -> None:
        super().__init__(system)
        self.system, self.pattern = system, pattern
        self.energy: Flat | None = None
        self.lean_recipe = Flat(dataclasses.replace(system, plan=system.plan.lean())).recipe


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

    def energy(self, problem: Problem, caller: str) -> Flat:
        """An assembly whose `evaluate` is the energy."""
        if self.built.energy is not None:
            return self.built.energy
        if (energy := energy_of(problem)) is None:
            raise ValueError(
                f"{caller} needs an energy: use Problem.from_energy or fem.energy. Forces without "
                "one have no minimum, and solve finds where they balance."
            )
        system = self.system
        context = system.tree, system.fields, system.dtype, _shapes(self.args), self.arguments
        flat = Flat(_make_assembly(energy, None, *context)[0])
        self.built.energy = None if flat.is_traced else flat
        return flat


# For callers that solve no linear system: the plan that costs nothing and refuses nothing.
NO_FACTORS = Krylov().matrix_free()

_MOST_SYSTEMS = 8  # of one problem
_cache: dict[int, tuple[Any, dict[Any, _Built]]] = {}


def prepare(problem: Problem, x: Any, args: Any, solver: LinearSolver | None = None) -> Prepared:
    if not isinstance(problem, Problem):
        hint = " Wrap it in Problem or Problem.from_energy, with a manifold." * callable(problem)
        raise TypeError(f"Expected a Problem, but got {type(problem).__name__}.{hint}")
    if not isinstance(solver, LinearSolver | None):
        raise TypeError(f"linear_solver must be a solver such as SparseLU(), not {solver!r}.")
    if id(problem) not in _cache:
        _cache[id(problem)] = jax.tree.structure(problem.manifold, is_manifold), {}
        weakref.finalize(problem, _cache.pop, id(problem), None)
    tree, known = _cache[id(problem)]
    arrays, dtype = split_state(tree, x)
    numbers, arguments = split_args(args, dtype)
    preconditioner = solver.preconditioner if isinstance(solver, Krylov) else None
    if isinstance(solver, Krylov) and preconditioner is not None:
        solver = solver.matrix_free()

    shapes = tuple(a.shape for a in arrays), tuple((a.shape, a.dtype) for a in numbers)
    constants = arguments if arguments.are_constant else None
    settings = platform(), jax.dtypes.canonicalize_dtype(float), kernels_enabled()
    key = shapes, dtype, constants, solver, settings
    built = known.pop(key, None)
    if built is None or constants is None:
        built = _build(problem, tree, arrays, dtype, _shapes(numbers), arguments, solver, built)
    if not built.is_traced:
        known[key] = built  # as the latest
        for oldest in list(known)[:-_MOST_SYSTEMS]:
            known.pop(oldest, None)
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
    before: _Built | None,
) -> _Built:
    """Trace the user's functions. The plan is that of `before`, if there is one."""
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
    if before is not None:
        system = dataclasses.replace(before.system, fields=fields, assembly=assembly)
        return _Built(system, before.pattern)
    pattern = Pattern(
        [np.broadcast_to(mask, (f.count, f.dim)) for f, mask in zip(fields, free, strict=True)],
        stencils,
        full=problem.coupling is None and not isinstance(problem.residual, tuple),
    )
    with jax.ensure_compile_time_eval():
        plan, masks = choose_plan(pattern, solver), list(map(on_device, free))
    style = Style.PARALLEL if plan.iterative else Style.FASTEST
    style = style if kernels_enabled() else Style.DIFFERENTIABLE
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
