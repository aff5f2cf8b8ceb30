"""Pictures of states: curves in space, and fields on a mesh."""

from collections.abc import Mapping
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from jax.typing import ArrayLike
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.ticker import MaxNLocator
from matplotlib.tri import Triangulation
from mpl_toolkits.mplot3d import Axes3D

from ..fem import Space
from ..meshes import cut_open


def sphere_curves(
    lines: Mapping[str, ArrayLike],
    ax: Axes3D | None = None,
    *,
    arrows: tuple[ArrayLike, ArrayLike] | None = None,
    cap: float | None = None,
) -> Axes3D:
    """Curves on the unit sphere.

    Args:
        lines: arrays of shape (nodes, 3), by label.
        ax: the axes to draw on. By default, new ones.
        arrows: points, and the vectors at them.
        cap: the height above which the sphere is shaded.

    Returns:
        The axes.

    Examples:
        >>> ax = plot.sphere_curves({"meridian": [[1, 0, 0], [0.8, 0, 0.6], [0.6, 0, 0.8]]})
    """
    ax = ax or plt.figure().add_subplot(projection="3d")
    ax.computed_zorder = False
    shades = [(-1.0, "0.8", 0.25)] + ([] if cap is None else [(cap, "tab:red", 0.4)])
    for height, colour, opacity in shades:
        polar, around = np.meshgrid(
            np.linspace(0, np.arccos(height), 25), np.linspace(0, 2 * np.pi, 49)
        )
        surface = np.sin(polar) * np.cos(around), np.sin(polar) * np.sin(around), np.cos(polar)
        ax.plot_surface(*surface, color=colour, alpha=opacity, linewidth=0)
    if arrows is not None:
        points, vectors = map(np.asarray, arrows)
        scale = 0.4 / max(np.linalg.norm(vectors, axis=1).max(), 1e-300)
        ax.quiver(*points.T, *(scale * vectors).T, color="tab:green", linewidth=0.8, label="force")
    for label, line in lines.items():
        ax.plot(*np.asarray(line).T, linewidth=2.5, label=label)
    ax.set(xlim=(-1, 1), ylim=(-1, 1), zlim=(-1, 1))
    ax.set_box_aspect((1, 1, 1), zoom=1.45)
    ax.set_axis_off()
    ax.legend(loc="lower left")
    return ax


def curves(lines: Mapping[str, ArrayLike], ax: Axes3D | None = None) -> Axes3D:
    """Curves in space, with their shadows on the coordinate planes.

    Args:
        lines: arrays of shape (nodes, 3), by label.
        ax: the axes to draw on. By default, new ones.

    Returns:
        The axes.

    Examples:
        >>> ax = plot.curves({"diagonal": np.linspace([0, 0, 0], [1, 2, 3], 9)})
    """
    ax = ax or plt.figure().add_subplot(projection="3d")
    points = np.concatenate([np.asarray(line) for line in lines.values()])
    margin = 0.1 * np.ptp(points, axis=0).max()
    low, high = points.min(axis=0) - margin, points.max(axis=0) + margin
    for label, line in lines.items():
        (drawn,) = ax.plot(*np.asarray(line).T, linewidth=2.5, label=label)
        for axis, wall in enumerate((low[0], high[1], low[2])):
            shadow = np.where(np.arange(3) == axis, wall, np.asarray(line))
            ax.plot(*shadow.T, color=drawn.get_color(), linewidth=1, alpha=0.35)
    for name, axis, limits in zip(
        "xyz", (ax.xaxis, ax.yaxis, ax.zaxis), np.c_[low, high], strict=True
    ):
        ax.set(**{f"{name}lim": limits, f"{name}label": name})
        axis.set_major_locator(MaxNLocator(4))
    ax.set_box_aspect(high - low, zoom=0.9)
    ax.legend()
    return ax


