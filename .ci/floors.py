"""Print pip constraints that pin each dependency to the oldest release that the package allows."""

import tomllib
from pathlib import Path

with (Path(__file__).parent.parent / "pyproject.toml").open("rb") as file:
    for requirement in tomllib.load(file)["project"]["dependencies"]:
        name, floor = requirement.split(">=")
        print(f"{name}=={floor}")
print("pyparsing<3.3")  # later ones warn of names that the oldest matplotlib uses
