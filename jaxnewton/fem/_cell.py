"""What a term computes on one cell or facet: the integrand at its quadrature points, summed."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ..geometry import Manifold
from ..system import Known, scalar


class Jet(NamedTuple):
    """A function at one point. `grad` has the shape of `value`, then the mesh's dimension."""

    value: Array
    grad: Array


class Cell(eqx.Module):
    """Quadrature on one cell or facet. Tables that all rows share are constants, and fold."""

    integrand: Callable[..., Any]
    manifolds: list[Manifold | None]  # of the projected spaces
    tree: Any = eqx.field(static=True)
    shared: Known = eqx.field(static=True)

    def jets(self, nodal: Any, row: dict[str, Any]) -> list[Jet]:
        """The polynomials of all spaces, at all quadrature points."""
        jets = []
        tables = row["tables"] or self.shared.tree["tables"]
        for own, (values, gradients) in zip(jax.tree.leaves(nodal), tables, strict=True):
            values, gradients, inverse = (
                a.astype(own.dtype) for a in (values, gradients, row["inverse"])
            )
            # The gradients sum to zero. Differences avoid the cancellation that would cause.
            reference = jnp.einsum("qnr,n...->q...r", gradients[:, 1:], own[1:] - own[:1])
            inverse = jnp.broadcast_to(inverse, (len(values), *inverse.shape[1:]))
            grad = jnp.einsum("q...r,qrd->q...d", reference, inverse)
            jets.append(Jet(jnp.tensordot(values, own, 1), grad))
        return jets

    def projected(self, jets: list[Jet]) -> list[Jet]:
        def project(manifold: Manifold, jet: Jet) -> Jet:
            value, derivative = jax.linearize(manifold.project, jet.value)
            return Jet(value, jax.vmap(derivative, -1, -1)(jet.grad))

        pairs = zip(self.manifolds, jets, strict=True)
        return [jet if manifold is None else project(manifold, jet) for manifold, jet in pairs]

    def integral(
        self, at_point: Callable[..., Any], jets: Any, row: dict[str, Any], args: Any
    ) -> Array:
        dtype = jax.tree.leaves(jets)[0].dtype
        last = (args,) if row["cell_data"] is None else (args, row["cell_data"])
        values = jax.vmap(lambda own, point: at_point(own, point, *last))(
            jets, row["points"].astype(dtype)
        )
        weights = self.shared.tree["weights"].astype(dtype) * row["measure"].astype(dtype)
        return jnp.tensordot(weights, values, 1)


class WeakFormCell(Cell):
    def __call__(self, x: Any, e: Any, row: dict[str, Any], args: Any) -> Array:
        def at_point(jets: tuple[list[Jet], list[Jet]], *rest: Any) -> Array:
            u, v = jets
            if any(manifold is not None for manifold in self.manifolds):
                u, v = jax.jvp(self.projected, (u,), (v,))
            return _number(self.integrand(self.tree.unflatten(u), self.tree.unflatten(v), *rest))

        return self.integral(at_point, (self.jets(x, row), self.jets(e, row)), row, args)


class QuantityCell(Cell):
    def __call__(self, x: Any, row: dict[str, Any], args: Any) -> Array:
        return self.integral(self.at_point, self.jets(x, row), row, args)

    def at_point(self, u: list[Jet], *rest: Any) -> Array:
        return jnp.asarray(self.integrand(self.tree.unflatten(self.projected(u)), *rest))


class EnergyCell(QuantityCell):
    def at_point(self, u: list[Jet], *rest: Any) -> Array:
        return _number(super().at_point(u, *rest))


def _number(value: Any) -> Array:
    # On an interval, the product of two derivatives has shape (1,).
    return scalar(value[0] if getattr(value, "shape", None) == (1,) else value, "integrand")
