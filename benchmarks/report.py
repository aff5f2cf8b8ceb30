"""Results as JSON, as Markdown tables, and as a plot."""

import json
import math
import os
import platform
from collections.abc import Iterable, Iterator, Sequence
from importlib import metadata
from pathlib import Path
from typing import Any

from matplotlib import colormaps
from matplotlib.figure import Figure

from .cases import TARGETS
from .measure import Result

PACKAGES = "jax numpy scipy casadi gtsam optimistix pymanopt ngsolve pypardiso".split()  # noqa: SIM905


def machine() -> dict[str, Any]:
    installed = {d.name.lower(): d.version for d in metadata.distributions()}
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    return {
        "processor": names[0] if names else platform.processor(),
        "cores": os.cpu_count(),
        "python": platform.python_version(),
        **{name: installed[name] for name in PACKAGES if name in installed},
    }


def duration(seconds: float) -> str:
    return f"{seconds:.3g} s" if seconds >= 1 else f"{1e3 * seconds:.3g} ms"


def table(header: list[str], rows: Iterable[Sequence[Any]]) -> str:
    return "\n".join(
        f"| {' | '.join(map(str, row))} |" for row in [header, ["---"] * len(header), *rows]
    )


def result_row(result: Result) -> list[Any]:
    start = [result["case"], f"{result['size']:,}", result["label"]]
    for outcome in ("skipped", "failed"):
        if outcome in result:
            return [*start, f"{outcome}: {result[outcome]}", *[""] * 5]
    times = [duration(result[name]) for name in ("wait", "setup", "warm")]
    return [*start, *times, result["steps"], f"{result['memory']:,.0f}", result["device"]]


def target_rows(results: list[Result]) -> Iterator[tuple[str, ...]]:
    def best(quantity: str, case: str, size: int, *labels: str) -> float | None:
        own = [r for r in results if (r["case"], r["size"]) == (case, size) and "warm" in r]
        return min((r[quantity] for r in own if r["label"] in labels), default=None)

    for target in TARGETS:
        top, bottom = best(target.quantity, *target.top), best(target.quantity, *target.bottom)
        if top and bottom:
            sign, bound = target.bound.split()
            met = top / bottom >= float(bound) if sign == "≥" else top / bottom <= float(bound)
            yield target.text, f"{top / bottom:,.2f}", target.bound, "met" if met else "missed"


def markdown(results: list[Result]) -> str:
    header = [
        "case",
        "size",
        "contender",
        "first answer",
        "of that, set-up",
        "warm",
        "steps",
        "peak MB",
        "device",
    ]
    return "\n\n".join(
        [
            ", ".join(f"{name} {value}" for name, value in machine().items()),
            table(header, map(result_row, results)),
            table(["ratio", "measured", "target", ""], target_rows(results)),
        ]
    )


def scaling_plot(results: list[Result]) -> Figure:
    timed = [result for result in results if "warm" in result]
    cases = list(dict.fromkeys(result["case"] for result in timed))
    cases = [c for c in cases if len({r["size"] for r in timed if r["case"] == c}) > 1] or cases
    labels = dict.fromkeys(result["label"] for result in timed if result["case"] in cases)
    palette = [*colormaps["tab20"].colors[::2], *colormaps["tab20"].colors[1::2]]  # type: ignore[attr-defined]
    colours = dict(zip(labels, palette, strict=False))
    rows, columns = math.ceil(len(cases) / 3) or 1, min(len(cases), 3) or 1
    figure = Figure(figsize=(4.2 * columns, 4 * rows), layout="constrained")
    for i, case in enumerate(cases, 1):
        ax, own = figure.add_subplot(rows, columns, i), [r for r in timed if r["case"] == case]
        for label in dict.fromkeys(result["label"] for result in own):
            points = [(r["size"], r["warm"]) for r in own if r["label"] == label]
            ax.loglog(*zip(*points, strict=True), marker="o", label=label, color=colours[label])
        ax.set(title=case, xlabel="size", ylabel="warm time (s)")
        sizes = sorted({result["size"] for result in own})
        ax.set_xticks(sizes, [f"{size:,}" for size in sizes])
        ax.set_xticks([], minor=True)
        ax.grid(alpha=0.3)
        ax.legend(fontsize="small")
    return figure


def write(results: list[Result], folder: Path) -> None:
    record = {"machine": machine(), "results": results}
    (folder / "results.json").write_text(json.dumps(record, indent=1), encoding="utf-8")
    (folder / "results.md").write_text(markdown(results) + "\n", encoding="utf-8")
    scaling_plot(results).savefig(folder / "scaling.png", dpi=90)
