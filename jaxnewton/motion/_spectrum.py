"""The eigenvalues s of s² M + s C + K that lie nearest a point, with their errors."""

from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy.sparse import csgraph

from ._inverse import Crowded, Inverse
from ._rest import Rest

LARGEST_DENSE = 150
_SPREAD = 1e4  # of the distances to the shift: round-off grows with it
_MOST_SHIFTS, _MOST_ZEROS = 4, 12
_ROUND_OFF = 4  # eps
_MOST_APPROACHES, _APPROACH = 4, 0.995  # to a crowd of eigenvalues, and the share of the way
_CROWDED = (
    "The eigenvalues did not converge: too many are about equally near. Move `near` towards those "
    "that you want."
)


class Spectrum(NamedTuple):
    """Eigenpairs, one of each conjugate pair. Within `radius` of the point, none is missing."""

    values: np.ndarray
    vectors: np.ndarray  # coordinates, as columns
    errors: np.ndarray  # that round-off may make
    radius: float

    def take(self, index: np.ndarray) -> "Spectrum":
        return Spectrum(self.values[index], self.vectors[:, index], self.errors[index], self.radius)

    def joined(self, other: "Spectrum") -> "Spectrum":
        return Spectrum._make([*map(np.hstack, zip(self[:3], other[:3], strict=True)), self.radius])

    def clusters(self, eps: float) -> np.ndarray:
        """A label for each value, which its repetitions share."""
        width = _blur(self.values, self.errors, eps)
        is_same = abs(self.values[:, None] - self.values) <= width[:, None] + width
        return csgraph.connected_components(is_same)[1]


def nearest(
    rest: Rest, near: complex, count: int, transpose: bool = False, dense: int = LARGEST_DENSE
) -> Spectrum:
    """The eigenpairs nearest a point, in that order.

    There are at least `count` if so many exist, and all if there are at most `dense`. Where a dense
    cluster begins, as above a gap, the rest are those nearest its edge.
    """
    centre = near = complex(near.real, abs(near.imag))
    found = _nothing(rest)
    for _ in range(_MOST_APPROACHES):
        more, edge = _from(rest, centre, count, transpose, dense)
        if centre == near:
            found = more
        else:
            gaps = abs(more.values[:, None] - found.values).min(axis=1, initial=np.inf)
            found = found.joined(more.take(gaps > _blur(more.values, more.errors, rest.eps)))
        if edge is None:
            return found.take(np.argsort(abs(found.values - near), kind="stable"))
        if centre == near:
            found = found._replace(radius=max(found.radius, _APPROACH * abs(edge - near)))
        centre += _APPROACH * (edge - centre)
    raise ArithmeticError(_CROWDED)


def _nothing(rest: Rest, radius: float = 0) -> Spectrum:
    return Spectrum(np.zeros(0, complex), np.zeros((len(rest.has_rate), 0)), np.zeros(0), radius)


def _from(
    rest: Rest, near: complex, count: int, transpose: bool, dense: int
) -> tuple[Spectrum, complex | None]:
    """The eigenpairs from one shift, and the edge of a cluster if that ended the search.

    The shift lies a little beside the point, which may be an eigenvalue.
    """
    if not rest.has_rate.any():
        return _nothing(rest, np.inf), None
    squared = not rest.has_drag.any()
    power, is_quadratic = 1 + squared, rest.has_mass.any() and not squared
    is_small = rest.has_rate.sum() <= dense
    offset = rest.rate_at((1e5 if is_small else 1e2) * rest.eps) ** power
    offset = max(offset, rest.eps**0.5 * abs(near) ** power)
    for _ in range(_MOST_SHIFTS):
        with Inverse.at(rest, near**power + offset, squared, transpose) as inverse:
            found, edge = _search(inverse, near, count, power, dense)
        distances = np.sort(abs(found.values**power - inverse.shift))
        apart = distances[distances > 100 * distances[:1]][:1]
        reach = np.append(distances[:count], apart if (found.values[:1] == 0).any() else []).max(
            initial=0
        )
        if not (reach > (_SPREAD**0.5 if is_quadratic else _SPREAD) * distances[:1]).any():
            break
        if offset > (offset := 0.037 * reach) / 2:
            break
    return found, edge


