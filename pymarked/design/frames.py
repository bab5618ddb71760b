"""`make_design_data`: an editable frame for each parameter."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from pymarked._arguments import check_parameter, explains_keywords
from pymarked._levels import number_label
from pymarked._messages import listing
from pymarked.design.columns import tidy
from pymarked.design.layout import Layout
from pymarked.design.options import DesignOptions, read_options, with_options
from pymarked.design.process import ProcessedData, covariates_of
from pymarked.errors import ArgumentError, DesignError


class DesignData(Mapping[str, pd.DataFrame]):
    """Each parameter's design frame, as ``ddl["Phi"]`` or ``ddl.Phi``. Made by `make_design_data`.

    Edit a frame in place, or replace it by assignment.
    """

    _frames: dict[str, pd.DataFrame]
    _options: Mapping[str, DesignOptions]
    _source: ProcessedData

    def __init__(
        self,
        frames: Mapping[str, pd.DataFrame],
        options: Mapping[str, DesignOptions],
        source: ProcessedData,
    ) -> None:
        vars(self).update(_frames=dict(frames), _options=options, _source=source)

    def __getitem__(self, name: str) -> pd.DataFrame:
        check_parameter(name, self._frames, "ddl")
        return self._frames[name]

    def __setitem__(self, name: str, frame: pd.DataFrame) -> None:
        check_parameter(name, self._frames, "ddl")
        if not isinstance(frame, pd.DataFrame):
            raise DesignError(f"ddl['{name}'] must be a DataFrame, not {type(frame).__name__}.")
        self._frames[name] = frame

    def __getattr__(self, name: str) -> pd.DataFrame:
        if name.startswith("_"):
            raise AttributeError(name)
        return self[name]

    __setattr__ = __setitem__

    def __iter__(self) -> Iterator[str]:
        return iter(self._frames)

    def __len__(self) -> int:
        return len(self._frames)

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self._frames]

    def __repr__(self) -> str:
        rows = ", ".join(f"{name} {len(frame):,}" for name, frame in self._frames.items())
        return f"<DesignData with rows: {rows}>"

    def copy(self) -> "DesignData":
        """A copy whose frames can be edited without changing these."""
        frames = {name: frame.copy() for name, frame in self._frames.items()}
        return DesignData(frames, self._options, self._source)

    __copy__ = copy


@explains_keywords
def make_design_data(
    dp: ProcessedData, parameters: Mapping[str, Mapping[str, Any]] | None = None
) -> DesignData:
    """Make each parameter's design frame, with a row per id, occasion and state.

    Add columns for formulas to use, and set `fix` where a value is known. It is NaN where the value
    is estimated. For a multinomial it is a weight: 1 marks the reference and 0 an impossible cell.

    Parameters
    ----------
    dp : ProcessedData
        From `process_data`.
    parameters : dict, optional
        Options for each parameter. `static` lists the covariates to keep (by default all).
        ``time_varying=["x"]`` makes `x` from the columns ``x<time>``. `time_bins`, `age_bins` and
        `cohort_bins` are edges by which formulas see those factors. `subtract_stratum` gives each
        state's reference destination, as a dict or in the order of `strata_labels`. For "MSJS",
        `subtract_time` is the time that is `pent`'s reference, and ``since_arrival=True`` gives
        `S`, `p` or `Psi` an `age` and a `cohort` that count from the hidden occasion of arrival.

    Examples
    --------
    >>> import pymarked as mk
    >>> ddl = make_design_data(mk.process_data(pd.DataFrame({"ch": ["1101", "0110"]})))
    >>> ddl.p.loc[ddl.p.time == 4, "fix"] = 0.5
    >>> ddl
    <DesignData with rows: Phi 6, p 6>
    """
    if not isinstance(dp, ProcessedData):
        raise ArgumentError(
            f"make_design_data needs the result of process_data, not {type(dp).__name__}."
        )
    covariates = covariates_of(dp)
    options = read_options(parameters, dp._study, list(covariates))
    study = with_options(dp._study, options)
    frames = {
        name: _frame(Layout(study, parameter), covariates, options[name])
        for name, parameter in study.model.parameters.items()
    }
    return DesignData(frames, options, dp)


def _frame(layout: Layout, covariates: dict[str, Any], options: DesignOptions) -> pd.DataFrame:
    animals, positions, cells = layout.shape
    size = animals * positions * cells
    varying = {name: _time_varying(layout, covariates, name) for name in options.time_varying}
    sources = {f"{name}{number_label(t)}" for name in varying for t in np.unique(layout.time)}
    kept = [name for name in covariates if name not in sources]
    kept = kept if options.static is None else list(options.static)
    if clash := [name for name in varying if name in kept]:
        raise ArgumentError(
            f"{listing(clash)} is both time-varying and a covariate of its own. Rename that "
            "column, or leave it out with the option static."
        )

    def each_cell(columns: Mapping[str, Any]) -> dict[str, Any]:
        return {name: values.repeat(size // len(values)) for name, values in columns.items()}

    static = {name: covariates[name][layout.animals].repeat(positions * cells) for name in kept}
    states = {name: _tile(values, animals * positions) for name, values in layout.cells().items()}
    if layout.parameter.occasions == "groups":
        columns = {"id": layout.animals + 1, **states, **static}
    else:
        clock = each_cell(layout.clock())
        columns = {
            "id": (layout.animals + 1).repeat(positions * cells),
            "occ": (layout.occasion + 1).repeat(cells),
            **states,
            "time": clock.pop("time"),
        }
        if layout.parameter.per_time and np.any(layout.interval != 1):
            columns["time.interval"] = layout.interval.repeat(cells)
        columns |= {name: clock.pop(name) for name in ("cohort", "age") if name in clock}
        columns |= each_cell(varying) | static | clock
    fix = layout.starting_fix()
    if options.reference is not None:
        # Occasions on which the model allows no move keep their fixed values.
        fix = np.where(
            np.isnan(fix).any(axis=2, keepdims=True), np.resize(options.reference, cells), fix
        )
    columns |= {"fix": fix.ravel(), "order": np.arange(1, fix.size + 1)}
    return pd.DataFrame(columns, copy=False)


def _tile(values: Any, times: int) -> Any:
    if isinstance(values, pd.Categorical):
        codes = np.tile(values.codes, times)
        return pd.Categorical.from_codes(codes, dtype=values.dtype, validate=False)
    return np.tile(values, times)


def _time_varying(layout: Layout, covariates: dict[str, Any], name: str) -> Any:
    """The covariate by animal and position, from its column for each time."""
    which, times = pd.factorize(layout.time.ravel())
    sources = [f"{name}{number_label(time)}" for time in times]
    needed = np.bincount(which, layout.within_history.ravel()) > 0
    absent = [s for s, need in zip(sources, needed, strict=True) if need and s not in covariates]
    if absent or not any(source in covariates for source in sources):
        raise ArgumentError(
            f"time_varying '{name}' for {layout.parameter.name} needs a column for each of its "
            f"times, but the data lack {listing(absent or sources)}. Columns are named by time, "
            "so check begin_time."
        )
    columns = {s: pd.Series(covariates[s]).dropna() for s in sources if s in covariates}
    size = len(layout.study.freq)
    pieces = [c.set_axis(c.index + sources.index(s) * size) for s, c in columns.items() if len(c)]
    stacked = pd.concat(pieces) if pieces else pd.Series(dtype=float)
    return tidy(stacked.reindex(which * size + layout.animals.repeat(layout.shape[1])))
