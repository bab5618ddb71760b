"""What pip is asked for has wheels, so that installing needs no compiler."""

import tomllib
from pathlib import Path

import pytest
from packaging.requirements import Requirement

PROJECT = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text("utf-8"))[
    "project"
]
EXTRAS = PROJECT["optional-dependencies"]


def required(texts, **machine):
    """The requirements on such a machine. Like hatchling, ignore a marker on an extra of ours."""
    for need in map(Requirement, texts):
        if need.name == "pymarked":
            yield from required(
                [text for extra in need.extras for text in EXTRAS[extra]], **machine
            )
        elif not need.marker or need.marker.evaluate(machine):
            yield need


@pytest.mark.parametrize(
    ("system", "processor", "capped"),
    [("darwin", "x86_64", True), ("darwin", "arm64", False), ("linux", "x86_64", False)],
)
def test_only_an_intel_mac_is_held_to_an_older_numba(system, processor, capped):
    needs = required(PROJECT["dependencies"], sys_platform=system, platform_machine=processor)
    numba = [need.specifier for need in needs if need.name == "numba"]
    assert all("0.62.1" in allowed for allowed in numba)
    assert all("0.63.0" in allowed for allowed in numba) != capped


@pytest.mark.parametrize(
    ("python", "has_wheels"), [("3.11", True), ("3.14", True), ("3.15", False)]
)
def test_the_tests_take_the_bayesian_extra_only_where_it_has_wheels(python, has_wheels):
    tests = {f"{n.name}{n.specifier}" for n in required(EXTRAS["test"], python_version=python)}
    assert tests & set(EXTRAS["bayes"]) == (set(EXTRAS["bayes"]) if has_wheels else set())