def _search(
    inverse: Inverse, near: complex, count: int, power: int, dense: int
) -> tuple[Spectrum, complex | None]:
    wanted = count + 1 if power == 2 or inverse.dtype is complex else 2 * count + 2
    found = _nothing(inverse.rest)
    try:
        for values, vectors in inverse.largest(wanted) if inverse.size > dense else ():
            reach = max((1 + 1e-9) / abs(values).min() - abs(inverse.shift - near**power), 0)
            radius = reach if power == 1 else reach / (np.sqrt(abs(near) ** 2 + reach) + abs(near))
            found = _interpreted(inverse, values, vectors, power, near)._replace(radius=radius)
            within = found.take(abs(found.values - near) <= radius + found.errors)
            # Beside the zeros, another value shows whether they can be told from it.
            if len(within.values) >= count + _MOST_ZEROS * (not within.values.any()):
                return within, None
    except Crowded as crowd:
        if not crowd.args[0].size:
            raise ArithmeticError(_CROWDED) from None
        edge = complex(inverse.shift - 1 / crowd.args[0][0])
        edge = np.sqrt(edge) if power == 2 else edge
        return found, complex(edge.real, abs(edge.imag))
    return _interpreted(inverse, *inverse.everything(), power, near), None


def _blur(values: np.ndarray, errors: np.ndarray, eps: float) -> np.ndarray:
    """The distance within which two eigenvalues count as one."""
    return np.clip(errors, eps**0.65 * abs(values), eps**0.4 * abs(values))


def _interpreted(
    inverse: Inverse, inverted: np.ndarray, vectors: np.ndarray, power: int, near: complex
) -> Spectrum:
    rest, shift = inverse.rest, inverse.shift
    values = (shift - 1 / inverted).astype(complex) ** (1 / power)
    slack = _ROUND_OFF * rest.eps * abs(inverted).max(initial=0) / abs(inverted) ** 2
    errors = slack if power == 1 else slack / (abs(values) + np.sqrt(slack))
    vectors = np.asfortranarray(vectors)
    vectors = vectors / abs(vectors).max(axis=0, initial=0)
    sizes = abs(values) + abs(shift) ** (1 / power)
    estimates = [_error(rest, *own) for own in zip(values, sizes, vectors.T, strict=True)]
    errors, inertial = (
        errors + [own[0] for own in estimates],
        np.array([own[1] for own in estimates]),
    )
    # A mass that is singular to round-off gives infinite values, which must not pass for zeros.
    is_small = abs(values) <= 2 * abs(shift) ** (1 / power) + rest.rate_at(rest.eps**0.25)
    kept = is_small | (errors < abs(values) / 2)
    values, vectors, errors = values[kept], vectors[:, kept], errors[kept]
    if power == 1:
        errors = _where_defective(values, inverse.scaled(vectors), errors, inertial[kept])
    values = np.where(abs(values) <= errors, 0, values)
    blur = _blur(values, errors, rest.eps)
    values = np.where(abs(values.imag) <= blur, values.real, values)
    found = Spectrum(values, vectors, errors, np.inf)
    if power == 2:  # with s, −s is an eigenvalue
        values = np.where(abs(values.real) <= blur, 1j * abs(values.imag), values)
        mirrored = np.flatnonzero((values != 0) & (values.imag == 0))
        found = found.take(np.append(np.arange(len(values)), mirrored))
        values = np.append(np.where(values.imag < 0, -values, values), -values[mirrored])
        found = found._replace(values=values + 0)
    kept, zeros = found.values.imag >= 0, np.flatnonzero(found.values == 0)
    if len(zeros) > 1:  # a free mass has the eigenvalue zero twice, with one vector
        _, triangle, order = scipy.linalg.qr(
            found.vectors[:, zeros], mode="economic", pivoting=True
        )
        pivots = abs(np.diag(triangle))
        kept[zeros[order[(pivots > rest.eps**0.25 * pivots[0]).sum() :]]] = False
    found = found.take(kept)
    return found.take(np.argsort(abs(found.values - near), kind="stable"))


