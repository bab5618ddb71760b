"""The result of `crm`."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

from pymarked import _arguments
from pymarked._arguments import explains_keywords
from pymarked.design.descriptive import Sightings
from pymarked.design.problem import Problem
from pymarked.design.process import ProcessedData
from pymarked.errors import ArgumentError
from pymarked.results import (
    covariance,
    derive,
    derived,
    hypotheses,
    intervals,
    plots,
    probability,
    simulation,
    summary,
    survival,
)
from pymarked.results.catalogue import catalogue
from pymarked.results.newdata import rows_for
from pymarked.results.reals import RealRows
from pymarked.results.solution import Solution

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Fit:
    """A model fitted by maximum likelihood. Made by `crm`.

    Names follow statsmodels (`params`, `bse`, `llf`) and marked (`beta`, `reals`, `neg2lnl`). A
    coefficient or real value that is on a boundary, or that the data do not determine, has NaN for
    its standard error, and `diagnose` says why.
    """

    def __init__(self, problem: Problem, solution: Solution, unit_scale: bool = True) -> None:
        self._problem, self._solution, self._unit_scale = problem, solution, unit_scale
        self._catalogues: dict[tuple[str, bool], RealRows] = {}

    @property
    def model(self) -> str:
        """The model's name."""
        return self._problem.dp.model

    @property
    def data(self) -> ProcessedData:
        """The processed data."""
        return self._problem.dp

    @property
    def formulas(self) -> dict[str, str]:
        """Each parameter's formula."""
        return {name: design.formula for name, design in self._problem.designs.items()}

    @property
    def converged(self) -> bool:
        """Whether the gradient and Hessian show a maximum. It may be a local one."""
        return self._solution.converged

    @property
    def llf(self) -> float:
        """The log likelihood."""
        return self._solution.llf

    @property
    def neg2lnl(self) -> float:
        """Minus twice the log likelihood."""
        return -2 * self.llf

    @property
    def npar(self) -> int:
        """The number of coefficients."""
        return len(self._solution.beta)

    @property
    def rank(self) -> int:
        """The number of estimable parameters, those on a boundary included."""
        return self._solution.rank

    @property
    def aic(self) -> float:
        """``neg2lnl + 2 * npar``."""
        return self.neg2lnl + 2 * self.npar

    @property
    def nobs(self) -> float:
        """The number of animals."""
        return float(np.abs(self._problem.study.freq).sum())

    @property
    def sample_size(self) -> float:
        """The sample size of AICc, as in MARK: the releases before the last occasion."""
        part = Sightings(self.data, True)
        return float(part.weight @ part.released[:, :-1].sum(axis=1))

    @property
    def c_hat(self) -> float:
        """The overdispersion by which the variances are multiplied. See `with_c_hat`."""
        return self._solution.c_hat

    @property
    def optima(self) -> pd.DataFrame:
        """The distinct ends of the `starts`, best first, and the number that reached each."""
        return summary.optima(self)

    def with_c_hat(self, c_hat: float) -> "Fit":
        """The same fit with every variance multiplied by `c_hat`, in place of any earlier one.

        Examples
        --------
        >>> import pymarked as mk
        >>> fit = mk.crm(pd.DataFrame({"ch": ["1101", "1010", "0110", "1100", "1111", "1000"]}))
        >>> (fit.with_c_hat(4).bse / fit.bse).tolist()
        [2.0, 2.0]
        """
        if (c_hat := _arguments.overdispersion(c_hat)) == self.c_hat:
            return self
        spread = self._solution.spread * np.sqrt(c_hat / self.c_hat)
        solution = replace(self._solution, spread=spread, c_hat=c_hat)
        return Fit(self._problem, solution, self._unit_scale)

    @property
    def params(self) -> pd.Series:
        """The coefficients, labelled as in marked."""
        return self._by_coefficient(self._solution.beta)

    @property
    def bse(self) -> pd.Series:
        """The coefficients' standard errors."""
        return self._by_coefficient(self._solution.errors(np.eye(self.npar)))

    @property
    def tvalues(self) -> pd.Series:
        """The coefficients over their standard errors."""
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided normal p-values of `tvalues`."""
        return 2 * ndtr(-self.tvalues.abs())

    @property
    def beta(self) -> dict[str, pd.Series]:
        """Each parameter's coefficients."""
        return {
            name: pd.Series(
                self._solution.beta[where], self._problem.designs[name].columns, copy=True
            )
            for name, where in self._problem.slices.items()
        }

    @property
    def reals(self) -> Mapping[str, pd.DataFrame]:
        """`predict` for each parameter on the fitted data."""
        return derive.ByParameter(list(self._problem.designs), self.predict)

    def cov_params(self) -> pd.DataFrame:
        """The coefficients' covariance; NaN for those with no standard error."""
        known = self.bse.notna().to_numpy()
        covariance = np.where(np.outer(known, known), self._solution.covariance, np.nan)
        return pd.DataFrame(covariance, self._problem.names, self._problem.names)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Wald intervals for the coefficients, in columns 0 and 1."""
        width = _arguments.normal_quantile(alpha) * self.bse
        return pd.DataFrame({0: self.params - width, 1: self.params + width})

    def t_test(self, r_matrix: Any) -> Any:
        """statsmodels' test of each linear hypothesis, such as ``"Phi.sexM = 0"``."""
        return hypotheses.run_test(self, "t_test", r_matrix, use_t=False)

    def wald_test(self, r_matrix: Any, scalar: bool = True) -> Any:
        """statsmodels' joint chi-square test of linear hypotheses."""
        return hypotheses.run_test(self, "wald_test", r_matrix, use_f=False, scalar=scalar)

    def summary(self, alpha: float = 0.05) -> Any:
        """A statsmodels summary of the fit and its coefficients."""
        return summary.summary(self, alpha)

    def diagnose(self) -> pd.DataFrame:
        """The coefficients and real values that have no standard error.

        The column `problem` is "boundary", "confounded", "aliased" or "no data".
        """
        return summary.diagnosis(self)

    @explains_keywords
    def predict(
        self,
        parameter: str,
        newdata: pd.DataFrame | None = None,
        *,
        alpha: float = 0.05,
        unit_scale: bool | None = None,
    ) -> pd.DataFrame:
        """Real values of one parameter, with standard errors and intervals.

        Parameters
        ----------
        parameter : str
        newdata : pandas.DataFrame, optional
            The formula's variables. For a multinomial, columns that follow from the cell may be
            left out, and each row gives every cell that agrees with it. Values fixed in the fit
            stay fixed unless `newdata` has its own `fix`. By default, the fitted data.
        alpha : float
            0.05 gives 95% intervals. They are made on the link scale.
        unit_scale : bool, optional
            Survival per unit of time (the default), or if False over each interval.

        Returns
        -------
        pandas.DataFrame
            The variables that matter, then `estimate`, `se`, `lcl`, `ucl` and `fixed`.
        """
        z = _arguments.normal_quantile(alpha)
        return self._rows(parameter, newdata, unit_scale).frame(self._solution, z)

    @explains_keywords
    def derive(
        self,
        function: Callable[[Mapping[str, pd.DataFrame]], Any],
        newdata: Mapping[str, pd.DataFrame] | None = None,
        *,
        method: str = "delta",
        scale: str = "identity",
        draws: int = 2000,
        seed: int | None = None,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """An interval for any function of the real parameters.

        Parameters
        ----------
        function : callable
            Takes a mapping like `reals`, whose frames have the variables and `estimate`. Returns a
            number, or a list, dict or Series of them.
        newdata : dict, optional
            For any parameter, the rows to give the function in place of the fitted ones.
        method : {"delta", "draws"}
            The delta method, or percentiles over normal draws of the coefficients.
        scale : {"identity", "log", "logit"}
            The scale on which the delta method's interval is symmetric.
        draws, seed : int
            For ``method="draws"``.

        Returns
        -------
        pandas.DataFrame
            `estimate`, `se`, `lcl` and `ucl`, indexed like the function's result.

        Examples
        --------
        >>> import pymarked as mk
        >>> fit = mk.crm(pd.DataFrame({"ch": ["1101", "1010", "0110", "1100", "1111", "1000"]}))
        >>> lifespan = fit.derive(lambda reals: -1 / np.log(reals["Phi"].estimate), scale="log")
        >>> list(lifespan.columns)
        ['estimate', 'se', 'lcl', 'ucl']
        """
        if not callable(function):
            raise ArgumentError(f"derive needs a function of the reals, not {function!r:.60}.")
        _arguments.one_of(method, ["delta", "draws"], "method")
        _arguments.one_of(scale, intervals.SCALES, "scale")
        draws, z = _arguments.whole_number(draws, "draws", 2), _arguments.normal_quantile(alpha)
        names = list(self._problem.designs)
        frames = _arguments.by_parameter(newdata, names, "newdata")
        of_reals = derive.OfReals(function, names, lambda name: self._rows(name, frames.get(name)))
        return derive.derive(of_reals, self._solution, method, scale, draws, seed, alpha, z)

    @explains_keywords
    def plot(
        self,
        parameter: str | None = None,
        x: str | None = None,
        by: str | Sequence[str] | None = None,
        *,
        newdata: pd.DataFrame | None = None,
        alpha: float = 0.05,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Plot a parameter's real values and their intervals.

        Parameters
        ----------
        parameter : str, optional
            By default survival. A quantity of `derived`, such as "N", can be named too.
        x : str, optional
            By default time or age, or else the variable with most values.
        by : str or list of str, optional
            The variables that get a series each. By default all others that matter.
        newdata : pandas.DataFrame, optional
            As in `predict`. Use it to hold other variables still.
        """
        designs = self._problem.designs
        name = parameter or self._survival
        if self._problem.study.model.has_derived and newdata is None:
            abundance = name in designs and designs[name].parameter.occasions == "groups"
            if abundance or name not in designs:
                z = _arguments.normal_quantile(alpha)
                table = derived.derived(self._problem, self._solution, z, False, name)
                _arguments.one_of(name, [*designs, *table["quantity"].unique()], "The quantity")
                return plots.plot_estimates(derived.for_plotting(table, name), name, x, by, ax)
        table = self.predict(name, newdata, alpha=alpha)
        if self._rows(name).design.parameter.multinomial and not table["fixed"].all():
            table = table[~(table["fixed"] & (table["estimate"] == 0))]
        return plots.plot_estimates(table, name, x, by, ax)

    @explains_keywords
    def derived(self, *, alpha: float = 0.05, count_variance: bool = False) -> pd.DataFrame:
        """Quantities that follow from the model, such as abundance.

        Parameters
        ----------
        count_variance : bool
            For "MSJS", add the binomial variance of the number seen to the delta method's.

        Returns
        -------
        pandas.DataFrame
            `quantity`, `group`, `stratum`, `time`, `estimate`, `se`, `lcl` and `ucl`. Sums over
            states or groups have those columns missing.
        """
        z = _arguments.normal_quantile(alpha)
        return derived.derived(self._problem, self._solution, z, count_variance)

    @explains_keywords
    def cov_reals(
        self,
        parameter: str | Sequence[str] | None = None,
        newdata: pd.DataFrame | Mapping[str, pd.DataFrame] | None = None,
        *,
        unit_scale: bool | None = None,
    ) -> pd.DataFrame:
        """The covariance of real estimates, in the order of `predict`'s rows.

        Parameters
        ----------
        parameter : str or list of str, optional
            One parameter or several. By default all of them.
        newdata : pandas.DataFrame or dict, optional
            As in `predict`: one frame for all, or a frame for each parameter that needs one.
        """
        names = (
            [parameter] if isinstance(parameter, str) else list(parameter or self._problem.designs)
        )
        frames = dict.fromkeys(names, newdata) if isinstance(newdata, pd.DataFrame) else newdata
        frames = _arguments.by_parameter(frames, self._problem.designs, "newdata")
        rows = {name: self._rows(name, frames.get(name), unit_scale) for name in names}
        return covariance.cov_reals(rows, self._solution)

    @explains_keywords
    def cumulative_survival(
        self,
        newdata: pd.DataFrame | None = None,
        by: str | Sequence[str] = (),
        *,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """The probability of being alive on each occasion after release, with its interval.

        By default there is a curve for each `cohort` and the covariates that matter, and animals
        move among states as they go.

        Parameters
        ----------
        newdata : pandas.DataFrame, optional
            A row for each interval, in order, with the variables of the survival formula. Each row
            of the result is survival to the end of that interval.
        by : str or list of str
            The columns of `newdata` that tell apart several curves.
        """
        z, by = _arguments.normal_quantile(alpha), [by] if isinstance(by, str) else list(by)
        if newdata is None:
            if by:
                raise ArgumentError("by names columns of newdata, so it needs newdata.")
            return survival.from_release(self._problem, self._solution, z)
        name = self._survival
        if not self._problem.designs[name].parameter.per_time:
            raise ArgumentError("No parameter of this model is survival. Leave newdata out.")
        return survival.along_rows(self._rows(name, newdata, False), by, self._solution, z)

    @explains_keywords
    def history_probability(
        self, ch: str | Sequence[str] | None = None, ids: int | Sequence[int] | None = None
    ) -> pd.DataFrame:
        """The probability of each fitted history, or of any others.

        Parameters
        ----------
        ch : str or list of str, optional
            Histories to evaluate in place of the fitted ones.
        ids : int or list of int, optional
            The animals whose design rows they take. Needed where animals of one cohort differ.

        Returns
        -------
        pandas.DataFrame
            `id`, `ch`, `probability` and `log_probability`.
        """
        return probability.history_probability(self._problem, self._solution.beta, ch, ids)

    @explains_keywords
    def simulate(self, *, seed: int | None = None, states: bool = False) -> pd.DataFrame:
        """New histories from the fitted model, one row per animal, for `process_data`.

        Parameters
        ----------
        seed : int, optional
        states : bool
            Add the column `states`, with each animal's true states.
        """
        return simulation.simulate(self._problem, self._solution.beta, seed, states)

    def __repr__(self) -> str:
        state = "" if self.converged else ", not converged"
        return f"<Fit: {self.model}, {self.npar} coefficients, -2lnL {self.neg2lnl:.4f}{state}>"

    def _repr_html_(self) -> str:
        return summary.as_html(self)

    @cached_property
    def _coefficient_problems(self) -> pd.Series:
        return self._by_coefficient(self._solution.problems(np.eye(self.npar)).astype(object))

    @property
    def _survival(self) -> str:
        designs = self._problem.designs
        return max(designs, key=lambda name: designs[name].parameter.per_time)

    def _by_coefficient(self, values: np.ndarray) -> pd.Series:
        return pd.Series(values, pd.Index(self._problem.names, dtype=str), copy=True)

    def _rows(
        self, name: str, newdata: pd.DataFrame | None = None, unit_scale: bool | None = None
    ) -> RealRows:
        _arguments.check_parameter(name, self._problem.designs, "predict")
        unit = self._unit_scale if unit_scale is None else bool(unit_scale)
        key = name, unit or newdata is not None
        if key not in self._catalogues:
            self._catalogues[key] = catalogue(self._problem, *key)
        fitted = self._catalogues[key]
        return fitted if newdata is None else rows_for(fitted, newdata, unit)


def parts_of(fit: Any) -> tuple[Problem, Solution]:
    if not isinstance(fit, Fit):
        raise ArgumentError(f"This needs a fit made by crm, not {type(fit).__name__}.")
    return fit._problem, fit._solution
