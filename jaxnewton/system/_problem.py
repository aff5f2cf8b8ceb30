"""The problem as the user states it."""

import copy
from collections.abc import Callable, Collection, Hashable, Sequence
from typing import Any

import equinox as eqx
import jax

from .._types import Args, Numeric, PyTree, Scalar, State, Tangent
from ..geometry import as_pytree
from ._functions import EnergyDerivative, FieldPairing, is_manifold
from ._functions import called as called
from ._functions import scalar as scalar
from ._term import Known, Nonlocal, Term, Wrapper, known
from ._term import as_array as as_array

Residual = Callable[..., Scalar] | tuple[Term | Nonlocal, ...]


class Restriction(eqx.Module):
    """The base of `Constraint` and `Bounds`, which `subject_to` takes."""


class Problem(eqx.Module):
    """Find x with F(x)(e) = 0 for every test vector e.

    Args:
        residual: `residual(x, e, args)`, a scalar that is linear in `e`; or a list of `Term`.
        manifold: a manifold, or a pytree of them for a product. Leading axes of x count nodes.
        transport: `transport(y, y_new, e)` at one node, or a pytree of such functions.
        bundle: a `Bundle` of test vectors, or a pytree of them. The default is the tangent bundle.
        fixed: a boolean mask over nodes, or over their entries; or a pytree of them. What is
            fixed keeps its value from the start.
        coupling: for a plain function, which nodes interact: a bandwidth, or an (edges, 2) array.
        dual: the key, or a list of the keys, of the leaves in which an energy is maximised or
            linear, such as a potential or a pressure. `minimize`, `stability` and a branch's
            `unstable` then judge the energy that is left.
        symmetries: the generators of continuous symmetries. Each takes x to the tangent of an
            orbit, shaped like x, as `lambda psi: 1j * psi` does for a free phase.
    """

    residual: Residual
    manifold: PyTree
    transport: PyTree
    bundle: PyTree
    constraints: tuple[Restriction, ...]
    symmetries: tuple[Callable[[State], Tangent], ...]
    _dual: tuple[bool, ...] = eqx.field(static=True)  # for each leaf
    _fixed: Known = eqx.field(static=True)
    _coupling: Known = eqx.field(static=True)

    def __init__(
        self,
        residual: Callable[..., Scalar] | Term | Nonlocal | Sequence[Term | Nonlocal],
        manifold: PyTree,
        transport: PyTree = None,
        *,
        bundle: PyTree = None,
        fixed: PyTree = None,
        coupling: Numeric = None,
        dual: Hashable | Collection[Hashable] = None,
        symmetries: Sequence[Callable[[State], Tangent]] | None = None,
    ) -> None:
        self.residual = _as_residual(residual)
        leaves = jax.tree.leaves(manifold, is_leaf=is_manifold)
        if not leaves or not all(map(is_manifold, leaves)):
            raise TypeError(
                f"manifold must be a manifold such as Sphere(3), or a pytree of them: {manifold!r}."
            )
        self.manifold, self.bundle, self.constraints = manifold, bundle, ()
        self._dual, self.symmetries = _dual_leaves(manifold, dual), _as_generators(symmetries)
        self.transport = jax.tree.map(as_pytree, transport, is_leaf=callable)
        self._fixed, self._coupling = known(fixed, "fixed"), known(coupling, "coupling")
        if self.symmetries and bundle is not None:
            raise ValueError("symmetries take no bundle: an orbit is tested with tangent vectors.")
        if coupling is not None and isinstance(self.residual, tuple):
            raise ValueError("Terms say which nodes interact themselves. Leave coupling out.")

    @classmethod
    def from_energy(
        cls,
        energy: Callable[..., Scalar] | Term | Nonlocal | Sequence[Term | Nonlocal],
        manifold: PyTree,
        *more: PyTree,
        **options: PyTree,
    ) -> "Problem":
        """The critical points of an energy.

        Args:
            energy: `energy(x, args)`; or a list of `Term`s of `function(x_local, data_row, args)`,
                and `Nonlocal`s.
            manifold: as for `Problem`.
            more: the further arguments of `Problem`.
            options: its further arguments by keyword.

        Returns:
            A `Problem`, whose residual is the derivative of the energy.

        Examples:
            >>> height = jn.Problem.from_energy(lambda y, args: y[1], jn.Sphere(2))
            >>> print(f"{jn.minimize(height, [1.0, 0]).energy:.6f}")
            -1.000000
        """
        return cls(
            _each_function(EnergyDerivative, _as_residual(energy)), manifold, *more, **options
        )

    @classmethod
    def from_vector_field(
        cls,
        field: Callable[[State, Args], Tangent],
        manifold: PyTree,
        *more: PyTree,
        **options: PyTree,
    ) -> "Problem":
        """The zeros of a tangent vector field.

        Args:
            field: `field(x, args)`, shaped like x.
            manifold: as for `Problem`.
            more: the further arguments of `Problem`.
            options: its further arguments by keyword.

        Returns:
            A `Problem`, whose residual is the inner product of the field with the test vector.

        Examples:
            >>> drift = jn.Problem.from_vector_field(lambda x, args: 8 - x**3, jn.Euclidean())
            >>> print(f"{jn.solve(drift, 1.0).value:.6f}")
            2.000000
        """
        return cls(FieldPairing(as_pytree(field), manifold), manifold, *more, **options)

    def subject_to(self, *constraints: Restriction) -> "Problem":
        """A new problem, under these `Constraint`s and `Bounds` as well as its own.

        Args:
            constraints: any number of either kind.

        Returns:
            A `Problem`. Its solutions have one array of `multipliers` for each, in this order.

        Examples:
            >>> bowl = jn.Problem.from_energy(lambda x, args: (x - 3) ** 2, jn.Euclidean())
            >>> print(jn.minimize(bowl.subject_to(jn.Bounds(upper=1)), 0.0).value)
            1.0
        """
        for own in constraints:
            if not isinstance(own, Restriction):
                hint = " Unpack a list with *." * isinstance(own, list | tuple)
                raise TypeError(f"subject_to takes a Constraint or Bounds, not {own!r:.80}.{hint}")
        new = copy.copy(self)
        object.__setattr__(new, "constraints", self.constraints + constraints)
        return new

    @property
    def fixed(self) -> PyTree:
        """The mask of what is fixed, or a pytree of masks."""
        return self._fixed.tree

    @property
    def coupling(self) -> Numeric:
        """The bandwidth or the edges that were given, or None."""
        return self._coupling.tree


