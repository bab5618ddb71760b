"""The three large models, on inputs from the reference folder's large_data.py."""

import runpy
import tempfile
from pathlib import Path

import numpy as np
from harness import REFERENCE

FOLDER = Path(tempfile.gettempdir()) / "pymarked-large"


def _edit(parameter, column, value, **where):
    where = {name.replace("_", "."): [level] for name, level in where.items()}
    return {"parameter": parameter, "column": column, "value": value, "where": where}


_LABELS = {"area": ["A", "S"], "ltag": ["+", "-", "u"], "rtag": ["+", "-", "u"]}
JOBS = {
    "cjs": {"process": {"model": "cjs"}, "formulas": {"Phi": "~sex+weight", "p": "~time"}},
    "multistate": {
        "process": {"model": "mscjs", "strata_labels": list("ABCD")},
        "formulas": {"S": "~stratum+weight", "p": "~stratum", "Psi": "~-1+stratum:tostratum"},
    },
    "tags": {
        "process": {"model": "mvmscjs", "strata_labels": _LABELS},
        "design": {name: {"static": []} for name in ("delta", "Psi")},
        "edits": [
            _edit("delta", "obs.ltag.u", 1, obs_ltag="u"),
            _edit("delta", "obs.rtag.u", 1, obs_rtag="u"),
            _edit("Psi", "fix", 0, ltag="-", toltag="+"),
            _edit("Psi", "fix", 0, rtag="-", tortag="+"),
            _edit("Psi", "AtoS", 1, area="A", toarea="S"),
            _edit("Psi", "StoA", 1, area="S", toarea="A"),
            _edit("Psi", "lpm", 1, ltag="+", toltag="-"),
            _edit("Psi", "rpm", 1, rtag="+", tortag="-"),
        ],
        "formulas": {
            "Phi": "~sex+weight",
            "p": "~area",
            "delta": "~-1+obs.ltag.u+obs.rtag.u",
            "Psi": "~-1+AtoS+StoA+I(lpm+rpm)",
        },
    },
}


def _logit(p):
    return np.log(np.divide(p, np.subtract(1, p)))


def _contrasts(p):
    return [_logit(p[0]), *(_logit(p[1:]) - _logit(p[0]))]


TRUTH = {
    "cjs": [0.8, -0.3, 0.4, *_contrasts(0.5 + 0.2 * np.sin(np.arange(1, 15)))],
    "multistate": [
        0.6,
        0.2,
        0.4,
        0.6,
        0.4,
        *_contrasts([0.4, 0.5, 0.6, 0.7]),
        *[np.log(1 / 7)] * 12,
    ],
    "tags": [1.8, -0.3, 0.2, *_contrasts([0.4, 0.7]), *_logit([0.3, 0.5, 0.3, 0.2, 0.1])],
}


def job(kind, animals):
    path = FOLDER / f"{kind}_{animals}.csv"
    if not path.exists():
        FOLDER.mkdir(exist_ok=True)
        simulate = runpy.run_path(str(REFERENCE / "tools" / "large_data.py"))["simulate"]
        simulate(kind, animals).to_csv(path, index=False)
    return {"data": str(path), "design": {}, "edits": [], "options": {"compact": True}} | JOBS[kind]
