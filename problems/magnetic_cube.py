"""µMAG's standard problem 3: the edge L at which a cube's flower and vortex have equal energy.

In units of K_m = μ₀M²/2, the unit magnetisation m of a cube of edge one has the energy

    ∫ ‖∇m‖²/L² + 0.1 (1 − m_z²) − m·h,

where L is in exchange lengths, and h is the stray field in units of M. m is constant on each cell
of a grid. `StrayField` serves any grid of equal bricks: copy it with the functions above it.
"""

import functools
import itertools
from collections.abc import Sequence
from typing import TYPE_CHECKING

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax import Array

import jaxnewton as jn

if TYPE_CHECKING:
    from matplotlib.figure import Figure

ANISOTROPY = 0.1


def _diagonal(x: np.ndarray, y: np.ndarray, z: np.ndarray) -> np.ndarray:
    """Newell's f. Wherever a quotient has no value, the factor before it is zero."""
    r = np.sqrt(x**2 + y**2 + z**2)
    return (
        y * (z**2 - x**2) / 2 * np.arcsinh(_over(y, np.hypot(x, z)))
        + z * (y**2 - x**2) / 2 * np.arcsinh(_over(z, np.hypot(x, y)))
        - x * y * z * np.arctan(_over(y * z, x * r))
        + (2 * x**2 - y**2 - z**2) * r / 6
    )


def _off_diagonal(x: np.ndarray, y: np.ndarray, z: np.ndarray) -> np.ndarray:
    """Newell's g."""
    r = np.sqrt(x**2 + y**2 + z**2)
    return (
        x * y * z * np.arcsinh(_over(z, np.hypot(x, y)))
        + y * (3 * z**2 - y**2) / 6 * np.arcsinh(_over(x, np.hypot(y, z)))
        + x * (3 * z**2 - x**2) / 6 * np.arcsinh(_over(y, np.hypot(x, z)))
        - z**3 / 6 * np.arctan(_over(x * y, z * r))
        - z * y**2 / 2 * np.arctan(_over(x * z, y * r))
        - z * x**2 / 2 * np.arctan(_over(y * z, x * r))
        - x * y * r / 3
    )