def _dual_leaves(manifold: PyTree, dual: object) -> tuple[bool, ...]:
    paths = [path for path, _ in jax.tree.flatten_with_path(manifold, is_manifold)[0]]
    keys = [_key(path[0]) if path else None for path in paths]
    given = [] if dual is None else dual if isinstance(dual, list | tuple | set) else [dual]
    if unknown := [key for key in given if key not in keys]:
        listed = ", ".join(repr(key) for key in dict.fromkeys(keys) if key is not None)
        raise ValueError(
            f"dual names {unknown[0]!r}, but the state's keys are: {listed or 'none'}."
        )
    if all(leaves := tuple(key in given for key in keys)):
        raise ValueError("dual names every leaf. To find a maximum, minimise the negated energy.")
    return leaves


def _as_generators(symmetries: object) -> tuple[Callable[[State], Tangent], ...]:
    given = () if symmetries is None else [symmetries] if callable(symmetries) else symmetries
    if not (isinstance(given, list | tuple) and all(map(callable, given))):
        raise TypeError(
            "symmetries must be a list of functions from x to a tangent vector, such as "
            f"[lambda psi: 1j * psi], but is {symmetries!r:.80}."
        )
    return tuple(map(as_pytree, given))


def _key(entry: Any) -> Hashable:
    return next(getattr(entry, name) for name in ("key", "idx", "name") if hasattr(entry, name))


def has_energy(problem: Problem) -> bool:
    residual = problem.residual
    functions = [t.function for t in residual] if isinstance(residual, tuple) else [residual]
    return all(isinstance(function, EnergyDerivative) for function in functions)


def energy_of(problem: Problem) -> Residual | None:
    """The energy behind a problem, in the form of a residual that ignores its test vector."""
    if not has_energy(problem):
        return None
    return _each_function(lambda d: lambda x, e, *rest: d.energy(x, *rest), problem.residual)


def _as_residual(residual: object) -> Residual:
    if callable(residual):
        return as_pytree(residual)
    terms = residual if isinstance(residual, list | tuple) else (residual,)
    if not (terms and all(isinstance(own, Term | Nonlocal) for own in terms)):
        raise TypeError(
            "A residual or an energy is a function, a Term or a list of Terms. In a list, a "
            "function of all nodes is Nonlocal(function)."
        )
    return tuple(terms)


def _each_function(wrap: Wrapper, residual: Residual) -> Residual:
    if isinstance(residual, tuple):
        return tuple(term._wrapped(wrap) for term in residual)
    return wrap(residual)
