"""From a problem's constraints to the fields, the assembly and the bounds of its Lagrangian."""

import math
from collections.abc import Sequence
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from ..._types import Args, Numeric, PyTree, State
from ...geometry import Euclidean, split_complex
from ...kernels import Staged, on_device, stage
from ...linalg import Stencil
from .._assemble import MOST_STORED, Assembled, Context, assemble
from .._constraint import Bounds, Constraint, is_known, require_order
from .._field import Geometry, Points, StateField, make_field
from .._inputs import distribute
from .._problem import Problem, Term, called, energy_of, is_manifold
from ..assembly import PlainAssembly, Sum, checked_nodes
from ._constrained import Place
from ._lagrangian import EnergyBorder, OfTheState, Sides, StateBorder, tested

_WIDEST_BORDER = 32  # entries of constraints on the whole state
_MOST_DENSE = 4_000  # unknowns, if there are more such entries


class Lagrangian(NamedTuple):
    fields: list[StateField]  # those of the state, and then one for each `Constraint`
    free: list[np.ndarray]
    assembled: Assembled
    box: dict[str, Any]  # further arguments of a `Box`
    details: dict[str, Any]  # and of a `Constrained`


class _Multipliers(NamedTuple):
    field: StateField
    sides: Sides
    shape: tuple[int, ...]  # that the user sees
    lower: Numeric
    upper: Numeric
    is_idle: np.ndarray  # for each row


def dual_mask(problem: Problem, fields: Sequence[StateField]) -> np.ndarray:
    """For each unknown. The fields beyond those of the state are multipliers."""
    flags = problem._dual + (True,) * (len(fields) - len(problem._dual))
    return np.repeat(flags, [field.count * field.dim for field in fields])


def constrain(
    problem: Problem, context: Context, free: list[np.ndarray], base: Assembled
) -> Lagrangian:
    fields, state = list(context.fields), tuple(range(len(context.fields)))
    parts, stencils = [base.part(state)], [(own, state) for own in base.stencils]
    found, places, bounds = list[_Multipliers](), list[Place](), list[Bounds]()
    wholes = {
        k: _of_the_state(own, context)
        for k, own in enumerate(problem.constraints)
        if isinstance(own, Constraint) and _is_plain(own)
    }
    is_dense = base.is_dense or _needs_dense([g for g, _ in wholes.values()], context)
    for k, own in enumerate(problem.constraints):
        if isinstance(own, Bounds):
            places.append(Place(True, len(bounds)))
            bounds.append(own)
            continue
        assert isinstance(own, Constraint)
        build = _Builder(own, _name(k, own), len(fields), context, problem.bundle is not None)
        if k in wholes:
            multipliers, part = build.of_the_state(*wholes[k], is_dense)
        else:
            is_term = isinstance(own.function, Term)
            multipliers, part = build.of_rows(free) if is_term else build.of_an_energy()
        parts.append(part.part(used := (*state, len(fields))))
        stencils += [(stencil, used) for stencil in part.stencils]
        places.append(Place(False, len(fields), multipliers.shape))
        fields.append(multipliers.field)
        found.append(multipliers)

    assembly = Sum(parts) if found else base.assembly
    whole = Assembled(assembly, [_widened(*own, len(fields)) for own in stencils], base.is_dense)
    if is_dense and found:
        whole = whole.densely(fields)
    free = free + [np.ones((own.field.count, 1), bool) for own in found]
    pairs = zip(fields, free, strict=True)
    free = [np.broadcast_to(mask, (f.count, f.dim)) if f.is_flat else mask for f, mask in pairs]

    def joined(of_state: Numeric, of_multipliers: Sequence[Numeric]) -> Array:
        arrays = [np.full(context.size, of_state), *(own.ravel() for own in of_multipliers)]
        return _joined(arrays, bool if of_state is False else context.dtype)

    box = {
        "lower": joined(-np.inf, [own.lower for own in found]),
        "upper": joined(np.inf, [own.upper for own in found]),
        "is_dual": on_device(dual_mask(problem, fields)),
        "has_duals": bool(found) or any(problem._dual),
        "sides": 1
        + (any(b.lower is not None for b in bounds) & any(b.upper is not None for b in bounds)),
    }
    details = {
        "has_dual_fields": any(problem._dual),
        "places": tuple(places),
        "limits": [_limits(own, context, fields) for own in bounds],
        "is_idle": joined(False, [np.repeat(own.is_idle, own.field.dim) for own in found]),
    }
    return Lagrangian(fields, free, whole, box, details)


