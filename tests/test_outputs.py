"""What is handed to other programs: pickles, HTML, netCDF and files on disk."""

import csv
import os
import pickle
import stat

import matplotlib.pyplot as plt
import numpy as np
import pytest
from samples import walk

import pymarked as mk


@pytest.fixture(scope="module")
def fit():
    birds = mk.load_dataset("birds_simulated")
    birds["sex"] = birds.sex.replace("M", "z<b>&")
    return mk.crm(birds, model_parameters={"Phi": "~sex + I(weight<5)"})


def test_a_summary_pickles(fit):
    summary = fit.summary()
    again = pickle.loads(pickle.dumps(summary))
    for form in ("as_text", "as_html", "as_csv", "as_latex", "_repr_html_"):
        assert getattr(again, form)() == getattr(summary, form)()


def test_a_summary_escapes_html_and_nothing_else(fit):
    summary = fit.summary()
    for page in (summary.as_html(), summary._repr_html_(), summary.tables[1].as_html()):
        assert "z&lt;b&gt;&amp;" in page and "z<b>" not in page
        assert "<5" not in page and "< 5" not in page
    assert "z<b>&" in summary.as_text()


@pytest.mark.skipif(os.name != "posix", reason="modes are POSIX's")
@pytest.mark.parametrize("mode", [0o600, 0o664])
def test_saving_over_a_file_keeps_its_mode(fit, tmp_path, mode):
    path = tmp_path / "fit.pymarked"
    path.write_bytes(b"")
    path.chmod(mode)
    fit.save(path)
    assert stat.S_IMODE(path.stat().st_mode) == mode
    assert mk.load_model(path).neg2lnl == fit.neg2lnl


@pytest.mark.filterwarnings("ignore::pymarked.ConvergenceWarning")
def test_a_trace_with_a_slash_in_a_name_is_written_and_read(tmp_path):
    pytest.importorskip("nutpie")
    posterior = mk.crm_bayes(
        mk.load_dataset("birds_simulated").head(100),
        model_parameters={"Phi": "~1 + (0 + I(weight/10) | time)"},
        seed=1,
        chains=1,
        draws=20,
        tune=20,
    )
    posterior.trace.to_netcdf(str(tmp_path / "trace.nc"))
    again = pytest.importorskip("arviz").from_netcdf(str(tmp_path / "trace.nc"))["posterior"]
    (name,) = (name for name in again.data_vars if "weight over 10" in name)
    np.testing.assert_array_equal(again[name], posterior.trace["posterior"][name])


@pytest.mark.parametrize("formula", ["~poly(Time, 2)", '~I(sex == "F")', "~sex"])
def test_a_summary_as_csv_keeps_its_columns(formula):
    fit = mk.crm(walk(), model_parameters={"Phi": formula})
    rows = [
        [text.strip() for text in row] for row in csv.reader(fit.summary().as_csv().split("\n"))
    ]
    start = next(k for k, row in enumerate(rows) if "coef" in row)
    head, *body = rows[start : start + fit.npar + 1]
    assert {len(row) for row in body} == {len(head)}
    written = {row[0]: float(row[head.index("coef")]) for row in body}
    assert written == pytest.approx(fit.params.to_dict(), abs=1e-4)
    assert [f"Phi {formula}"] in rows


def test_dollars_in_labels_are_drawn_as_they_are(tmp_path):
    level, other = "$5_$10", "$^$"
    data = walk().replace({"F": level, "M": other}).assign(id=lambda d: d.index.map("${}_$".format))
    fit = mk.crm(data, model_parameters={"Phi": "~sex + Time", "p": "~sex"})
    decoded = mk.global_decode(fit)
    decoded["state"] = decoded["state"].cat.rename_categories([level, "dead"])
    for ax in (fit.plot("p"), fit.plot("Phi", "Time", "sex"), mk.plot_states(decoded)):
        with plt.rc_context({"svg.fonttype": "none"}):
            ax.figure.savefig(tmp_path / "plot.svg")
        assert f"{level}</text>" in (tmp_path / "plot.svg").read_text(encoding="utf-8")
    plt.close("all")
    fit.report(tmp_path / "report.html")
    assert f"{level}</text>" in (tmp_path / "report.html").read_text(encoding="utf-8")
