"""One step of the Radau IIA method of three stages, of order five.

The stages' displacements Z and velocities U solve W Z = U and G(c + Z, U, W (U − u)) = 0, where W
differentiates the collocation polynomial. Newton's method for that would need a complex matrix
beside a real one. So W gives way, in the matrix only, to one with the single eigenvalue σ, and all
stages share the real factors of σ² M + σ C + K. This is the single-Newton iteration. The error
estimate is the filtered defect of Hairer and Wanner's RADAU5.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from .._types import PyTree
from ..drivers import each, put, scan, xp
from ..linalg import LinearMap
from ..system import Points
from ._chart import Course, balance
from ._dynamics import Dynamics, Pencil

NODES = np.array([(4 - 6**0.5) / 10, (4 + 6**0.5) / 10, 1])
_POWERS = np.arange(1, 4)
_COEFFICIENTS = np.linalg.inv(NODES[:, None] ** _POWERS)  # of the polynomial, from its stages
DERIVATIVE = (_POWERS * NODES[:, None] ** (_POWERS - 1)) @ _COEFFICIENTS  # h W
_TO_START = np.linalg.inv(np.vander(NODES, increasing=True))[0]  # from the stages alone
_PAST = np.linalg.inv((np.append(0, NODES[:2])[:, None] - 1) ** _POWERS)

# h W gives way to SHIFT · BASIS (I + LOWER) BASIS⁻¹. The entries minimise the worst contraction
# on a linear problem, which is 0.13 for decay and 0.31 for oscillation. It tends to zero for slow
# modes, and algebraic equations take three iterations. No result depends on them.
SHIFT = 60 ** (1 / 3)
BASIS = np.array([[1, 0.0299, -0.0322], [0, 1, 0.2725], [0, 0, 1]])
LOWER = np.array([[0, 0, 0], [-1.2814, 0, 0], [1.3516, -2.3659, 0]])
_MIXING = (np.eye(3) + LOWER) @ np.linalg.inv(DERIVATIVE @ BASIS)


def mixed(table: np.ndarray, rows: Array) -> Array:
    """`table @ rows`, written out, since XLA multiplies such thin matrices slowly."""
    table = xp.asarray(table, rows.dtype)
    return sum(table[..., j, None] * _like(rows[j], table) for j in range(3))  # type: ignore[return-value]


def peaks(rows: Array) -> Array:
    """The largest magnitude of each column, written out for the same reason."""
    return xp.maximum(xp.maximum(abs(rows[0]), abs(rows[1])), abs(rows[2]))


def _like(row: Array, table: Array) -> Array:
    return row[None] if table.ndim > 1 else row


class Step(NamedTuple):
    """The equations of one step from c. Its `stages` are Z, stacked with U if there is a mass."""

    dynamics: Dynamics
    course: Course
    x: Points  # the centre of the chart
    time: Array
    length: Array
    c: Array
    u: Array

    def velocities(self, stages: Array) -> Array:
        return stages[1] if self.dynamics.mass else mixed(DERIVATIVE, stages[0]) / self.length

    def guess(self, past: Array, length: Array) -> Array:
        """Extrapolate stages from `past`: the first three nodes of a step of this length."""
        ahead = NODES.astype(past.dtype) * (self.length / length)
        z = mixed(xp.stack([ahead, ahead**2, ahead**3], 1) @ _PAST.astype(past.dtype), past)
        return xp.stack([z, mixed(DERIVATIVE, z) / self.length]) if self.dynamics.mass else z[None]

    def residual(self, stages: Array) -> Array:
        z, u = stages[0], self.velocities(stages)
        a = mixed(DERIVATIVE, u - self.u[None]) / self.length if self.dynamics.mass else u
        times = self.time + NODES.astype(z.dtype) * self.length
        forces = each(lambda row: self._balance(*row), (times, self.c[None] + z, u, a))
        if not self.dynamics.mass:
            return forces[None]
        return xp.stack([forces, mixed(DERIVATIVE, z) / self.length - u])

    def start(self, stages: Array) -> tuple[Array, Array]:
        """The displacement and the velocity at the start, as the stages alone suggest them."""
        return mixed(_TO_START, stages[0]), mixed(_TO_START, self.velocities(stages))

    def _balance(self, *instant: Array) -> Array:
        return balance(self.dynamics, self.course, self.x, *instant)

    def error(self, stages: Array, shifted: "PencilFactors") -> tuple[Array, Array]:
        """Estimates of the local error in the displacement and in the velocity."""
        slope = mixed(_COEFFICIENTS[0], stages[0]) / self.length
        if not self.dynamics.mass:
            error = shifted.solve(self._balance(self.time, self.c, slope, slope))
            return error, 0 * error
        a = mixed(_COEFFICIENTS[0], stages[1] - self.u[None]) / self.length
        defect = self._balance(self.time, self.c, self.u, a), slope - self.u

        def filtered(defect: PyTree, _: PyTree) -> PyTree:
            z, u = shifted.response(*defect)
            return (shifted.shift * shifted.pencil.mass.times(u), shifted.shift * z), (z, u)

        # The second pass takes out the velocity across constraints, which no later step inherits.
        z, u = scan(filtered, defect, np.arange(2))[1]
        return z[0], u[1]


class PencilFactors(NamedTuple):
    """The factors of a pencil at the shift σ."""

    pencil: Pencil
    shift: Array
    solve: LinearMap

    def response(self, force: Array, slip: Array) -> tuple[Array, Array]:
        """z and u with σ z − u = slip and (σ M + C) u + K z = force."""
        mass, drag = self.pencil.mass, self.pencil.drag
        force = force + self.shift * mass.times(slip) if mass else force
        z = self.solve(force + drag.times(slip) if drag else force)
        return z, self.shift * z - slip

    def correction(self, residual: Array, length: Array) -> Array:
        """The Newton correction, which is subtracted from the stages."""
        mass, shift = self.pencil.mass, self.shift
        rows = xp.stack([mixed(_MIXING, own) for own in residual], 1) * (shift * length)

        def stage(done: Array, row: PyTree) -> PyTree:
            number, lower, own = row
            earlier = [shift * mixed(lower, part) for part in done]
            force = own[0] - mass.times(earlier[1]) if mass else own[0]
            found = self.response(force, (own[1] if mass else 0) - earlier[0])
            return put(done, np.s_[:, number], xp.stack(found[: len(done)])), None

        steps = np.arange(3, dtype=np.int32), LOWER.astype(rows.dtype), rows
        return xp.stack([mixed(BASIS, own) for own in scan(stage, 0 * residual, steps)[0]])
