"""Cormack-Jolly-Seber: survival and detection, given first capture."""

from collections.abc import Sequence
from typing import Any

from pymarked.models.declaration import parts
from pymarked.models.declaration.model import Model
from pymarked.models.declaration.steps import DEAD, Phase

_CODES = {"alive": "1"}


class CJS(Model):
    name = "CJS"
    keeps_idle_columns = True
    aliases = ("hmmCJS",)

    def __init__(self, strata_labels: Any, seen: Sequence[str]) -> None:
        parts.refuse_labels(strata_labels, self.name)
        self.states, self.codes = ("alive", DEAD), ("1",)
        self.parameters = parts.named(parts.survival("Phi", {}), parts.detection({}))

    def release(self, occasions: int) -> Phase:
        return parts.known_release(_CODES)

    def phase(self, number: int, occasions: int) -> Phase:
        survive = parts.survive(self.parameters["Phi"], ["alive"])
        return Phase([survive], [parts.detect(self.parameters["p"], _CODES)])