def _name(number: int, constraint: Constraint) -> str:
    function = getattr(constraint.function, "function", constraint.function)
    name = getattr(getattr(function, "func", None), "__name__", "<lambda>")
    return f"constraint {number}" + f" ({name})" * (name != "<lambda>")


def _is_plain(constraint: Constraint) -> bool:
    function = constraint.function
    if isinstance(function, Problem):
        return not isinstance(function.residual, tuple)
    return not isinstance(function, Term)


def _needs_dense(functions: list[Staged], context: Context) -> bool:
    entries = sum(g.outputs.size for g in functions)
    if entries > _WIDEST_BORDER and context.size + entries > _MOST_DENSE:
        raise ValueError(
            f"The constraints on the whole state have {entries:,} entries, and each couples all "
            f"{context.size:,} unknowns. Say where they hold, as Constraint(function, nodes), or "
            "use Bounds."
        )
    return entries > _WIDEST_BORDER or (entries > 0 and context.size <= MOST_STORED)


def _real(value: Numeric, dtype: np.dtype) -> Array:
    try:
        array = jnp.asarray(value)
    except (TypeError, ValueError):
        array = None
    if array is None or array.dtype.kind not in "fiu" or array.size == 0:
        found = type(value).__name__ if array is None else jax.typeof(array).str_short()
        raise ValueError(
            f"The function of a Constraint must return real numbers, but returned {found}. Return "
            "g itself, and give its bounds as lower and upper."
        )
    return array.astype(dtype)


def _of_the_state(constraint: Constraint, context: Context) -> tuple[Staged, tuple[int, ...]]:
    """g(x, args) as a staged vector, and its own shape."""
    function, shapes = constraint.function, []
    function = function.residual.energy if isinstance(function, Problem) else function  # type: ignore[union-attr]

    @context.on_pairs
    def of_state(x: State, args: Args) -> Array:
        name = "function of a Constraint without nodes"
        return _real(called(function, name, x=x, args=args), context.dtype)  # type: ignore[arg-type]

    def g(x: Points, numbers: list[Array]) -> Array:
        state = context.tree.unflatten(map(StateField.shaped, context.fields, x))
        value = of_state(state, context.arguments.rebuild(numbers))
        shapes.append(value.shape)
        return value.ravel()

    points = [_blank((f.count, *f.point_shape), context) for f in context.fields]
    return stage(g, points, context.args), shapes[0]


