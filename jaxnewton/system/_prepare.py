"""Turn a problem into a `System` once, and remember it for as long as the problem lives."""

import dataclasses
import weakref
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.tree_util import PyTreeDef

from .._types import Args, Numeric, PyTree, State, Tangent
from ..drivers import is_eager
from ..kernels import Staged, Style, kernels_enabled, on_device, stage
from ..linalg import Krylov, LinearSolver, Pattern, TooLarge, choose_plan, choose_shiftable
from ..xla import platform
from ._assemble import Assembled, Context, assemble
from ._domain import Domain
from ._field import Points, StateField, geometries, make_field
from ._fixed import suits, with_mask
from ._functions import is_manifold
from ._inputs import Arguments, distribute, match, split_args, split_state
from ._problem import Problem, energy_of
from ._system import System
from .assembly import Assembly, Sum
from .constraints import Box, Constrained, constrain, dual_mask
from .symmetries import SlicedPlan, Symmetric, SymmetricConstrained, stage_generators


@dataclasses.dataclass
class _Built:
    system: System
    pattern: Pattern
    energy: Assembly | None = None


def _is_traced(tree: PyTree) -> bool:
    return not is_eager() and any(isinstance(a, jax.core.Tracer) for a in jax.tree.leaves(tree))


class Prepared(NamedTuple):
    """A problem's system, with the arrays of the state and the numbers of the args of one call."""

    built: _Built
    x: list[Numeric]
    args: list[Numeric]
    arguments: Arguments

    @property
    def system(self) -> System:
        return self.built.system

    @property
    def inputs(self) -> tuple[System, Points, list[Numeric]]:
        return self.system, self.system.domain.points(self.x), self.args

    def stage(self, function: Callable[..., PyTree], states: int) -> Staged:
        """Stage `function(*states, args)`, to be called on points and the numbers of args."""
        domain = self.system.domain
        points = [
            jax.ShapeDtypeStruct((f.count, *f.point_shape), domain.dtype) for f in domain.fields
        ]

        def flat(*inputs: PyTree) -> PyTree:
            return function(*map(domain.state, inputs[:-1]), self.arguments.rebuild(inputs[-1]))

        return stage(flat, *[points] * states, _shapes(self.args))

    def energy_if_any(self, problem: Problem) -> Assembly | None:
        """An assembly whose `evaluate` is the energy."""
        if self.built.energy is not None or (energy := energy_of(problem)) is None:
            return self.built.energy
        domain, count = self.system.domain, self.system.domain.tree.num_leaves
        parts = domain.tree, domain.fields[:count], domain.dtype, _shapes(self.args)
        found = assemble(energy, None, Context(*parts, self.arguments))
        assembly = (
            found.assembly if count == len(domain.fields) else Sum([found.part(range(count))])
        )
        self.built.energy = None if _is_traced(assembly) else assembly
        return assembly

    def energy(self, problem: Problem, caller: str) -> Assembly:
        if (assembly := self.energy_if_any(problem)) is None:
            raise ValueError(
                f"{caller} needs an energy: use Problem.from_energy or fem.energy. Forces without "
                "one have no minimum, and solve finds where they balance."
            )
        return assembly


# For callers that solve no linear system: the plan that costs nothing and refuses nothing.
NO_FACTORS = Krylov().matrix_free()

_KINDS = (System, Symmetric), (Constrained, SymmetricConstrained)
_MOST_SYSTEMS = 8  # of one problem
_cache: dict[int, tuple[PyTreeDef, dict[Hashable, _Built]]] = {}


def prepare(
    problem: Problem,
    x: State,
    args: Args,
    solver: LinearSolver | None = None,
    constrained: bool | None = False,
    sliced: bool = False,
) -> Prepared:
    """The system is `Constrained` if the caller asks for that; with None, if there are constraints.

    Then x has the multipliers too, as zeros. If the caller wants it `sliced`, and the problem has
    symmetries, the system is `Symmetric`.
    """
    if not isinstance(problem, Problem):
        hint = " Wrap it in Problem or Problem.from_energy, with a manifold." * callable(problem)
        raise TypeError(f"Expected a Problem, but got {type(problem).__name__}.{hint}")
    if problem.constraints and constrained is False:
        raise ValueError("This call takes no constraints. Pass the problem without subject_to.")
    constrained = bool(constrained or problem.constraints)
    sliced = sliced and bool(problem.symmetries)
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
    key = shapes, dtype, constants, solver, constrained, sliced, settings
    built = known.pop(key, None)
    if built is not None and not all(map(suits, built.system.domain.fields, arrays)):
        built = None
    if built is None or constants is None:
        context = Context(tree, [], dtype, _shapes(numbers), arguments)
        built = _build(problem, context, arrays, solver, constrained, sliced, built)
    if not _is_traced(built.system):
        known[key] = built  # as the latest
        for oldest in list(known)[:-_MOST_SYSTEMS]:
            known.pop(oldest, None)
    if constrained:
        multipliers = built.system.domain.fields[len(arrays) :]
        arrays = arrays + [np.zeros((f.count, *f.point_shape), dtype) for f in multipliers]
    prepared = Prepared(built, arrays, numbers, arguments)
    return prepared if preconditioner is None else _preconditioned(prepared, preconditioner)


