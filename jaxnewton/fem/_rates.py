"""A mass or a drag as an integral."""

import dataclasses
from collections.abc import Sequence
from typing import ClassVar

from jax import Array

from .._types import Args, Numeric, PyTree
from ..system import Nonlocal, Term, called
from ._forms import Integrands, _terms
from ._space import Jet, Spaces
from .integrals import WeakFormCell


class _RateCell(WeakFormCell):
    functions: ClassVar[int] = 3

    def evaluate(self, unknown: Sequence[list[Jet]], *rest: PyTree) -> Array:  # type: ignore[override]
        def integrand(u: PyTree, v: PyTree, point: Array, args: Args, *more: PyTree) -> Numeric:
            further = {f"argument_{6 + i}": own for i, own in enumerate(more)}
            given = {"u": u, "rate": self.tree.unflatten(unknown[1]), "v": v, "point": point}
            return called(self.integrand, "integrand", **given, args=args, **further)

        cell = dataclasses.replace(self, integrand=integrand)
        return WeakFormCell.evaluate(cell, unknown[::2], *rest)

    def projected(self, *unknown: list[Jet]) -> Sequence[list[Jet]]:
        """A rate is projected as a test function is."""
        u, rate, v = unknown
        (value, rate), (_, v) = (WeakFormCell.projected(self, u, own) for own in (rate, v))
        return value, rate, v


def form(
    integrand: Integrands, spaces: Spaces, quadrature: int | str | None = None
) -> tuple[Term | Nonlocal, ...]:
    """The mass or the drag ∫ integrand(u, rate, v, point, args) of a `Motion`.

    Args:
        integrand: `rate` is the velocity of u, and v the test function; each has `.value` and
            `.grad`. It may also be an `Integral`, a `Term` of `(x, v, e, data_row, args)`, or a
            list of them.
        spaces: the spaces of the problem that moves.
        quadrature: as for `weak_form`. "nodal" lumps the form.

    Returns:
        A tuple of `Term`s, to pass to `Motion` as `mass` or `drag`.

    Examples:
        >>> mesh = skfem.MeshLine(np.linspace(0, 1, 51))
        >>> space = fem.Space(mesh, jn.Euclidean(), 2, fixed="boundary")
        >>> mass = fem.form(lambda u, rate, v, point, args: rate.value * v.value, space)
        >>> motion = jn.Motion(fem.energy(lambda u, point, args: u.grad @ u.grad / 2, space), mass)
        >>> print(f"{jn.modes(motion, np.zeros(101)).frequencies[0]:.5f}")
        3.14159
    """
    return tuple(_terms(integrand, spaces, quadrature, _RateCell))
