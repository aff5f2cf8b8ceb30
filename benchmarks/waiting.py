"""What users wait for, beside another checkout: `python -m benchmarks.waiting PATH`.

Each sample is a fresh process. The two checkouts take turns, and the median of the ratios counts.
"""

import argparse
import os
import statistics
import subprocess
import sys
from pathlib import Path

from .report import duration, table

ROOT = Path(__file__).parent.parent
# Each job, with the most that it should take of the time of commit a918eb8.
FIRST = {
    **dict.fromkeys(["geodesic 100", "rod 100", "square 64"], 0.55),
    **dict.fromkeys(["Thomson 12", "pose graph 900", "beam 1,000"], 0.3),
    "minimize of two unknowns": 0.3,
    "solve, stability and follow_branch": 0.4,
    **dict.fromkeys(["jit(solve)", "jit(grad)"], 0.7),
    "10,000 solves of geodesic 100": 1.1,
}
# And the seconds of warm calls, among which the fastest counts.
WARM = {
    **dict.fromkeys(["geodesic 10,000", "geodesic 100,000", "rod 1,000", "obstacle 200"], 8),
    **dict.fromkeys(["square 64", "square 256"], 12),
    **dict.fromkeys(["Thomson 72", "pose graph 900", "beam 1,000"], 30),
}


def sample(checkout: Path, job: str, seconds_warm: float) -> float:
    command = [sys.executable, "-P", ROOT / "benchmarks/jobs.py", job, str(seconds_warm)]
    environment = os.environ | {"PYTHONPATH": str(checkout)}
    return float(subprocess.check_output(command, env=environment))  # type: ignore[arg-type]


def row(other: Path, job: str, seconds_warm: float, target: float, rounds: int) -> list[str]:
    pairs = [[sample(own, job, seconds_warm) for own in (ROOT, other)] for _ in range(rounds)]
    ratios = sorted(ours / theirs for ours, theirs in pairs)
    times = [duration(statistics.median(own)) for own in zip(*pairs, strict=True)]
    ratio = f"{statistics.median(ratios):.2f} ({ratios[0]:.2f} to {ratios[-1]:.2f})"
    result = [f"{'warm' if seconds_warm else 'first'}: {job}", *times, ratio, str(target)]
    print(*result, sep="   ", file=sys.stderr, flush=True)
    return result


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.waiting", description=__doc__)
    parser.add_argument("other", type=Path, help="a checkout, as `git worktree add` makes one")
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--only", action="append", help='a part of a name, such as "first: rod"')
    options = parser.parse_args()
    if not (options.other / "jaxnewton").is_dir():
        parser.error(f"{options.other} holds no jaxnewton.")
    jobs = [("first", job, 0, target) for job, target in FIRST.items()]
    jobs += [("warm", job, seconds, 1.1) for job, seconds in WARM.items()]
    rows = [
        row(options.other.resolve(), job, seconds, target, options.rounds)
        for kind, job, seconds, target in jobs
        if any(part in f"{kind}: {job}" for part in options.only or [""])
    ]
    print(table(["Job", "Here", "There", "Ratio", "Target"], rows))


if __name__ == "__main__":
    main()
