"""Print the test suite's requirements, with each one that has a lower bound pinned to it."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text())["project"]
extras = project["optional-dependencies"]
included = re.findall(r"[\w-]+", extras["test"][0].removeprefix("pss-cov"))
tools = [line for line in extras["test"][1:] if not line.startswith("torch")]
for line in [*project["dependencies"], *(line for name in ["torch", *included] for line in extras[name]), *tools]:
    print(line.replace(">=", "=="))
print("zarr<3")  # the lowest anndata fails with zarr 3
