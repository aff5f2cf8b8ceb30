"""Whether the Newton matrix is singular to within round-off, and in how many directions."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array
from scipy.sparse.linalg import splu

from ..kernels import compiled
from ..linalg import Operator
from ._field import Points
from ._prepare import Prepared
from ._system import System

# A matrix counts as singular if round-off would move x by more than this fraction of its size.
SINGULAR = 1e-3
SYMMETRY = (
    "A symmetry does that, and so does missing boundary data. Remove the freedom by fixing a node "
    "or by a constraint; or for an energy use minimize, which needs neither."
)

_MOST_COUNTED, _LARGEST_DENSE, _LARGEST_SPARSE = 24, 1_000, 50_000
_MAGNIFIED = 1024


def _units(system: System, x: Points) -> Array:
    magnitudes = system.magnitudes(x)
    return jnp.where(magnitudes > 0, magnitudes, 1)


def _row_sizes(system: System, x: Points, args: list[Array], operator: Operator) -> Array:
    """How large the terms of each row are, with those that cancel within an entry.

    A row that is all round-off would look like any other once it is scaled. It gives itself away
    by how much it changes when x is rounded differently.
    """
    plain, units = system.plain(), _units(system, x)
    errors = _MAGNIFIED * jnp.finfo(system.dtype).eps * system.sizes(x, 0 * units)
    errors *= system.scaled_probe(jnp.ones_like(units), seed=2)

    def product(t: Array) -> Array:
        def G(c: Array) -> Array:
            return plain.residual(x, plain.retract(x, c), args)

        return jax.jvp(G, (t * errors,), (system.scaled_probe(units),))[1]

    near, far = jax.lax.map(product, np.array([1, 2], system.dtype))
    cancelled = jnp.nan_to_num(abs(far - near)) / (_MAGNIFIED * jnp.finfo(system.dtype).eps)
    return system.bound(operator, system.spread(units)) + cancelled


@compiled
def sensitivity(system: System, x: Points, args: list[Array]) -> Array:
    """By what fraction of its size round-off in the equations would move x."""
    _, operator, _ = system.linearize(x, args)
    units, factors = _units(system, x), system.plan.factor(operator)
    terms = _row_sizes(system, x, args, operator) * system.scaled_probe(jnp.ones_like(units), 1)
    error = factors.release(system.lengths(factors.estimate(terms)))
    return jnp.finfo(system.dtype).eps * error.max() / units.max()


@compiled
def _scaled_matrix(
    system: System, x: Points, args: list[Array]
) -> tuple[list[Array], Array, Array]:
    _, entries, _ = system.assemble(x, args)
    operator = system.linearize(x, args)[1]._replace(entries=entries)
    return entries, _row_sizes(system, x, args, operator), system.spread(_units(system, x))


def null_directions(prepared: Prepared) -> int:
    """The dimension of the null space of a matrix known to be singular; or 0 if that is costly."""
    pattern = prepared.built.pattern
    if pattern.size > (_LARGEST_DENSE if pattern.full else _LARGEST_SPARSE):
        return 0
    entries, rows, columns = jax.device_get(_scaled_matrix(*prepared.inputs))
    weights = 1 / np.where(rows > 0, rows, 1)[pattern.is_free].astype(float)
    matrix = pattern.to_scipy(entries) * weights[:, None] * columns[pattern.is_free][None]
    if not np.isfinite(matrix.data).all():
        return 0
    threshold = min(np.finfo(rows.dtype).eps / SINGULAR, 1e-5)
    values = _least_singular_values(scipy.sparse.csc_array(matrix), threshold)
    count = int((values <= threshold).sum())
    return 0 if count == len(values) < matrix.shape[0] else count


def _least_singular_values(matrix: scipy.sparse.csc_array, threshold: float) -> np.ndarray:
    """All of a small matrix. Of a large one, upper bounds on a few, by inverse iteration."""
    n = matrix.shape[0]
    if n <= _LARGEST_DENSE:
        return np.linalg.svd(matrix.toarray(), compute_uv=False)
    try:
        factors = splu((matrix + threshold / 8 * scipy.sparse.eye_array(n)).tocsc())
    except RuntimeError:
        return np.zeros(0)
    block = np.random.default_rng(0).standard_normal((n, _MOST_COUNTED))
    for transpose in "TN":
        block = np.linalg.qr(factors.solve(block, transpose))[0]
    return np.linalg.svd(matrix @ block, compute_uv=False)


def null_directions_in_words(count: int) -> str:
    return f", with {count} null direction{'s' * (count > 1)}" if count else ""
