"""A list by level keeps the data's order of levels, and warns where RMark's would differ."""

import ast
import re

import numpy as np
import pandas as pd
import pytest
import rdata

import pymarked as mk


def rings(stages=("Y", "A"), ordered=False):
    stage = pd.Categorical([*stages[:2]] * 2, stages, ordered)
    return pd.DataFrame({"ch": ["110", "101", "111", "100"], "stage": stage, "sex": [*"FFMM"]})


def at_release(data, column, **arguments):
    dp = mk.process_data(data, **arguments)
    return mk.make_design_data(dp).Phi.query("occ == 1")[column].astype(float).tolist()


def offered(caught, name):
    """The two dicts of the warning: the match that was made, and RMark's."""
    (warning,) = caught
    return map(ast.literal_eval, re.findall(rf"{name}=({{.*?}})", str(warning.message)))


@pytest.mark.parametrize("stages", [("Y", "A"), (10, 2), ("2", "10"), (True, False), (1.5, 0.5)])
@pytest.mark.parametrize("kind", [list, tuple, np.array])
def test_initial_ages_keep_their_match_and_both_dicts_work(stages, kind):
    data, arguments = rings(stages), {"groups": ["sex", "stage"], "age_var": 2}
    with pytest.warns(mk.DataWarning, match="RMark sorts") as caught:
        assert at_release(data, "Age", initial_ages=kind([1, 0]), **arguments) == [1, 0, 1, 0]
    here, in_r = offered(caught, "initial_ages")
    assert at_release(data, "Age", initial_ages=here, **arguments) == [1, 0, 1, 0]
    assert at_release(data, "Age", initial_ages=in_r, **arguments) == [0, 1, 0, 1]


@pytest.mark.parametrize(
    ("groups", "times", "expected", "as_rmark"),
    [
        (["stage"], [5, 7.5], [5, 7.5, 5, 7.5], [7.5, 5, 7.5, 5]),
        (["sex", "stage"], [1, 2, 3, 4], [1, 3, 2, 4], [3, 1, 4, 2]),
        (["stage", "sex"], [1, 2, 3, 4], [1, 2, 3, 4], [2, 1, 4, 3]),
    ],
)
def test_begin_time_keeps_its_match_and_both_dicts_work(groups, times, expected, as_rmark):
    with pytest.warns(mk.DataWarning, match="RMark sorts") as caught:
        assert at_release(rings(), "time", groups=groups, begin_time=times) == expected
    here, in_r = offered(caught, "begin_time")
    assert at_release(rings(), "time", groups=groups, begin_time=here) == expected
    assert at_release(rings(), "time", groups=groups, begin_time=in_r) == as_rmark


def test_a_level_without_animals_has_its_place_in_both_orders():
    data, arguments = rings(("Y", "A", "J")), {"groups": "stage", "age_var": 1}
    with pytest.warns(mk.DataWarning, match="RMark sorts") as caught:
        assert at_release(data, "Age", initial_ages=[2, 1, 0], **arguments) == [2, 1, 2, 1]
    _, in_r = offered(caught, "initial_ages")
    assert at_release(data, "Age", initial_ages=in_r, **arguments) == [0, 2, 0, 2]


@pytest.mark.parametrize(
    ("data", "ages", "expected"),
    [
        (rings(("A", "Y")), [1, 0], [1, 0]),
        (rings().astype({"stage": str}), [1, 0], [0, 1]),
        (rings(ordered=True), [0, 1], [0, 1]),
        (rings(), [2, 2], [2, 2]),
        (rings(), pd.Series({"A": 1, "Y": 0}), [0, 1]),
    ],
)
def test_there_is_no_warning_where_the_orders_agree(data, ages, expected):
    assert at_release(data, "Age", groups="stage", age_var=1, initial_ages=ages)[:2] == expected


def test_a_factor_from_r_has_its_order_in_rmark_too(tmp_path):
    rdata.write_rda(tmp_path / "a.rda", {"rings": rings().astype({"ch": object, "sex": object})})
    data = mk.read_histories(tmp_path / "a.rda")
    assert at_release(data, "Age", groups="stage", age_var=1, initial_ages=[0, 1])[:2] == [0, 1]
    assert at_release(data, "time", groups="stage", begin_time=[5, 7])[:2] == [5, 7]