def _error(rest: Rest, s: complex, size: float, vector: np.ndarray) -> tuple[float, float]:
    """The error of the eigenvalue s, and the share of the mass in it.

    It is the change of s at which mass and drag make up for the round-off of the entries.
    """
    rate, weights = abs(s), abs(vector)
    # A skew drag pushes other unknowns than those that move, so their equations count too.
    rows = rest.bound("drag", np.ones_like(weights))
    pushed = np.divide(rest.bound("drag", weights), rows, out=weights.copy(), where=rows > 0)
    left = (weights + pushed) / 2
    mass = abs(np.vdot(vector, rest.map("mass")(vector)))
    drag = left @ abs(rest.map("drag")(vector))
    terms = list(enumerate(("stiffness", "drag", "mass")))
    force = sum(size**power * left @ rest.bound(own, weights) for power, own in terms)
    force *= _ROUND_OFF * rest.eps
    if rate**2 * mass + rate * drag <= 1e3 * force:  # near zero, the error of the factors matters
        force += abs(sum(s**power * vector @ rest.map(own)(vector) for power, own in terms))
    may_be_zero = rate**2 * mass + rate * drag <= force
    slope = drag if may_be_zero else 2 * rate * mass + drag
    error = 2 * force / (slope + np.sqrt(slope**2 + 4 * mass * force))
    return error, np.nan_to_num(1 - drag / (2 * rate * mass + drag))


def _where_defective(
    values: np.ndarray, vectors: np.ndarray, errors: np.ndarray, inertial: np.ndarray
) -> np.ndarray:
    """Neighbours that almost share a vector move by the square root of an error.

    The zero of a free phase does. With a mass, their velocities tell them apart as well.
    """
    if len(values) < 2:
        return errors
    gaps = abs(values[:, None] - values) + np.diag(np.full(len(values), np.inf))
    others, gaps = gaps.argmin(axis=1), gaps.min(axis=1)
    vectors = vectors / np.linalg.norm(vectors, axis=0)
    cosines = (vectors[:, others].conj() * vectors).sum(axis=0)
    angles = np.linalg.norm(vectors - cosines * vectors[:, others], axis=0)
    apart = gaps / (abs(values) + abs(values[others])) * np.maximum(inertial, inertial[others])
    larger = errors / np.fmax(angles, apart).clip(np.finfo(float).eps)
    return np.fmax(errors, np.minimum(larger, np.sqrt(gaps * larger)))


def normalised(rest: Rest, found: Spectrum) -> np.ndarray:
    """The vectors, real if they can be, and of unit modal mass; without a mass, of unit length.

    Those of a repeated value are orthogonal in that sense.
    """
    rows, labels = np.array(found.vectors.T, order="C"), found.clusters(rest.eps)
    for label in np.unique(labels):
        block = rows[labels == label]
        rows[labels == label] = _orthonormal(rest, block if block.imag.any() else block.real)
    vectors = rows.T
    is_real = abs(vectors.imag).max(axis=0, initial=0) <= rest.eps**0.5 * abs(vectors).max(
        axis=0, initial=0
    )
    return vectors.real if is_real.all() else vectors


def _orthonormal(rest: Rest, rows: np.ndarray) -> np.ndarray:
    peaks = abs(rows).argmax(axis=1)
    if len(rows) > 1:
        triangle, peaks = scipy.linalg.qr(rows, mode="r", pivoting=True)
        pivots = abs(np.diag(triangle))
        if (pivots > rest.eps**0.25 * pivots[0]).sum() < len(rows):
            return rows  # a defective value has too few vectors
    # Each is one where it peaks and zero where another does, which parts uncoupled modes.
    rows = np.linalg.inv(rows[:, np.sort(peaks[: len(rows)])]) @ rows
    gram = rows.conj() @ np.transpose(list(map(rest.map("mass"), rows)))
    is_massless = np.linalg.eigvalsh(gram)[0] <= rest.eps * abs(gram).max()
    if is_massless or rest.moving.dynamics.has_bundle:
        gram = rows.conj() @ (rest.is_own * rows).T
    return np.linalg.inv(np.linalg.cholesky(gram).conj()) @ rows
