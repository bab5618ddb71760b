"""One extra id for each group, which stands for its animals that were never seen."""

from dataclasses import replace

import numpy as np
import pandas as pd

from pymarked.design.data.factors import codes_of
from pymarked.design.data.histories import Histories
from pymarked.design.data.study import Study
from pymarked.engine.arrays import Floats, Ints, any_by_group
from pymarked.errors import DataError
from pymarked.models.declaration.spelling import NOT_SEEN


def add_never_seen(table: pd.DataFrame, study: Study) -> tuple[pd.DataFrame, Study]:
    """The pooled data with those ids added last, each with no sighting and a `freq` of 0."""
    member = np.unique(study.group, return_index=True)[1]  # an animal of each group
    extra, averaged = _covariates(table, study, member)
    blank = _blank_histories(study, member)
    extra["ch"] = study.model.spelling.write(np.array(blank.symbols)[blank.symbol])
    extra["freq"] = 0
    return pd.concat([table, extra], ignore_index=True), replace(
        study,
        histories=replace(blank, symbol=np.vstack([study.histories.symbol, blank.symbol])),
        freq=np.append(study.freq, np.zeros(len(member))),
        times=np.vstack([study.times, study.times[member]]),
        initial_age=np.append(study.initial_age, _group_means(study, study.initial_age)),
        group=np.append(study.group, np.arange(len(member))),
        never_seen=len(member),
        averaged=averaged,
    )


def _group_means(study: Study, values: Floats) -> Floats:
    known, weight = ~np.isnan(values), np.abs(study.freq)
    with np.errstate(invalid="ignore"):
        total = np.bincount(study.group, np.where(known, values * weight, 0))
        return total / np.bincount(study.group, weight * known)


def _covariates(
    table: pd.DataFrame, study: Study, member: Ints
) -> tuple[pd.DataFrame, tuple[str, ...]]:
    """A row for each group, and the covariates that vary within one.

    Of those, a number is averaged and anything else is missing.
    """
    extra, averaged = table.take(member).reset_index(drop=True), []
    for name in table.columns.drop(["ch", "freq"]):
        codes = codes_of(table[name])
        varies = np.bincount(study.group, codes != codes[member][study.group]) > 0
        if not varies.any():
            continue
        averaged.append(name)
        if pd.api.types.is_bool_dtype(table[name]):
            extra[name] = extra[name].astype("boolean").mask(varies)
        elif pd.api.types.is_numeric_dtype(table[name]):
            extra[name] = _group_means(study, table[name].to_numpy(float, na_value=np.nan))
        else:
            extra[name] = extra[name].mask(varies)
    return extra, tuple(averaged)


def _blank_histories(study: Study, member: Ints) -> Histories:
    """Each group's history of not being seen, with dots where the group has them."""
    histories, group = study.histories, study.group
    surveyed = study.surveyed[histories.symbol]
    # Codes before a history starts, or after a loss on capture, count only if there are no others.
    within = any_by_group(study.span, group)
    looked = any_by_group(surveyed & (study.span | ~within[group]), group)
    differs = (surveyed != looked[group]) & study.span
    if differs.any() or np.any(study.times != study.times[member][group]):
        raise DataError(
            f"Model '{study.model.name}' needs the chance of never being seen, so all animals in a "
            "group must share their occasions: the same times, and '.' in the same places. Put "
            "animals that were surveyed differently in different groups. If dots follow a death "
            "in the trap, write '0' and give the animal a negative freq. Before its first capture, "
            "write '0' too."
        )
    blank = np.where(looked, len(histories.symbols), study.surveyed.argmin())
    return Histories(blank, (*histories.symbols, NOT_SEEN), np.append(histories.sighted, False))
