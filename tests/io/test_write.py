import numpy as np
import pandas as pd
import pytest
from openpyxl import load_workbook
from samples import THREE_STATES, walk

import pymarked as mk


@pytest.mark.parametrize("seed", range(5))
def test_write_then_read(tmp_path, seed):
    rng, data = np.random.default_rng(seed), walk(30, seed=seed, move=THREE_STATES)
    data = data.assign(
        freq=rng.choice([1, -2, 0.25], 30),
        site=rng.choice(["a;b */", "Île", "3"], 30),
        weight=rng.normal(size=30) * 10.0 ** rng.integers(-8, 8, 30),
        id=[f"r*/{k}" for k in range(30)],
    )
    mk.write_inp(data, tmp_path / "a.inp")
    found = mk.read_histories(tmp_path / "a.inp")
    assert found[data.columns].to_numpy().tolist() == data.to_numpy().tolist()
    with pytest.raises(mk.DataError, match="row 3: weight"):
        mk.write_inp(data.assign(weight=data.weight.mask(data.index == 3)), tmp_path / "a.inp")


def test_exported_labels_stay_text(tmp_path):
    table = pd.DataFrame({"=x": ["+-", "=A", "0011"], "estimate": [-0.5, np.nan, np.inf]})
    mk.write_tables({"Psi/all": table}, tmp_path / "a.xlsx")
    cells = load_workbook(tmp_path / "a.xlsx").active
    assert [(c.value, c.data_type) for c in cells["A"]] == [(x, "s") for x in ["=x", *table["=x"]]]
    assert [c.value for c in cells["B"]] == ["estimate", -0.5, None, "inf"]
    mk.write_tables(table, tmp_path / "a.csv")
    assert pd.read_csv(tmp_path / "a.csv")["'=x"].tolist() == ["'+-", "'=A", "'0011"]


@pytest.mark.parametrize(
    ("index", "lines"),
    [
        (None, ["n", "5", "6"]),
        ([2019, 2020], ["index,n", "2019,5", "2020,6"]),
        (pd.RangeIndex(1, 3), ["index,n", "1,5", "2,6"]),
        (pd.RangeIndex(2, name="age"), ["age,n", "0,5", "1,6"]),
    ],
)
def test_an_index_is_exported_unless_it_only_counts_rows(tmp_path, index, lines):
    mk.write_tables(pd.DataFrame({"n": [5, 6]}, index), tmp_path / "a.csv")
    assert (tmp_path / "a.csv").read_text("utf-8-sig").splitlines() == lines


def test_every_table_gets_a_sheet_that_excel_allows(tmp_path):
    long = "Phi.sex.time.weight.p.sex.time."
    names = [*(f"{long}{k}" for k in range(12)), "p", "P", "a/b", "a:b", "", "'q'", "History"]
    names += ["\N{BIRD}" * 20, "p (2)"]
    tables = {name: pd.DataFrame({"k": [k]}) for k, name in enumerate(names)}
    mk.write_tables(tables, tmp_path / "a.xlsx")
    book = load_workbook(tmp_path / "a.xlsx")
    assert [sheet["A2"].value for sheet in book] == list(range(len(names)))
    assert len({name.lower() for name in book.sheetnames} - {"history"}) == len(names)
    assert all(len(name.encode("utf-16-le")) <= 62 and "'" not in name for name in book.sheetnames)
    assert book.sheetnames[12:14] == ["p", "P (2)"]
    with pytest.raises(mk.ArgumentError, match="differ as text"):
        mk.write_tables({1: tables["p"], "1": tables["P"]}, tmp_path / "a.xlsx")


@pytest.mark.parametrize("kind", ["int64", "Int64", "uint64", "category", object])
def test_long_ids_keep_every_digit_in_a_workbook(tmp_path, kind):
    ids, tags = [20210514000123401, 20210514000123402, 7], [985121012345678 + k for k in range(3)]
    table = pd.DataFrame({"animal": pd.Series(ids, dtype=kind), "tag": tags, "estimate": 0.5})
    tables = {
        "column": table,
        "index": table.set_index("animal"),
        "heading": table.set_index("animal").T,
    }
    mk.write_tables(tables, tmp_path / "ids.xlsx")
    book = load_workbook(tmp_path / "ids.xlsx")
    expected = [(str(animal), tag, 0.5) for animal, tag in zip(ids, tags, strict=True)]
    assert list(book["column"].values)[1:] == list(book["index"].values)[1:] == expected
    assert next(book["heading"].values)[1:] == tuple(map(str, ids))


def test_long_ids_keep_every_digit_beside_the_effects_of_years():
    data = walk(30).assign(id=20210514000123401 + np.arange(30))
    formulas = {"Phi": "~(1|id)", "p": "~(1|time)"}
    effects = mk.crm(data, None, formulas, optimize=False, hessian=False).random_effects()
    assert effects["animal"].dropna().tolist() == data["id"].tolist()
