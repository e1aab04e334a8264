"""Print each dependency pinned to its lower bound, for `pip install -r`."""

import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parent.parent / "pyproject.toml").read_text())["project"]
print(*(each.replace(">=", "==") for each in project["dependencies"]), sep="\n")