class _Builder(NamedTuple):
    constraint: Constraint
    name: str
    number: int  # of its field
    context: Context
    has_bundle: bool

    def of_the_state(
        self, g: Staged, shape: tuple[int, ...], is_dense: bool
    ) -> tuple[_Multipliers, Assembled]:
        own = self._multipliers((), shape)
        if is_dense:
            return own, Assembled(PlainAssembly(OfTheState(g, own.sides)), [], True)  # type: ignore[arg-type]
        return own, Assembled(StateBorder(own.sides, self.has_bundle, g), self._border(), False)

    def of_an_energy(self) -> tuple[_Multipliers, Assembled]:
        problem: Any = self.constraint.function
        if jax.tree.structure(problem.manifold, is_manifold) != self.context.tree:
            raise ValueError(
                f"The energy in {self.name} must have the same spaces as the problem: its state is "
                f"{self.context.tree}."
            )
        own, gradient = self._multipliers((), ()), assemble(problem.residual, None, self.context)
        energy = assemble(energy_of(problem), None, self.context).assembly  # type: ignore[arg-type]
        border = EnergyBorder(own.sides, self.has_bundle, energy, gradient.assembly)
        count = len(self.context.fields)
        inner = [_widened(stencil, range(count), count + 1) for stencil in gradient.stencils]
        return own, Assembled(border, inner + self._border(), False)

    def of_rows(self, free: list[np.ndarray]) -> tuple[_Multipliers, Assembled]:
        term: Any = self.constraint.function
        context, name = self.context, "function of a Constraint with nodes"
        given = distribute(context.tree, term.nodes, f"The nodes of {self.name}")
        tables = list(map(checked_nodes, given, context.fields))
        if all(table is None for table in tables):
            raise ValueError(f"The nodes of {self.name} have no rows. Leave it out.")

        @context.on_pairs
        def of_state(x: State, row: PyTree, args: Args) -> Array:
            return _real(called(term.function, name, x=x, data_row=row, args=args), context.dtype)

        def g(x: list[Any], row: PyTree, args: Args) -> Array:
            return of_state(context.tree.unflatten(x), row, args)

        def function(x: list[Any], e: list[Any], rows: PyTree, args: Args) -> Array:
            x, e = split_complex((x, e))
            return tested(lambda y: g(y, rows[0], args), rows[1], x[:-1], x[-1][0], e[:-1], e[-1])

        local = [
            None if table is None else _blank((table.shape[1], *f.point_shape), context)
            for table, f in zip(tables, context.fields, strict=True)
        ]
        row = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[1:], a.dtype), term.data)
        value = jax.eval_shape(
            lambda x, row, a: g(x, row, context.arguments.rebuild(a)), local, row, context.args
        )
        pairs = zip(free, tables, strict=True)
        moves = np.any([mask[t].any(axis=(1, 2)) for mask, t in pairs if t is not None], axis=0)
        own = self._multipliers(moves.shape, value.shape)._replace(is_idle=~moves)
        nodes = [*tables, np.arange(len(moves))]
        wider = context._replace(
            tree=jax.tree.structure([0] * len(nodes)), fields=[*context.fields, own.field]
        )
        return own, assemble((Term(function, nodes, (term.data, own.sides)),), None, wider)

    def _border(self) -> list[Stencil]:
        def joined(index: int, field: StateField) -> Stencil:
            nodes: list[Any] = [None] * len(self.context.fields) + [np.zeros((field.count, 1), int)]
            nodes[index] = np.arange(field.count)[:, None]
            return Stencil(nodes, nodes)

        return [joined(*own) for own in enumerate(self.context.fields)]

    def _multipliers(self, rows: tuple[int, ...], value: tuple[int, ...]) -> _Multipliers:
        """One for an equation or a single bound, and otherwise one for each side."""
        lower, upper, context = self.constraint.lower, self.constraint.upper, self.context
        ops: ModuleType = np if is_known(lower) and is_known(upper) else jnp
        is_one = lower is None or upper is None or lower is upper
        is_one = is_one or (ops is np and bool(np.all(lower == upper)))
        low, high = (
            _fitted(default if own is None else own, rows, value, self.name, ops)
            for own, default in ((lower, -np.inf), (upper, np.inf))
        )
        # λ ≥ 0 at a lower bound. Of an equation's two, the first is free and the second is zero.
        same = low == high
        sides = [
            (low, ops.where(same, -np.inf, 0), ops.where(low == -np.inf, 0, np.inf)),
            (high, ops.where(same | (high == np.inf), 0, -np.inf), ops.zeros(high.shape)),
        ]
        sides = sides if not is_one else sides[1:] if lower is None else sides[:1]
        bounds, least, most = (
            ops.stack(own, -1).reshape(math.prod(rows), math.prod(value), -1)
            for own in zip(*sides, strict=True)
        )
        bounds = on_device(ops.where(ops.isinf(bounds), 0, bounds).astype(context.dtype))
        geometry = Geometry(self.name, Euclidean(*bounds.shape[1:]), None, None)
        field = make_field(geometry, _blank(bounds.shape, context), *context[3:])
        weights, is_idle = on_device(np.ones(bounds.shape, context.dtype)), np.zeros(1, bool)
        sides = Sides(bounds, weights, self.number)  # type: ignore[assignment]
        return _Multipliers(field, sides, rows + value, least, most, is_idle)  # type: ignore[arg-type]


