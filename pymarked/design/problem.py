"""Data, design frames and formulas compiled to a likelihood."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pymarked import _arguments
from pymarked._messages import listing
from pymarked.design import checks
from pymarked.design.edits import EditedFrame
from pymarked.design.frames import DesignData
from pymarked.design.layout import Layout
from pymarked.design.options import with_options
from pymarked.design.parameter import Functions, ParameterDesign, design_parameter, read_entry
from pymarked.design.process import ProcessedData, Study, covariates_of
from pymarked.design.wiring import Wiring, first_rows, wire
from pymarked.engine.arrays import Flags, Floats, Ints, starts_of
from pymarked.engine.chain import RELEASE, UNUSED, Chain
from pymarked.engine.likelihood import Likelihood, SeenAtAll, Unseen
from pymarked.engine.linear import Rows
from pymarked.engine.programs import Programs, write_programs
from pymarked.errors import ArgumentError, DesignError
from pymarked.models.base import NOT_SEEN


@dataclass(frozen=True)
class Problem:
    """Holds nothing that a later edit of the user's frames could change."""

    dp: ProcessedData
    designs: Mapping[str, ParameterDesign]

    @property
    def study(self) -> Study:
        return self.dp._study

    @cached_property
    def names(self) -> list[str]:
        return [f"{name}.{column}" for name, d in self.designs.items() for column in d.columns]

    @cached_property
    def slices(self) -> dict[str, slice]:
        """Each parameter's coefficients."""
        starts = starts_of(np.array([d.matrix.shape[1] for d in self.designs.values()])).tolist()
        return {name: slice(starts[k], starts[k + 1]) for k, name in enumerate(self.designs)}

    @cached_property
    def design(self) -> Rows:
        return Rows.diagonal([np.zeros((1, 0)), *(d.matrix for d in self.designs.values())])

    @cached_property
    def offset(self) -> Floats:
        return np.concatenate([[0.0], *(design.offset for design in self.designs.values())])

    @cached_property
    def wiring(self) -> Wiring:
        return wire(self.study, self.designs)

    @cached_property
    def full_chain(self) -> Chain:
        """The histories whose probabilities the likelihood needs."""
        twins = self.study.model.conditions_on_seen
        return self.wiring.and_never_seen() if twins else self.wiring.chain

    @cached_property
    def programs(self) -> Programs:
        return write_programs(self.full_chain)

    @cached_property
    def likelihood(self) -> Likelihood:
        chain = self.full_chain
        weight = np.zeros(len(chain.phase))
        weight[: len(self.study.freq)] = np.abs(self.study.freq)
        return Likelihood(chain, self.design, self.offset, weight, self._unseen(), self.programs)

    @cached_property
    def group_rows(self) -> Ints:
        """Each group's row of the parameter that has one per group, if there is one."""
        rows = [
            design.blocks[design.index].ravel() + first_rows(self.designs)[name]
            for name, design in self.designs.items()
            if design.parameter.occasions == "groups"
        ]
        return np.concatenate([np.zeros(0, np.int64), *rows])

    @property
    def codes(self) -> tuple[str, ...]:
        return (NOT_SEEN, *self.study.model.codes)

    def eta(self, beta: Floats) -> Floats:
        """The linear predictor of every distinct row."""
        return self.design.times(beta, self.offset)

    def needed(self, name: str, release_only: bool = False) -> Flags:
        """A parameter's blocks that the likelihood reads."""
        chosen = self.programs.chosen
        on = self.full_chain.phase == RELEASE if release_only else chosen != UNUSED
        shape = (-1, *self.wiring.chain.phase.shape)
        used = [
            np.asarray((on & uses[chosen]).reshape(shape).any(0)) for uses in self.programs.uses.T
        ]
        return self.wiring.positions(self.designs[name], used)

    def _unseen(self) -> Unseen | None:
        study = self.study
        if study.model.conditions_on_seen:
            return Unseen(len(study.freq), np.zeros(0, np.int64), SeenAtAll(np.abs(study.freq)))
        if not study.stand_ins:
            return None
        caught = np.zeros((study.stand_ins, study.times.shape[1]))
        np.add.at(caught, (study.group, study.first), np.abs(study.freq))
        return Unseen(study.stand_ins, self.group_rows, study.model.unseen_term(caught))


class Compiler:
    """Checks design frames against the data, and compiles any number of models on them."""

    def __init__(
        self, dp: ProcessedData, ddl: Mapping[str, pd.DataFrame], functions: Functions = None
    ) -> None:
        covariates_of(dp)
        self.options = ddl._options if isinstance(ddl, DesignData) else {}
        study = with_options(dp._study, self.options)
        parameters = study.model.parameters
        if not isinstance(ddl, Mapping):
            raise ArgumentError(
                f"ddl must be the result of make_design_data, not {type(ddl).__name__}."
            )
        if absent := [name for name in parameters if name not in ddl]:
            raise DesignError(
                f"ddl has no frame for {listing(absent)}. Make it from the same processed data, "
                "and pass formulas as model_parameters."
            )
        if isinstance(ddl, DesignData) and not _same_source(ddl._source, dp):
            raise DesignError(
                "ddl was made from other processed data. Call make_design_data again on these."
            )
        self.frames = {n: EditedFrame(ddl[n], Layout(study, p)) for n, p in parameters.items()}
        self.dp, self.functions = ProcessedData(dp.data.copy(), dp.ids.copy(), study), functions
        self._designs: dict[tuple[str, str, str], ParameterDesign] = {}

    def problem(self, entries: Any) -> Problem:
        entries = _arguments.by_parameter(entries, self.frames, "model_parameters")
        designs = {}
        for name, frame in self.frames.items():
            formula, link = read_entry(entries.get(name), frame.layout.parameter, self.functions)
            if (key := (name, formula.text, link)) not in self._designs:
                bins = self.options[name].bins if self.options else {}
                self._designs[key] = design_parameter(frame, formula, link, bins)
            designs[name] = self._designs[key]
        problem = Problem(self.dp, designs)
        for frame in self.frames.values():
            checks.check_missing(problem, frame)
            checks.check_multinomial(problem, frame)
        checks.warn_of_approximations(problem)
        return problem


def _same_source(one: ProcessedData, other: ProcessedData) -> bool:
    a, b = with_options(one._study, {}), with_options(other._study, {})
    return one is other or (
        type(a.model) is type(b.model)
        and a.model.states == b.model.states
        and [p.cells for p in a.model.parameters.values()]
        == [p.cells for p in b.model.parameters.values()]
        and np.array_equal(a.times, b.times)
        and np.array_equal(a.initial_age, b.initial_age)
        and one.data.equals(other.data)
    )
