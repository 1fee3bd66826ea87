"""Print versions that pyproject.toml allows, for CI to install.

lowest     jaxepi's requirements and NumPyro's, each pinned to its lower bound
later-jax  each minor version of JAX after the lowest
"""

import re
import sys
import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text("utf-8"))["project"]
if sys.argv[1] == "lowest":
    for requirement in project["dependencies"] + project["optional-dependencies"]["bayes"]:
        print(re.sub(r">=([\d.]+).*", r"==\1", requirement))
else:
    lowest, too_high = re.search(r"\bjax>=0\.(\d+)[\d.]*,<0\.(\d+)", " ".join(project["dependencies"])).groups()
    print(*(f"0.{minor}" for minor in range(int(lowest) + 1, int(too_high))))