def _fitted(
    bound: Numeric, rows: tuple[int, ...], value: tuple[int, ...], name: str, ops: ModuleType
) -> Numeric:
    """Broadcast to the shape of the multipliers. Their last axes come first, as in NumPy."""
    shape = np.shape(bound)
    if shape == rows and not _broadcasts(shape, rows + value):
        bound = ops.reshape(bound, rows + (1,) * len(value))
    elif not _broadcasts(shape, rows + value):
        raise ValueError(
            f"A bound of {name} has shape {shape}, but its values have shape {rows + value}."
        )
    return ops.broadcast_to(bound, rows + value)


def _broadcasts(shape: tuple[int, ...], target: tuple[int, ...]) -> bool:
    pairs = zip(shape[::-1], target[::-1], strict=False)
    return len(shape) <= len(target) and all(n in (1, m) for n, m in pairs)


def _limits(bounds: Bounds, context: Context, fields: list[StateField]) -> tuple[Array, Array]:
    """Its lower and its upper bound on each unknown."""
    if not any(map(_is_ordered, context.fields)):
        raise ValueError("Bounds holds real Euclidean leaves, and there is none. Use a Constraint.")

    def of_fields(given: PyTree, default: float) -> list[Any]:
        is_shared = not isinstance(given, dict | list | tuple) and np.ndim(given) == 0
        own = distribute(context.tree, given, "A bound in Bounds")
        own += [None] * (len(fields) - len(own))
        pairs = zip(fields, own, strict=True)
        return [
            _of_field(f, None if is_shared and not _is_ordered(f) else b, default) for f, b in pairs
        ]

    lower, upper = of_fields(bounds.lower, -np.inf), of_fields(bounds.upper, np.inf)
    for field, low, high in zip(fields, lower, upper, strict=True):
        require_order(low, high, f"Bounds on {field.name}")
    low, high = (_joined([a.ravel() for a in own], context.dtype) for own in (lower, upper))
    return low, high


def _is_ordered(field: StateField) -> bool:
    return field.is_flat and not field.is_complex


def _of_field(field: StateField, bound: Numeric, default: float) -> Numeric:
    if bound is None or (not _is_ordered(field) and is_known(bound) and np.all(bound == default)):
        return np.full(
            field.node_shape + (field.point_shape if field.is_flat else (field.dim,)), default
        )
    if not _is_ordered(field):
        raise ValueError(
            f"Bounds holds only Euclidean leaves that are real, but {field.name} is on "
            f"{field.description}. Give None for it, and use a Constraint."
        )
    shape = field.node_shape + field.point_shape
    if isinstance(bound, tuple):
        bound = np.array(bound) if all(map(is_known, bound)) else jnp.stack(bound)
    if not _broadcasts(np.shape(bound), shape):
        raise ValueError(
            f"A bound in Bounds has shape {np.shape(bound)}, but {field.name} has shape {shape}."
        )
    return (np if is_known(bound) else jnp).broadcast_to(bound, shape)


def _joined(arrays: list[Numeric], dtype: DTypeLike) -> Array:
    ops: ModuleType = np if all(map(is_known, arrays)) else jnp
    return on_device(ops.concatenate([own.astype(dtype) for own in arrays]))


def _widened(stencil: Stencil, used: Sequence[int], count: int) -> Stencil:
    """For a pattern of so many groups."""

    def spread(nodes: Any) -> list[Any]:
        own = dict(zip(used, nodes, strict=True))
        return [own.get(group) for group in range(count)]

    rows = spread(stencil.rows)
    return Stencil(rows, rows if stencil.columns is stencil.rows else spread(stencil.columns))


def _blank(shape: tuple[int, ...], context: Context) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(shape, context.dtype)
