"""The pencil, shifted and inverted, and the eigenvalues of that with the largest magnitude."""

import contextlib
from collections.abc import Iterator

import numpy as np
import scipy.linalg
from scipy.sparse.linalg import ArpackError, ArpackNoConvergence, LinearOperator, eigs

from ._rest import Map, Rest

_MOST_RESTARTS, _ROUGHLY, _MOST_OBLIQUE = 100, 1e-3, 100
_PATIENCE = 20  # restarts, after which a nearer shift is quicker
_SINGULAR = (
    "The linearised motion is singular at every rate: it leaves an unknown without mass or drag "
    "open, or constraints repeat each other. Fix a node of each potential or pressure."
)


class Crowded(Exception):
    """The next eigenvalues are too alike to converge. Its argument has one of them, roughly."""


class Inverse:
    """The operator with the eigenvalues 1 / (shift − s); or with `squared`, 1 / (shift − s²).

    It acts on the displacements of the unknowns with a rate, and on the velocities that matter.
    Both are scaled, so that their units do not decide what is small.
    """

    def __init__(
        self, rest: Rest, shift: complex, squared: bool, transpose: bool, solve: Map
    ) -> None:
        self.rest, self.shift, self._solve = rest, shift, solve
        self._mass, self._drag = (rest.map(own, transpose) for own in ("mass", "drag"))
        forms = [rest.pencil.mass] if rest.has_mass.any() else []
        has_mass = np.asarray(rest.pencil.reached(forms, not transpose))
        self._z = np.flatnonzero(rest.pencil.reached(rest.pencil.forms, not transpose))
        self._u = np.flatnonzero(has_mass & (not squared))
        self._first = self._mass if squared else self._drag
        self.dtype, self.size = type(shift), len(self._z) + len(self._u)
        self._random, ones = np.random.default_rng(0), np.ones(len(has_mass))
        rate = self._slowest(has_mass) if len(self._u) else 1.0
        weights = np.sqrt(rate * rest.bound("mass", ones) + rest.bound("drag", ones))
        weights = np.where(weights > 0, weights / weights.max(), 1)
        self._scales = np.append(weights[self._z], weights[self._u] / rate)

    @classmethod
    @contextlib.contextmanager
    def at(
        cls, rest: Rest, shift: complex, squared: bool, transpose: bool = False
    ) -> Iterator["Inverse"]:
        shift = complex(shift) if np.imag(shift) else float(np.real(shift))
        of_mass, of_drag = (shift, 0) if squared else (shift**2, shift)
        with rest.solver(of_mass, of_drag, transpose) as solve:
            yield cls(rest, shift, squared, transpose, solve)

    def _slowest(self, has_mass: np.ndarray) -> float:
        vector = self._random.standard_normal(len(has_mass)) * has_mass
        for _ in range(3):
            vector = self._solve(self._mass(vector / np.linalg.norm(vector))) * has_mass
        return max(float(np.linalg.norm(vector) or 1) ** -0.5, abs(self.shift))

    def apply(self, vector: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The image, and its displacements of all unknowns."""
        z, u = np.zeros((2, len(self.rest.has_rate)), vector.dtype)
        z[self._z], u[self._u] = np.split(vector / self._scales, [len(self._z)])
        force = self._first(z)
        image = self._solve(force + self._mass(u + self.shift * z) if len(self._u) else force)
        if not np.isfinite(image).all():
            raise ValueError(_SINGULAR)
        velocity = self.shift * image[self._u] - z[self._u]
        return self._scales * np.append(image[self._z], velocity), image

    def scaled(self, displacements: np.ndarray) -> np.ndarray:
        """The displacements of the unknowns with a rate, as columns without units."""
        return self._scales[: len(self._z), None] * displacements[self._z]

    def images(self, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        images, whole = zip(*map(self.apply, columns.T), strict=True)
        return np.transpose(images), np.transpose(whole)

    def everything(self) -> tuple[np.ndarray, np.ndarray]:
        """The eigenvalues, and the displacements of their vectors."""
        matrix, whole = self.images(np.eye(self.size))
        # Constraints add zeros, in chains that round-off would scatter. The range sheds them.
        basis, least = np.eye(self.size), 1e3 * self.rest.eps * np.linalg.norm(matrix, 1)
        has_zeros = self.rest.has_algebraic or self.rest.has_singular_form
        while len(matrix) and has_zeros:
            left, values, _ = np.linalg.svd(matrix)
            if (kept := values > least).all():
                break
            basis, matrix = basis @ left[:, kept], left[:, kept].conj().T @ matrix @ left[:, kept]
        values, vectors = np.linalg.eig(matrix)
        return values[values != 0], (whole @ (basis @ vectors))[:, values != 0]

    def largest(self, count: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield ever more of the largest eigenpairs, until there are too many for Arnoldi.

        One Krylov space may miss a copy of a repeated value. So what lies beside the vectors found
        is searched again, until it holds nothing larger.
        """
        basis = images = np.zeros((self.size, 0), self.dtype)
        whole = np.zeros((len(self.rest.has_rate), 0), self.dtype)

        def beside(vector: np.ndarray) -> np.ndarray:
            return vector - basis @ (basis.conj().T @ vector)

        def deflated(vector: np.ndarray) -> np.ndarray:
            return beside(self.apply(beside(vector))[0])

        while 3 * (basis.shape[1] + count) < self.size:
            values, new = self._arnoldi(
                deflated, count, self.rest.eps**0.7, 2 * count + 10, _PATIENCE
            )
            if not new.size:
                raise Crowded(self._arnoldi(deflated, 1, _ROUGHLY, 20)[0])
            more = None if basis.size else self._known_images(values, new)
            if more is None:
                new = scipy.linalg.orth(beside(beside(self._spanning(new))), self.rest.eps**0.6)
                more = new, *self.images(new)
            basis, images, whole = map(np.hstack, zip((basis, images, whole), more, strict=True))
            values, vectors = np.linalg.eig(basis.conj().T @ images)
            beyond = abs(self._arnoldi(deflated, 1, _ROUGHLY, 10)[0]).max(initial=0)
            if (is_sure := abs(values) >= beyond * (1 - self.rest.eps**0.5)).any():
                yield values[is_sure], whole @ vectors[:, is_sure]
            count = max(count, basis.shape[1] // 2)

    def _spanning(self, vectors: np.ndarray) -> np.ndarray:
        return vectors if self.dtype is complex else np.hstack([vectors.real, vectors.imag])

    def _known_images(
        self, values: np.ndarray, vectors: np.ndarray
    ) -> tuple[np.ndarray, ...] | None:
        """A basis of these eigenvectors, with its `images`, if those need no solves."""
        if self.rest.has_algebraic or (self.dtype is float and values.imag.any()):
            return None
        values, vectors = (a if self.dtype is complex else a.real for a in (values, vectors))
        basis, triangle = np.linalg.qr(vectors)
        if np.linalg.cond(triangle) > _MOST_OBLIQUE:
            return None
        images = basis @ (triangle * values @ np.linalg.inv(triangle))
        whole = np.zeros((len(self.rest.has_rate), len(values)), self.dtype)
        whole[self._z] = (images / self._scales[:, None])[: len(self._z)]
        return basis, images, whole

    def outlier(self) -> complex | None:
        """An s that clearly grows, if a short search finds one of about the size of the shift."""

        def cayley(vector: np.ndarray) -> np.ndarray:
            """The right half plane goes to the outside of the unit circle."""
            return 2 * self.shift * self.apply(vector)[0] - vector

        values = self._arnoldi(cayley, 1, _ROUGHLY, 30, restarts=2)[0]
        values = values[abs(values) > 1 + 10 * _ROUGHLY]
        return self.shift * (values[0] - 1) / (values[0] + 1) if len(values) else None

    def _arnoldi(
        self, apply: Map, count: int, error: float, width: int, restarts: int = _MOST_RESTARTS
    ) -> tuple[np.ndarray, np.ndarray]:
        """The eigenpairs that converge. The map is scaled, as ARPACK misjudges small values."""
        start = apply(self._random.standard_normal(self.size).astype(self.dtype))
        size = np.linalg.norm(start) / self.size**0.5 or 1.0
        operator = LinearOperator((self.size,) * 2, lambda v: apply(v) / size, dtype=self.dtype)
        options = {"v0": start, "ncv": min(width, self.size), "tol": error, "maxiter": restarts}
        try:
            values, vectors = eigs(operator, count, **options)
        except ArpackNoConvergence as partly:
            values, vectors = partly.eigenvalues, partly.eigenvectors
        except ArpackError:  # the Krylov space ended, as it does where all values are equal
            if width > 4 * count + 40:
                raise
            return self._arnoldi(apply, count, error, 2 * width, restarts)
        return size * values, vectors
