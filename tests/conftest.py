import os
from pathlib import Path

import matplotlib
import pytest

matplotlib.use("Agg")


@pytest.fixture(scope="session")
def reference():
    """The folder of other people's data and answers, which is not part of the project."""
    default = Path(__file__).resolve().parents[2] / "shared"
    folder = Path(os.environ.get("PYMARKED_REFERENCE", default))
    if not (folder / "reference" / "parity.json").is_file():
        pytest.skip("no reference folder: set PYMARKED_REFERENCE to compare with other programs")
    return folder
