"""The ranges that the project declares are the ones that CI covers."""

import re
import tomllib
from pathlib import Path

from packaging.requirements import Requirement
from packaging.version import Version

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]


def bounds(lines, operator):
    requirements = [Requirement(line) for line in lines if line and not line.startswith("#")]
    return {r.name: Version(s.version) for r in requirements for s in r.specifier if s.operator == operator}


def test_the_lowest_environment_pins_each_floor():
    extras = PROJECT["optional-dependencies"]
    pinned = bounds((ROOT / "tests/versions/requirements-lowest.txt").read_text().splitlines(), "==")
    assert pinned == bounds(PROJECT["dependencies"] + extras["ray"] + extras["plots"], ">=")


def test_the_pythons_at_both_ends_are_those_that_ci_runs():
    lowest, newest = map(int, re.findall(r"_PYTHON \?= .*3\.(\d+)", (ROOT / "Makefile").read_text()))
    assert PROJECT["requires-python"] == f">=3.{lowest},<3.{newest + 1}"
