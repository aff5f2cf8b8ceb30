"""Print pip constraints that hold each package that users get at its lower bound."""

import sys
import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text(encoding="utf-8"))["project"]
extras = project["optional-dependencies"]
for requirement in [*project["dependencies"], *extras["plot"], *extras["meshes"]]:
    if ">=" not in requirement:
        sys.exit(f"{requirement} has no lower bound in pyproject.toml.")
    print(requirement.replace(">=", "=="))
