"""Diagrams of results: the steps of a solve, a barrier, a branch and a spectrum."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from .._types import Scalar, State
from ..continuation import Branch
from ..landscapes import Barrier
from ..motion import Modes, MotionStability
from ..newton import Solution

_Spectrum = Modes | MotionStability


def convergence(solutions: Solution | Mapping[str, Solution], ax: Axes | None = None) -> Axes:
    """‖δx‖ against the step, for one solution or for several by label.

    Args:
        solutions: a `Solution`, or a dict of them by label.
        ax: the axes to draw on. By default, new ones.

    Returns:
        The axes.

    Examples:
        >>> square = jn.Problem(lambda x, e, args: (x**2 - args) * e, jn.Euclidean())
        >>> ax = plot.convergence(jn.solve(square, 1.0, 2.0))
    """
    ax = _history(solutions, "step_norm", ax)
    ax.set(yscale="log", ylabel=r"$\|\delta x\|$")
    return ax


def damping(solutions: Solution | Mapping[str, Solution], ax: Axes | None = None) -> Axes:
    """The damping factor α against the step.

    Args:
        solutions: a `Solution`, or a dict of them by label.
        ax: the axes to draw on. By default, new ones.

    Returns:
        The axes.

    Examples:
        >>> square = jn.Problem(lambda x, e, args: (x**2 - args) * e, jn.Euclidean())
        >>> ax = plot.damping(jn.solve(square, 1.0, 2.0))
    """
    ax = _history(solutions, "alpha", ax)
    ax.set(ylim=(0, 1.05), ylabel=r"damping factor $\alpha$")
    return ax


def _history(solutions: Solution | Mapping[str, Solution], name: str, ax: Axes | None) -> Axes:
    ax = ax or plt.figure().add_subplot()
    labelled = solutions if isinstance(solutions, Mapping) else {"": solutions}
    for i, (label, solution) in enumerate(labelled.items()):
        values = np.asarray(getattr(solution.history, name))[: int(solution.steps)]
        style: dict[str, Any] = {"marker": "osx^+"[i % 5], "fillstyle": "none", "label": label}
        ax.plot(np.arange(len(values)) + 1, values, **style)
    ax.set_xlabel("step")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.grid(alpha=0.3)
    if any(labelled):
        ax.legend()
    return ax


def barrier(found: Barrier, ax: Axes | None = None) -> Axes:
    """The energy along the path of `find_barrier`, above its first minimum, with its saddle marked.

    Args:
        found: the `Barrier`.
        ax: the axes to draw on. By default, new ones.

    Returns:
        The axes.

    Examples:
        >>> wells = jn.Problem.from_energy(lambda x, args: (x**2 - 1) ** 2, jn.Euclidean())
        >>> ax = plot.barrier(jn.find_barrier(wells, -1, 1))
    """
    ax = ax or plt.figure().add_subplot()
    heights = np.asarray(found.energies) - float(found.energies[0])
    ax.plot(found.progress, heights, ".-")
    if found.converged:
        top = abs(heights - float(found.height)).argmin()
        ax.plot(found.progress[top], heights[top], "kx", markersize=10, label="saddle")
        ax.legend()
    ax.set(xlabel="share of the path", ylabel="energy above the first minimum")
    ax.grid(alpha=0.3)
    return ax


def branch(
    branches: Branch | Sequence[Branch] | Mapping[str, Branch],
    ax: Axes | None = None,
    *,
    measure: Callable[[State], Scalar] | None = None,
) -> Axes:
    """A bifurcation diagram: solid where stable, dashed where not, with the events marked.

    Args:
        branches: a `Branch`, or a list or a dict of them. One whose `unstable` is None is solid
            throughout.
        ax: the axes to draw on. By default, new ones.
        measure: from a state to the number that is drawn. The default is x itself if that is one
            number, and otherwise its largest change from the start of the first branch.

    Returns:
        The axes.

    Examples:
        >>> square = jn.Problem(lambda x, e, args: (x**2 - args) * e, jn.Euclidean())
        >>> ax = plot.branch(jn.follow_branch(square, 1.0, (1, -1)))
    """
    ax = ax or plt.figure().add_subplot()
    if isinstance(branches, Mapping):
        labelled = list(branches.items())
    else:
        labelled = [("", own) for own in ([branches] if isinstance(branches, Branch) else branches)]
    measure = measure or _change_from(jax.tree.map(lambda a: a[0], labelled[0][1].value))
    for number, (label, own) in enumerate(labelled):
        for places, stable in _pieces(own, measure):
            ax.plot(*places.T, "-" if stable else "--", color=f"C{number}", label=label)
            label = ""
    for kind, marker in {"fold": "o", "branch point": "s", "hopf": "^"}.items():
        events = [event for _, own in labelled for event in own.events if event.kind == kind]
        if events:
            places = np.array([(event.parameter, measure(event.value)) for event in events])
            ax.plot(*places.T, marker, color="k", fillstyle="none", label=kind, zorder=3)
    ax.set_xlabel("parameter")
    ax.grid(alpha=0.3)
    if ax.get_legend_handles_labels()[1]:
        ax.legend()
    return ax


def _change_from(start: State) -> Callable[[State], Scalar]:
    if sum(map(np.size, jax.tree.leaves(start))) == 1:
        return lambda x: np.ravel(jax.tree.leaves(x))[0]
    return lambda x: max(abs(a).max() for a in jax.tree.leaves(jax.tree.map(np.subtract, x, start)))


def _pieces(own: Branch, measure: Callable[[State], Scalar]) -> list[tuple[np.ndarray, bool]]:
    """The lines from one event to the next, and whether each is stable."""
    count = len(own.parameter)
    values = [measure(jax.tree.map(lambda a, i=i: a[i], own.value)) for i in range(count)]
    points = np.column_stack([own.parameter, np.asarray(values, float)])
    marks = [[[event.parameter, float(measure(event.value))]] for event in own.events]
    marks, cuts = [[], *marks, []], [0, *(event.index for event in own.events), count]
    unstable = np.zeros(count) if own.unstable is None else own.unstable
    return [
        (np.array([*marks[k], *points[a:b], *marks[k + 1]]), not unstable[a : max(b, a + 1)].any())
        for k, (a, b) in enumerate(itertools.pairwise(cuts))
    ]


def spectrum(found: _Spectrum | Mapping[str, _Spectrum], ax: Axes | None = None) -> Axes:
    """Eigenvalues in the complex plane, where those in the shaded half grow.

    Args:
        found: a result of `modes`, or of `stability` for a motion; or a dict of them by label.
        ax: the axes to draw on. By default, new ones.

    Returns:
        The axes.

    Examples:
        >>> spring = jn.Problem.from_energy(lambda x, args: x**2 / 2, jn.Euclidean())
        >>> ax = plot.spectrum(jn.modes(jn.Motion(spring, mass=1.0, drag=0.1), 0.0))
    """
    ax = ax or plt.figure().add_subplot()
    labelled = found if isinstance(found, Mapping) else {"": found}
    for i, (label, own) in enumerate(labelled.items()):
        values = np.asarray(own.eigenvalues)
        values = np.where(abs(values.real) > 1e-8 * abs(values), values, 1j * values.imag)
        ax.plot(values.real, values.imag, "osx^+"[i % 5], fillstyle="none", label=label)
    low, high = ax.get_xlim()
    low, high = min(low, -0.1 * high), max(high, -0.1 * low)
    ax.axvspan(0, high, color="tab:red", alpha=0.1, linewidth=0)
    ax.set(xlim=(low, high), xlabel="rate of growth", ylabel="angular frequency")
    ax.grid(alpha=0.3)
    if any(labelled):
        ax.legend()
    return ax
