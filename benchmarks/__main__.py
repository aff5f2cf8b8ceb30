"""Time jaxnewton beside its peers, and write JSON, tables and a scaling plot."""

import argparse
import sys
from pathlib import Path

from . import report
from .cases import CASES
from .measure import measure


def main(argv: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("--case", action="append", choices=[case.name for case in CASES])
    parser.add_argument("--size", action="append", type=int, help="in place of the case's sizes")
    parser.add_argument("--without", action="append", default=[], help="a contender's label")
    parser.add_argument("--quick", action="store_true", help="small sizes, and few repeats")
    parser.add_argument("--device", choices=["cpu", "gpu"], default="cpu", help="for JAX")
    parser.add_argument("--out", type=Path, default=Path("out/benchmarks"))
    options = parser.parse_args(argv)
    options.out.mkdir(parents=True, exist_ok=True)

    results = []
    for case in CASES:
        if options.case and case.name not in options.case:
            continue
        for size in options.size or (case.quick_sizes if options.quick else case.sizes):
            entered = [c for c in case.contenders if c.sizes[0] <= size <= c.sizes[1]]
            entered = [c for c in entered if c.label not in options.without]
            results += measure(case.name, size, entered, options.device, 2 if options.quick else 15)
            report.write(results, options.out)  # an interrupted run keeps what it has
    print(f"\n{report.markdown(results)}\n\nWrote {options.out}")
    return int(any("failed" in result for result in results))


if __name__ == "__main__":
    sys.exit(main())