def direction_field(
    space: Space, x: ArrayLike, ax: Axes | None = None, *, arrows: int = 25
) -> Axes:
    """Unit vectors on a plane mesh, as arrows. A third entry is shown as colour.

    Args:
        space: where they lie.
        x: the nodal values.
        ax: the axes to draw on. By default, new ones.
        arrows: about how many to draw across.

    Returns:
        The axes.

    Examples:
        >>> space = fem.Space(skfem.MeshTri().refined(2), jn.Sphere(2))
        >>> ax = plot.direction_field(space, np.tile([0.6, 0.8], (25, 1)))
    """
    values, points = np.asarray(x), space.points
    if points.shape[1] != 2 or values.shape not in ((len(points), 2), (len(points), 3)):
        raise ValueError("direction_field needs a plane mesh, and 2 or 3 entries at each node.")
    ax = ax or plt.figure().add_subplot()
    if values.shape[1] == 3:
        ax.figure.colorbar(_coloured(ax, space, values[:, 2], 1), ax=ax, label="third entry")
    values, points = values[space._node_of], space._copies.points  # on both sides of a period
    spacing = np.ptp(points, axis=0).max() / arrows
    boxes = np.round(points / spacing)
    central_first = np.argsort(np.linalg.norm(points / spacing - boxes, axis=1))
    shown = central_first[np.unique(boxes[central_first], axis=0, return_index=True)[1]]
    ax.quiver(
        *points[shown].T,
        *values[shown, :2].T,
        pivot="middle",
        scale_units="xy",
        angles="xy",
        scale=1.1 / spacing,
    )
    ax.set_aspect("equal")
    return ax


def mode(
    space: Space, vector: ArrayLike, ax: Axes | None = None, *, entry: int | None = None
) -> Axes:
    """One vector of `modes` on a line or a plane mesh, at the phase at which it peaks.

    Args:
        space: the space of the field.
        vector: one of the `vectors`. Of a product, it is that of one field.
        ax: the axes to draw on. By default, new ones.
        entry: which entry of the nodes' values to show. By default a line has a curve for each,
            and on a plane the colour shows the one that moves most.

    Returns:
        The axes.

    Examples:
        >>> string = fem.Space(skfem.MeshLine().refined(5), jn.Euclidean(), fixed="boundary")
        >>> problem = fem.energy(lambda u, point, args: u.grad @ u.grad / 2, string)
        >>> ax = plot.mode(string, jn.modes(jn.Motion(problem, 1.0), np.zeros(33)).vectors[1])
    """
    values, points = np.asarray(vector), space.points
    if points.shape[1] > 2:
        raise ValueError("mode needs a line or a plane mesh. In space, use fem.write_vtu.")
    shape = len(points), *space.manifold.shape, *[2] * space.manifold.is_complex
    if values.shape != shape:
        raise ValueError(f"mode takes one vector of shape {shape}, but got {values.shape}.")
    values = values.reshape(len(points), -1)
    values = values if entry is None else values[:, [entry]]
    node, column = np.unravel_index(abs(values).argmax(), values.shape)
    values = (values * np.exp(-1j * np.angle(values[node, column]))).real
    ax = ax or plt.figure().add_subplot()
    if points.shape[1] == 2:
        _coloured(ax, space, values[:, column], values[node, column] or 1)
        ax.set_aspect("equal")
    else:
        order = np.argsort(points[:, 0])
        ax.plot(points[order, 0], values[order])
        ax.grid(alpha=0.3)
    return ax


def _coloured(ax: Axes, space: Space, values: np.ndarray, largest: float) -> ScalarMappable:
    mesh, values = cut_open(space.mesh), values[space._node_of]
    corners = mesh.t.T
    triangles = np.vstack([corners[:, [0, i, i + 1]] for i in range(1, corners.shape[1] - 1)])
    style: dict[str, Any] = {"cmap": "coolwarm", "vmin": -largest, "vmax": largest}
    x, y = mesh.p if space.degree == 0 else space._copies.points.T
    grid = Triangulation(x, y, triangles)
    if space.degree == 0:
        return ax.tripcolor(grid, facecolors=np.resize(values, len(triangles)), **style)
    return ax.tripcolor(grid, values, shading="gouraud", **style)
