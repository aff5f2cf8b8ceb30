"""Solve problems of the gallery, print a summary of each, and write their figures."""

import argparse
import importlib
import pkgutil
from pathlib import Path

import jax
import matplotlib

import problems

PAPER = ["geodesic", "obstacle", "rod"]


def main(argv: list[str] | None = None) -> None:
    modules = [module.name for module in pkgutil.iter_modules(problems.__path__)]
    names = [name for name in modules if name not in ("__main__", "shell_model")]
    parser = argparse.ArgumentParser("python -m problems", description=__doc__)
    parser.add_argument("name", nargs="?", choices=[*names, "all"], help="default: the paper's")
    parser.add_argument("--nodes", type=int, help="interior nodes, along one direction of a mesh")
    parser.add_argument("--out", type=Path, default=Path("out"), help="folder for the figures")
    options = parser.parse_args(argv)
    if options.nodes is not None and options.nodes < 2:
        parser.error("--nodes must be at least 2")
    try:
        options.out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        parser.error(f"cannot write to {options.out}: {error.strerror}")

    jax.config.update("jax_enable_x64", True)
    matplotlib.use("agg")
    size = () if options.nodes is None else (options.nodes,)
    for name in {None: PAPER, "all": names}.get(options.name, [options.name]):
        print(f"{name}:", flush=True)
        for title, figure in importlib.import_module(f"problems.{name}").main(*size).items():
            figure.savefig(options.out / f"{title}.png", dpi=90)
            print(f"  wrote {options.out / title}.png", flush=True)


if __name__ == "__main__":
    main()
