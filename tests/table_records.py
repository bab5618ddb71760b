"""The index, columns, types and labels of the public tables, as text.

To record a release, run this with that release on the path. It writes tables_<version>.txt:

    PYTHONPATH=<its checkout> python tests/table_records.py
"""

import hashlib
import json
import sys
import warnings
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd
from public_tables import DRAWN, TABLES

import pymarked as mk

# Columns of floats are results, but for these.
LABELS = {"time", "Time", "Age", "Cohort", "id", "animal", "freq", "size", "alive_at", "fix"}
# Columns that are not floats are labels, but for these.
RESULTS = {"state", "draws", "converged", "convergence", "failure"}
# Tables with a row for each point that a search happened to try.
SEARCHED = (".curves", ".distribution")


def tables_in(name, value):
    """The tables in a result, each under its name."""
    if isinstance(value, pd.DataFrame | pd.Series):
        yield name, value
    elif isinstance(value, Mapping | tuple):
        for key, part in value.items() if isinstance(value, Mapping) else enumerate(value):
            yield from tables_in(f"{name} [{key}]", part)
    elif type(value).__module__.startswith("pymarked"):
        for key, part in vars(value).items():
            yield from tables_in(f"{name} .{key}", part) if key[0] != "_" else ()


def _plain(value):
    if isinstance(value, tuple):
        return list(map(_plain, value))
    if pd.isna(value):
        return None
    value = value.item() if isinstance(value, np.number | np.bool_) else value
    return value if isinstance(value, str | int | float) else str(value)


def _labels(values):
    """In full if they are few, and otherwise the first and a digest of them all."""
    text = json.dumps([_plain(value) for value in values], separators=(",", ":"))
    return (
        text
        if len(text) <= 90
        else f"{text[:20]}..#{hashlib.sha256(text.encode()).hexdigest()[:6]}"
    )


def _type(values, with_levels=True):
    """Alike in pandas 2 and 3, which differ in how they hold text and dates."""
    kind = values.dtype
    if isinstance(kind, pd.CategoricalDtype):
        return ("ordered" if kind.ordered else "factor") + _labels(kind.categories) * with_levels
    return "text" if kind.kind in "OT" else "date" if kind.kind == "M" else str(kind)


def describe(table, with_rows=True):
    """The lines of one table's record."""
    if isinstance(table, pd.Series):
        yield f"series {table.name!r}"
        table = table.to_frame(table.name or "values")
    index = table.index
    levels = [index.get_level_values(k) for k in range(index.nlevels)]
    yield f"index {list(index.names)} {' '.join(map(_type, levels))}"
    if with_rows:
        counted = index.equals(pd.RangeIndex(len(index)))
        yield f"rows {len(index)} {'from 0' if counted else _labels(index)}"
    if table.columns.names != [None]:
        yield f"headings {list(table.columns.names)}"
    if table.shape[1] > 40:
        types = [_type(column) for _, column in table.items()]
        yield f"columns {_labels(table.columns)} {_labels(types)}"
        return
    if "quantity" in table:
        yield f"quantities {json.dumps(table['quantity'].unique().tolist())}"
    for name, column in table.items():
        labelled = name in LABELS if column.dtype.kind == "f" else name not in RESULTS
        labelled &= with_rows and table.columns.names != ["occ"]  # as paths are drawn
        # A new quantity is a new level too.
        kind = _type(column, with_levels=name != "quantity")
        yield f"{_plain(name)!r} {kind} {_labels(column) if labelled else ''}".strip()


def record_of(entry, name, table):
    return list(describe(table, entry not in DRAWN and not name.endswith(SEARCHED)))


def path_of(release):
    return Path(__file__).with_name(f"tables_{release}.txt")


def read(release):
    """By table, the lines of its record."""
    lines = path_of(release).read_text(encoding="utf-8").splitlines()
    return {name: parts for name, *parts in (line.split("\t") for line in lines)}


def write(release):
    """Record what the imported pymarked gives, and list the calls that it cannot make."""
    lines = []
    for entry, make in TABLES.items():
        try:
            tables = list(tables_in(entry, make()))
        except (AttributeError, TypeError, mk.PymarkedError) as error:
            print(f"not recorded: {entry} ({error!s:.70})")
            continue
        lines += ["\t".join([name, *record_of(entry, name, table)]) for name, table in tables]
    path_of(release).write_text("\n".join([*lines, ""]), encoding="utf-8", newline="\n")
    print(f"{len(lines)} tables of {Path(mk.__file__).parent} are in {path_of(release)}")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    write(sys.argv[1] if sys.argv[1:] else mk.__version__.rpartition(".")[0])
