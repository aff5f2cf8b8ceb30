"""Points of a solution curve, found by the compiled corrector and kept on the host."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..kernels import Static, compiled
from ..linalg import Signature
from ..newton import Solution, Status, make_options, run
from ..system import Points, Prepared
from ._extended import Extended, Plane, extend

_CORRECTOR_STEPS = 12
_MOST_DENSE_UNKNOWNS = 10_000


class Point(NamedTuple):
    """A solution. Vectors are flat: the entries of all fields in the surrounding space, then λ."""

    x: np.ndarray
    tangent: np.ndarray  # of any length
    signature: Signature | None  # of the Newton matrix, unless that is too large to form
    frames: list[tuple[np.ndarray, np.ndarray]]  # the two bases of the fields that have a bundle

    @property
    def parameter(self) -> float:
        return float(self.x[-1])


class Curve:
    def __init__(
        self, prepared: Prepared, args: Callable[[Any], Any], bundled: tuple[int, ...]
    ) -> None:
        self._flat, self._pattern = extend(prepared, args), prepared.built.pattern
        self._options = make_options(prepared, None, None, _CORRECTOR_STEPS, None, False)
        has_matrix = not self._pattern.full or self._pattern.size <= _MOST_DENSE_UNKNOWNS
        self._wanted = Static((has_matrix, bundled))
        self.system: Extended = self._flat.tree
        self._shapes = [(field.count, *field.point_shape) for field in self.system.fields]
        self.sizes = np.array([np.prod(shape) for shape in self._shapes], int)
        self.counts = np.array([shape[0] for shape in self._shapes])
        self.eps = float(np.finfo(self.system.dtype).eps)
        self.along_parameter = np.append(np.zeros(self.sizes.sum() - 1), 1.0)
        self._latest: Solution | None = None

    @property
    def was_undamped(self) -> bool:
        """Whether `solve` would have gone the way of the last correction."""
        assert self._latest is not None
        return not (np.asarray(self._latest.history.theta)[: self._latest.steps - 1] > 0.5).any()

    @property
    def cause(self) -> tuple[Status, str]:
        """Why the last correction was of no use."""
        assert self._latest is not None
        if self._latest.status in (Status.CONVERGED, Status.TOO_MANY_STEPS):
            return Status.SINGULAR, "It may end or have a corner there, or a symmetry blurs it."
        return self._latest.status, self._latest.message

    def correct(self, guess: np.ndarray, normal: np.ndarray) -> Point | None:
        """The solution in the plane through the guess, with a tangent on the side of the normal."""
        anchor = self._fields(guess)
        plane = Plane(self._fields(normal / abs(normal).max()), anchor)
        solution = self._latest = run(self._flat, anchor, plane, self._options, None, False)
        if not solution.converged:
            return None
        tangent, entries, frames = jax.device_get(
            _examine(self._flat.recipe, self._wanted, self._flat.arrays, solution.value, plane)
        )
        if not all(np.isfinite(a).all() for a in [*tangent, *entries]):
            return None
        signature = Signature(self._pattern.to_scipy(entries), self.eps) if entries else None
        return Point(flat(solution.value), flat(tangent), signature, frames)

    def move(self, x: np.ndarray, change: np.ndarray) -> np.ndarray:
        """Retract the tangent part of a change."""
        return flat(_move(self._flat.recipe, self._flat.arrays, *map(self._fields, (x, change))))

    def vector(self, x: np.ndarray, coordinates: np.ndarray) -> np.ndarray:
        """The tangent vector with these coordinates of the free unknowns, and no change of λ."""
        whole = np.zeros(self._pattern.size + 1, self.system.dtype)
        whole[:-1][self._pattern.is_free] = coordinates
        return flat(compiled(Extended.tangent)(self.system, self._fields(x), whole))

    def lengths(self, vector: np.ndarray) -> np.ndarray:
        """For each field, the root mean square over its nodes."""
        sums = np.add.reduceat(vector**2, np.cumsum(self.sizes) - self.sizes)
        return np.sqrt(sums / self.counts)

    def state(self, x: np.ndarray) -> Any:
        """The pytree that the user knows, for one vector or a stack of them."""
        inner, parts = self.system.inner, np.split(x, np.cumsum(self.sizes)[:-1], axis=-1)
        return inner.tree.unflatten(
            part.reshape(x.shape[:-1] + field.node_shape + field.point_shape).astype(inner.dtype)
            for field, part in zip(inner.fields, parts[:-1], strict=True)
        )

    def _fields(self, vector: np.ndarray) -> list[Any]:
        parts = np.split(vector.astype(self.system.dtype), np.cumsum(self.sizes)[:-1])
        return [part.reshape(shape) for part, shape in zip(parts, self._shapes, strict=True)]


def flat(fields: Any) -> np.ndarray:
    return np.concatenate([np.ravel(np.asarray(own, float)) for own in fields])


@compiled
def _move(recipe: Static, arrays: list[Array], x: Points, change: Points) -> Points:
    system = recipe.value.unflatten(arrays)
    return system.retract(x, system.coordinates(x, change))


@compiled
def _examine(recipe: Static, wanted: Static, arrays: list[Array], x: Any, plane: Plane) -> Any:
    system, (has_matrix, bundled) = recipe.value.unflatten(arrays), wanted.value
    x = system.points(x)
    _, operator, _ = system.linearize(x, plane)
    factors = system.plan.factor(operator)
    tangent = factors.release(factors.solve(system.zero().at[-1].set(1)))
    args, entries = system.args_at(x[-1][0]), list(operator.inner.entries)
    if has_matrix and not entries:
        entries = system.inner.assemble(x[:-1], args)[1]

    def frames(index: int) -> tuple[Array, Array]:
        field = system.fields[index]

        def bases(y: Array, unit: Array) -> tuple[Array, Array]:
            return field.tangent(y, unit).ravel(), field.test_vector(y, unit, args).ravel()

        at_nodes = jax.vmap(jax.vmap(bases, (None, 0)), (0, None))
        return at_nodes(x[index], jnp.eye(field.dim, dtype=system.dtype))

    return system.tangent(x, tangent), entries if has_matrix else [], list(map(frames, bundled))