def _over(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return a / np.where(b == 0, np.inf, b)


def _dipoles(offsets: np.ndarray, brick: np.ndarray) -> np.ndarray:
    """The tensor by Gauss's rule for the gap between points of two bricks, of order six."""
    rule, total = [(-(0.4**0.5), 5 / 24), (0, 7 / 12), (0.4**0.5, 5 / 24)], np.zeros((3, 3, 1))
    for picks in itertools.product(rule, repeat=3):
        places, weights = np.transpose(picks)
        r = offsets + (places * brick)[:, None]
        square = (r**2).sum(axis=0)
        kernel = np.eye(3)[..., None] * square - 3 * r * r[:, None]
        total = total + weights.prod() * kernel / square**2.5
    return total * brick.prod() / (4 * np.pi)


def newell_tensor(cells: Sequence[int], spacing: Sequence[float]) -> np.ndarray:
    """N[a, b, i, j, k]: the mean of −h_a over a brick, from m_b = 1 in one (i, j, k) cells back."""
    brick = np.divide(spacing, max(spacing))
    corners = np.ix_(*(h * np.arange(-1, n + 1) for n, h in zip(cells, brick, strict=True)))
    tensor = np.empty((3, 3, *cells))
    for a, b, c in [(0, 1, 2), (1, 2, 0), (2, 0, 1)]:
        axes = corners[a], corners[b], corners[c]
        for other, values in (a, _diagonal(*axes)), (b, _off_diagonal(*axes)):
            for axis in range(3):
                values = np.diff(values, 2, axis)
            tensor[a, other] = tensor[other, a] = -values / (4 * np.pi * brick.prod())
    # The differences lose eps r⁶/V² to round-off, and the rule is off by r⁻⁶.
    offsets = np.indices(cells) * brick[:, None, None, None]
    is_far = np.linalg.norm(offsets, axis=0) ** 12 > brick.prod() ** 2 / np.finfo(float).eps
    tensor[:, :, is_far] = _dipoles(offsets[:, is_far], brick)
    return tensor


def _padded(count: int) -> int:
    return 2 * count if count > 1 else 1


class StrayField(eqx.Module):
    """Of a grid of bricks. m has shape (*cells, 3), or a row for each cell in that order."""

    symbol: Array  # the transform of the tensor, by z, y and x, padded so that no image reaches in
    cells: tuple[int, ...] = eqx.field(static=True)

    def __init__(self, cells: Sequence[int], spacing: Sequence[float]) -> None:
        tensor = newell_tensor(cells, spacing)
        for axis, count in enumerate(cells):
            # Negative offsets wrap around. That of ±count is never used, and repeats that of 0.
            offsets = np.arange(_padded(count))
            tensor = tensor.take(np.minimum(offsets, 2 * count - offsets) % count, 2 + axis)
            is_odd = (np.arange(3) == axis) ^ (np.arange(3) == axis)[:, None]
            np.moveaxis(tensor, 2 + axis, 2)[is_odd, count + 1 :] *= -1
        self.symbol = jnp.asarray(np.fft.rfftn(tensor, axes=(2, 3, 4)).real.swapaxes(2, 4))
        self.cells = tuple(cells)

    def __call__(self, m: Array) -> Array:
        """h, in units of M, and shaped like m."""
        (nx, ny, nz), (px, py, pz) = self.cells, map(_padded, self.cells)
        # One axis at a time, so that no line of zeros is transformed. Each comes last in its turn.
        waves = jnp.fft.rfft(m.reshape(-1, 3).T.reshape(3, nx, ny, nz), pz)
        waves = jnp.fft.fft(jnp.fft.fft(waves.mT, py).transpose(0, 2, 3, 1), px)
        symbol = self.symbol.astype(waves.dtype)
        waves = functools.reduce(jnp.add, (symbol[:, b] * waves[b][None] for b in range(3)))
        waves = jnp.fft.ifft(jnp.fft.ifft(waves)[..., :nx].transpose(0, 3, 1, 2))[..., :ny].mT
        return -jnp.fft.irfft(waves, pz)[..., :nz].reshape(3, -1).T.reshape(m.shape)

    def energy(self, m: Array) -> Array:
        """−Σ m·h, in units of K_m times the volume of a cell."""

        @jax.custom_jvp
        def quadratic(m: Array) -> Array:
            return -jnp.vdot(m, self(m))

        # The field is symmetric in m, which saves the gradient a second convolution.
        quadratic.defjvps(lambda dm, _, m: -2 * jnp.vdot(dm, self(m)))
        return quadratic(m)


def neighbours(cells: Sequence[int]) -> np.ndarray:
    """The pairs of cells that share a face."""
    numbers = np.arange(np.prod(cells)).reshape(cells)
    rows = [np.moveaxis(numbers, axis, 0) for axis in range(3)]
    return np.vstack([np.column_stack([own[:-1].ravel(), own[1:].ravel()]) for own in rows])


def build(side: int) -> jn.Problem:
    """With side³ cells. Its args are L."""
    cells, volume = (side,) * 3, side**-3.0
    stray = StrayField(cells, (1, 1, 1))

    def exchange(m: Array, row: None, edge: float) -> Array:
        return volume * (side / edge) ** 2 * jnp.sum((m[1] - m[0]) ** 2)

    def anisotropy(m: Array, row: None, edge: float) -> Array:
        return volume * ANISOTROPY * (1 - m[0, 2] ** 2)

    terms = (
        jn.Term(exchange, neighbours(cells)),
        jn.Term(anisotropy, np.arange(side**3)),
        jn.Nonlocal(lambda m, edge: volume * stray.energy(m)),
    )
    return jn.Problem.from_energy(terms, jn.Sphere(3))


def starts(side: int) -> dict[str, np.ndarray]:
    """Uniform along the easy axis, and curling about an axis across it."""
    _, y, z = (np.indices((side,) * 3).reshape(3, -1) + 0.5) / side - 0.5
    curl = np.column_stack([np.full_like(y, 0.1), -z, y])
    return {
        "flower": np.tile([0.0, 0, 1], (side**3, 1)),
        "vortex": curl / np.linalg.norm(curl, axis=1, keepdims=True),
    }


def crossing(problem: jn.Problem, side: int) -> tuple[float, dict[str, jn.Solution]]:
    """L by the secant method, and both states there."""
    found = {name: jn.minimize(problem, m, 8.0) for name, m in starts(side).items()}

    def gap(edge: float) -> float:
        # Near the crossing minimize would twist the flower. solve keeps its symmetry.
        found.update({name: jn.solve(problem, own.value, edge) for name, own in found.items()})
        return np.diff([np.asarray(own.energy) for own in found.values()]).item()

    edge = scipy.optimize.newton(gap, 8.0, x1=8.5, tol=1e-5)
    return edge, found


def main(nodes: int = 16) -> dict[str, "Figure"]:
    import matplotlib.pyplot as plt

    edge, found = crossing(problem := build(nodes), nodes)
    print(f"  {nodes}³ cells: equal energies of {found['flower'].energy:.4f} at L = {edge:.3f}")

    figure, axes = plt.subplots(1, 2, figsize=(10, 4.4), layout="constrained")
    centres = (np.arange(nodes) + 0.5) * edge / nodes
    for ax, (name, own) in zip(axes, found.items(), strict=True):
        mean, verdict = np.mean(own.value, axis=0), jn.stability(problem, own.value, edge, count=1)
        print(f"  the {name} is a {verdict.kind}, with a mean m of {np.linalg.norm(mean):.4f}")
        across, right, up = np.reshape(own.value, (nodes, nodes, nodes, 3))[0].T
        colours = ax.pcolormesh(centres, centres, across, cmap="coolwarm", vmin=-1, vmax=1)
        ax.quiver(centres, centres, right, up, pivot="middle")
        ax.set(aspect="equal", title=f"{name}, on the face x = 0", xlabel="y", ylabel="z")
    figure.colorbar(colours, label="$m_x$")
    return {"magnetic_cube": figure}


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for name, figure in main().items():
        figure.savefig(f"{name}.png")