def prepare_matrix(
    problem: Problem, x: State, args: Args, constrained: bool | None = False, sliced: bool = False
) -> Prepared:
    """`prepare`, for a caller that needs the entries of the matrix and takes no linear solver."""
    try:
        return prepare(problem, x, args, None, constrained, sliced)
    except TooLarge as error:
        raise ValueError(error.for_a_matrix) from None


def _build(
    problem: Problem,
    context: Context,
    arrays: list[Numeric],
    solver: LinearSolver | None,
    constrained: bool,
    sliced: bool,
    before: _Built | None,
) -> _Built:
    """Trace the user's functions. The plan is that of `before`, if there is one."""
    (tree, _, dtype, args, arguments), parts = context, geometries(problem)
    fields = [
        make_field(geometry, jax.ShapeDtypeStruct(array.shape, dtype), args, arguments)
        for geometry, array in zip(parts, arrays, strict=True)
    ]
    masked = list(map(with_mask, fields, parts, distribute(tree, problem.fixed, "fixed"), arrays))
    fields, free = [field for field, _ in masked], [mask for _, mask in masked]
    context = context._replace(fields=fields)
    found = assemble(problem.residual, problem.coupling, context)
    if constrained:
        fields, free, found, box, details = constrain(problem, context, free, found)

    with jax.ensure_compile_time_eval():
        masks = list(map(on_device, free))
        if before is not None:
            pattern, plan = before.pattern, before.system.plan
        else:
            pattern = _pattern(problem, fields, free, found, constrained)
            if constrained or sliced or found.assembly.has_remainder:
                plan = choose_shiftable(pattern, solver, found.assembly.has_remainder)
            else:
                plan = choose_plan(pattern, solver)
            plan = SlicedPlan(plan) if sliced else plan
    style = Style.PARALLEL if plan.iterative else Style.FASTEST
    style = style if kernels_enabled() else Style.DIFFERENTIABLE
    rest = found.assembly, plan, found.assembly.is_plainly_linear(len(fields))
    if constrained:
        domain: Any = Box(tree, dtype, fields, masks, style, movable=masks, **box)
    else:
        domain, details = Domain(tree, dtype, fields, masks, style), {}
    if sliced:
        details["generators"] = stage_generators(problem, domain)
    kind: Any = _KINDS[constrained][sliced]
    return _Built(kind(domain, *rest, **details), pattern)


def _pattern(
    problem: Problem,
    fields: list[StateField],
    free: list[Numeric],
    found: Assembled,
    constrained: bool,
) -> Pattern:
    masks = [np.broadcast_to(mask, (f.count, f.dim)) for f, mask in zip(fields, free, strict=True)]
    pattern = Pattern(masks, found.stencils, found.is_dense, has_bounds=constrained)
    if constrained and (dual := dual_mask(problem, fields) & pattern.is_free).any():
        return dataclasses.replace(pattern, dual=dual, has_dual_block=any(problem._dual))
    return pattern


def _preconditioned(prepared: Prepared, preconditioner: Callable[..., Tangent]) -> Prepared:
    system, domain = prepared.system, prepared.system.domain
    if len(domain.fields) > domain.tree.num_leaves:
        raise ValueError("A preconditioner knows nothing of a Constraint. Leave it out.")

    def as_points(x: State, r: Tangent, args: Args) -> Points:
        return domain.points(match(domain.tree, preconditioner(x, r, args), "A preconditioned r"))

    system = dataclasses.replace(system, preconditioner=prepared.stage(as_points, states=2))
    return prepared._replace(built=_Built(system, prepared.built.pattern))


def _shapes(arrays: list[Numeric]) -> list[jax.ShapeDtypeStruct]:
    return [jax.ShapeDtypeStruct(a.shape, jax.typeof(a).dtype) for a in arrays]
