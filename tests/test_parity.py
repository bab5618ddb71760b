"""Fits whose answers come from R marked, Program MARK and E-SURGE."""

import importlib.util
import json

import pytest

pytestmark = [pytest.mark.reference, pytest.mark.filterwarnings("ignore::pymarked.PymarkedWarning")]


@pytest.mark.parametrize(
    "family", ["mvms_", "cjs_", "js_", "ms_", "tagloss_", "live_dead_", "random_"]
)
def test_reference_fits(reference, family):
    spec = importlib.util.spec_from_file_location("parity", reference / "tools" / "parity.py")
    parity = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(parity)
    cases = json.loads((reference / "reference" / "parity.json").read_text(encoding="utf-8"))
    cases = [case for case in cases if case["name"].startswith(family)]
    assert cases
    for case in cases:
        ddl, fit = parity.fit_case(case)
        assert (case["name"], *parity.differences(case["expected"], ddl, fit)) == (case["name"],)
        assert fit.converged, case["name"]
