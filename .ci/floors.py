"""Print constraints that pin each dependency, and each extra for users, to its oldest version."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
extras = project["optional-dependencies"]
for_developers = {"docs", "lint", "test", "validation"}
for_users = [line for name in extras.keys() - for_developers for line in extras[name]]
for requirement in sorted(project["dependencies"] + for_users):
    print(re.sub(r">=([\w.]+)(,<[\w.]+)?", r"==\1", requirement, count=1))
