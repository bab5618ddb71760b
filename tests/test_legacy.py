"""PYMARKED_LEGACY=0.1 changes labels, and never an estimate. test_tables.py has the tables."""

import numpy as np
import pandas as pd
import pytest
from samples import walk

import pymarked as mk

FORMULAS = {"Phi": "~cut(Age, c(-1, 0.1, Inf))", "p": "~time"}


@pytest.mark.parametrize(("saved", "loaded"), [("0.1", ""), ("", "0.1")])
def test_a_fit_keeps_its_names_however_it_is_loaded(saved, loaded, monkeypatch, tmp_path):
    monkeypatch.setenv("PYMARKED_LEGACY", saved)
    fit = mk.crm(walk(), None, FORMULAS, time_intervals=[1 / 12] * 5)
    assert ("p.time1.1666666667" in fit.params.to_dict()) == bool(saved)
    fit.save(tmp_path / "fit")
    before = fit.params.to_dict()
    monkeypatch.setenv("PYMARKED_LEGACY", loaded)
    assert mk.load_model(tmp_path / "fit").params.to_dict() == before


@pytest.mark.filterwarnings("ignore::pymarked.PymarkedWarning")
def test_a_bare_comparison_is_not_misread_as_it_was(monkeypatch, tmp_path):
    data = pd.DataFrame({"ch": ["++,+-,0", "++,++,-+", "++,0,++"], "x": [0.5, 1.5, 0], "freq": 9})
    model = {"model": "hmmCJS2tl", "initial": {"tau": -1}, "optimize": False}
    right = mk.crm(data, None, {"tau": "~x > 1"}, **model)
    monkeypatch.setenv("PYMARKED_LEGACY", "0.1")
    mk.crm(data, None, {"tau": "~x > 1"}, **model).save(tmp_path / "fit")
    fit = mk.load_model(tmp_path / "fit")
    np.testing.assert_array_equal(fit.design_matrix("tau"), right.design_matrix("tau"))
    assert fit.params.to_dict() == right.params.to_dict()


def test_an_unknown_release_is_refused(monkeypatch):
    monkeypatch.setenv("PYMARKED_LEGACY", "1")
    with pytest.raises(mk.ArgumentError, match=r"Set it to 0\.1"):
        mk.crm(walk())
