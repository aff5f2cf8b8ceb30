"""A run under a transform, with the gradient of its steps.

Each step is differentiated by the implicit function theorem, at the length that it was given.
Equinox's loop keeps a fixed number of states, and computes the others again on its way back.
"""

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._types import PyTree
from ..drivers import detached, full_precision, repeat, when
from ..system import Points
from ._chart import Course, located
from ._dynamics import Dynamics
from ._motion import require
from ._radau import SHIFT, PencilFactors, Step, peaks
from ._run_state import Rows, RunState, Settings, begin, goes_on, row_of
from ._stepping import advance, leg

_KEPT_ENTRIES, _CHECKPOINTS = 2_000_000, (12, 200)
_MOST_ITERATIONS = 40
_AT_REST = (
    "The state never moves, so its error cannot choose the steps that its derivatives need. Give "
    "max_step: a tenth of the shortest time that matters, or less."
)

Inputs = tuple[Dynamics, Course, Points, Points, Array]  # with the start and the times


@eqx.filter_custom_vjp
def run(inputs: Inputs, settings: Settings) -> tuple[Rows, RunState]:
    dynamics, course, x, v, times = inputs
    state, last = begin(dynamics.domain, x, v, times, settings), np.int32(len(times) - 1)
    return advance(dynamics, course, settings, state, times, last, np.int32(2**31 - 1))[::-1]


@run.def_fwd
def _run_forwards(perturbed: PyTree, inputs: Inputs, settings: Settings) -> PyTree:
    varied, constant = eqx.partition(inputs, perturbed)

    def points(varied: PyTree) -> PyTree:
        rows, state = _with_checkpoints(eqx.combine(varied, constant), settings)
        return (rows.x, rows.v), (rows, state)

    with full_precision():
        _, pull, (rows, state) = jax.vjp(points, varied, has_aux=True)
    return (rows, state), (pull, rows, state)


@run.def_bwd
def _run_backwards(
    kept: PyTree, pulled: PyTree, _: PyTree, inputs: Inputs, settings: Settings
) -> PyTree:
    pull, rows, state = kept

    def filled(own: Array | None, like: Array) -> Array:
        return jnp.zeros_like(like) if own is None else own

    changes = jax.tree.map(filled, pulled[0][:2], rows[:2], is_leaf=lambda own: own is None)
    noise = 100 * jnp.finfo(state.scales.dtype).eps * inputs[0].domain.magnitudes(state.x)
    is_resolved = (state.scales > noise).any() | jnp.isfinite(settings.max_step)
    with full_precision():
        return pull(require(is_resolved, _AT_REST, changes))[0]


def _with_checkpoints(inputs: Inputs, settings: Settings) -> tuple[Rows, RunState]:
    dynamics, course, x, v, times = inputs
    plain, last = dynamics.plain(), np.int32(len(times) - 1)

    def attempt(carry: PyTree) -> PyTree:
        state, rows = carry
        # In a batch, a run that has ended goes through the motions, and must make no NaN.
        state = state._replace(target=jnp.minimum(state.target, last))
        new, _, _, made = leg(*detached((dynamics, course, settings, state, times, last, None)))
        # A step keeps its share of the interval between two times.
        before, after = times[state.target - 1], times[state.target]
        stretch = (after - before) / detached(after - before)
        time, length = before + stretch * detached(state.elapsed), stretch * made.length
        u = plain.domain.coordinates(state.x, state.v)
        step = Step(plain, course, state.x, time, length, made.c, u)
        frozen = detached((dynamics, step, state.v, made.stages, settings.rtol))
        residual = step.residual(made.stages)
        stages = made.stages - _response(residual, made.advances | made.starts, *frozen)
        time += made.advances.astype(length.dtype) * length
        x, v = located(plain, course, state.x, time, *made.end(step, stages))
        row = Rows(x, v, state.steps + jnp.int32(made.advances))
        has_arrived = new.target > state.target

        def written(buffer: PyTree, own: Array) -> PyTree:
            return buffer.at[row_of(state)].set(own, pred=has_arrived | made.starts)

        rows = jax.tree.unflatten(
            jax.tree.structure(row), map(written, _buffers((None, rows)), jax.tree.leaves(row))
        )
        return new._replace(x=x, v=v), rows

    state = jax.tree.map(jnp.asarray, begin(dynamics.domain, x, v, detached(times), settings))
    rows = jax.tree.map(
        lambda a: jnp.zeros((len(times), *a.shape), a.dtype), Rows(x, v, state.steps)
    )
    count = int(np.clip(_KEPT_ENTRIES // state.past.size, *_CHECKPOINTS))
    state, rows = eqxi.while_loop(
        lambda carry: goes_on(carry[0], last),
        attempt,
        (state, rows),
        buffers=_buffers,
        kind="checkpointed",
        checkpoints=count,
    )
    return rows, detached(state)


def _buffers(carry: PyTree) -> list[PyTree]:
    return [*carry[1].x, *carry[1].v, carry[1].steps]


@eqx.filter_custom_vjp
def _response(residual: Array, *frozen: PyTree) -> Array:
    """Zero, but with the inverse of the stages' Newton matrix as its derivative."""
    return jnp.zeros_like(residual)


@_response.def_fwd
def _response_forwards(_: PyTree, residual: Array, *frozen: PyTree) -> tuple[Array, None]:
    return jnp.zeros_like(residual), None


@_response.def_bwd
def _response_backwards(
    _: PyTree, pulled: PyTree, __: PyTree, residual: Array, used: Array, *rest: PyTree
) -> PyTree:
    zero = jnp.zeros_like(residual)
    return zero if pulled is None else when(used, lambda: _transposed(pulled, *rest), zero)


def _transposed(
    rhs: Array, dynamics: Dynamics, step: Step, v: Points, stages: Array, rtol: Array
) -> Array:
    """The transpose of the step's own iteration. NaN if it fails."""
    shift, domain = SHIFT / step.length, dynamics.domain
    # An iterative solver differentiates the products in turn.
    own = step.dynamics if dynamics.plan.iterative else dynamics
    # The matrix in the middle of the step suits all stages. Curved nodes must keep their bases.
    middle = jnp.where(domain.spread(domain.curved), 0, step.c + stages[0, 1])
    pencil = own.linearize(domain.retract(step.x, middle), v, step.course.args_at(step.time))
    factors = pencil.factor(shift, transpose=True)

    def solve(vector: Array) -> Array:
        """A linear map whose transpose solves with the factors. Nothing else is used."""
        return lax.custom_linear_solve(
            lambda a: a, vector, lambda _, a: a, lambda _, a: factors.solve(domain.masked(a))
        )

    shifted = PencilFactors(pencil, shift, solve)
    correct = jax.vjp(lambda r: shifted.correction(r, step.length), rhs)[1]
    apply = jax.vjp(step.residual, stages)[1]

    def iterate(carry: PyTree) -> PyTree:
        found, left, _, count = carry
        (change,) = correct(left)
        found += change
        sizes = [domain.lengths(peaks(a[0])) for a in (change, found)]
        again = (sizes[0] > rtol / 100 * sizes[1]).any() & (count < _MOST_ITERATIONS)
        is_sound = sizes[0].max() <= jnp.sqrt(rtol) * sizes[1].max()
        return (found, rhs - apply(found)[0], is_sound, count + 1), again

    found, _, is_sound, _ = repeat(iterate, (0 * rhs, rhs, np.False_, np.int32(0)))
    return factors.release(lax.select(is_sound, found, jnp.full_like(found, np.nan)))
