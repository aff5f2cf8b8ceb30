"""Forces along the orbits of a symmetry. Steps across the orbits cannot remove them."""

import numpy as np
from jax import Array

from ..drivers import when, xp
from ._method import Evidence
from ._model import Model
from ._round_off import last_places, step_floor

_COHERENT = 16  # how much larger a sum of round-off may be than if its signs were random


def judge_orbits(
    model: Model, seen: Evidence, residual: Array, seems_solved: Array, is_rough: bool
) -> tuple[Array, Array]:
    """Whether the forces along the orbits cancel; and whether they do not, and x has come to rest.

    If the user's tolerance `is_rough`, they need only be as small as the rest of the residual.
    """
    equation, found = model.equation, seen.round_off
    is_still = seen.is_measured & seen.tiny & (model.lengths <= step_floor(equation, found)).all()

    def judged() -> tuple[Array, Array]:
        noise = equation.matrix.bound(last_places(equation, equation.x))
        noise = noise if found is None else noise + found.residual
        slack = abs(residual) * (1 / (4 * _COHERENT) if is_rough else 0)
        cancel = _cancel(equation.matrix.orbits, residual, noise + slack)
        # On a graded mesh, a force that is lost in the sum may still show in the coarse cells.
        left = xp.minimum(abs(residual), abs(residual + equation.matrix.times(model.direction)))
        shows = ~seems_solved & (left > _COHERENT * noise).any()
        return cancel, is_still & (~cancel | shows)

    return when((seems_solved | is_still) & ~seen.zeros.any(), judged, (np.True_, np.False_))


def _cancel(orbits: Array, residual: Array, noise: Array) -> Array:
    """Whether the forces along each orbit sum to zero.

    Such a sum has far less round-off than the bounds on its terms would allow.
    """
    terms = abs(orbits) * noise[None]
    largest = terms.max(axis=1) + np.finfo(noise.dtype).tiny  # squares may underflow
    allowed = _COHERENT * largest * xp.linalg.norm(terms / largest[:, None], axis=1)
    return (abs(orbits @ residual) <= allowed).all()
