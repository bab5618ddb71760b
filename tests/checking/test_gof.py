import json

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from field.analysis import histories
from field.fieldwork import Trapping
from field.population import Species
from field.settings import state
from samples import THREE_STATES, walk
from scipy import stats

import pymarked as mk
from pymarked.results.hidden_states.account import Account
from pymarked.results.hidden_states.expected_sightings import next_sightings


@pytest.mark.reference
def test_published_tests(reference):
    text = (reference / "reference" / "published.json").read_text(encoding="utf-8")
    printed = json.loads(text)["goodness_of_fit"]
    dippers, geese = (
        mk.read_histories(reference / "data" / f"{n}.csv") for n in ("dipper", "geese")
    )
    by_sex = mk.gof(mk.process_data(dippers, groups="sex", keep_last=True))
    found = {f"dipper_{sex.lower()}s": own for sex, own in by_sex.groupby("group")}
    found["geese"] = mk.gof(mk.process_data(geese, "MSCJS", keep_last=True))
    for name, table in found.items():
        for test, (statistic, df) in printed[name].items():
            row = table.set_index("test").loc[test]
            tolerance = 0.02 * statistic if test[0] == "M" else 0.01
            assert (row.statistic, row.df) == (pytest.approx(statistic, abs=tolerance), df), test


def drawn(model, truth, codes="1", seed=1):
    ch = ["0" * t + code + "0" * (6 - t) for t in range(6) for code in codes]
    return mk.sim_hmm(pd.DataFrame({"ch": ch, "freq": 200}), model=model, initial=truth, seed=seed)


@pytest.mark.parametrize(
    ("model", "truth", "test", "reading"),
    [
        (mk.transient_model(), {"tau": -1, "Phi": 1.5, "p": 0}, "3.SR", "Transience"),
        (mk.trap_dependence_model(), {"Phi": 1.5, "p": [-0.5, 1]}, "2.CT", "Trap-happiness"),
        (mk.trap_dependence_model(), {"Phi": 1.5, "p": [0.5, -1]}, "2.CT", "Trap-shyness"),
    ],
)
def test_each_fault_fails_its_own_test(model, truth, test, reading):
    # The other tests' p-values are uniform, so any one of them may be small.
    sets = [drawn(model, truth, seed=seed) for seed in range(7)]
    tables = pd.concat(mk.gof(mk.process_data(data)).set_index("test") for data in sets)
    assert tables.reading[test].str.startswith(reading).all()
    assert tables.p_value.groupby("test").median().drop([test, "total"]).min() > 0.1
    right = [mk.bootstrap_gof(mk.crm(data, model=model), 12, seed=1).p_value for data in sets]
    assert np.median(right) > 0.2


def test_memory_fails_wbwa():
    truth = {
        "S": 2,
        "p": 1,
        "pi": 0,
        "Psi": {"stratumB>A:tostratumB": 2, "stratumA>B:tostratumA": 2},
    }
    table = mk.gof(mk.process_data(drawn(mk.memory_model(["A", "B"]), truth, "AB"), "MSCJS"))
    assert table.set_index("test").p_value["WBWA"] < 1e-6


def test_components_groups_and_occasions_not_surveyed():
    data = walk(800, 7)
    table = mk.gof(mk.process_data(data, groups="sex"))
    parts = mk.gof(mk.process_data(data, groups="sex"), components=True)
    assert table.statistic.iloc[-1] == pytest.approx(parts.statistic.sum())
    dotted = data.assign(ch=data.ch.str[:3] + "." + data.ch.str[3:])
    pd.testing.assert_frame_equal(mk.gof(mk.process_data(dotted, groups="sex")), table)
    with pytest.raises(mk.ArgumentError, match="bootstrap_gof"):
        mk.gof(mk.process_data(pd.DataFrame({"ch": ["AUA", "A0B"]}), "hmmuMSCJS"))


def test_expected_sightings_by_hand():
    fit = mk.crm(walk().assign(freq=np.where(np.arange(400) % 7, 1, -1)))
    (phi,), (p,), counts = fit.reals["Phi"].estimate, fit.reals["p"].estimate, mk.m_array(fit.data)
    observed, expected = next_sightings(Account(fit._problem, fit.params.to_numpy()))["m-array"]
    assert (
        observed[1, 2:, 1].tolist() == counts.iloc[1, 2:-1].tolist()
        and observed[1, 1, 0] == counts.never[2]
    )
    np.testing.assert_allclose(
        expected[1, 2:, 1], counts.released[2] * phi * p * (phi * (1 - p)) ** np.arange(4)
    )
    assert len(mk.plot_sightings(mk.crm(walk(move=THREE_STATES), model="MSCJS")).lines) == 5
    plt.close("all")


def test_the_bootstrap_measures_overdispersion():
    found = mk.bootstrap_gof(mk.crm(walk(500, 9).assign(freq=3)), 40, seed=1)
    assert found.p_value < 0.05 and 2 < found.c_hat < 4.5


def test_the_bootstrap_test_sees_a_difference_between_groups():
    data = pd.concat(
        [walk(300, phi=0.6).assign(sex="F"), walk(300, seed=1, phi=0.9).assign(sex="M")]
    )
    dp = mk.process_data(data.drop(columns="weight"), groups="sex")
    pooled, apart = (
        mk.bootstrap_gof(mk.crm(dp, None, {"Phi": formula}), 40, seed=1, workers=1).p_value
        for formula in ("~1", "~sex")
    )
    assert pooled < 0.05 < apart


def test_recoveries_are_tested_by_brownies_contingency_tables():
    matrix = [[60, 34, 25, 10], [0, 81, 40, 28], [0, 0, 72, 50], [0, 0, 0, 56]]
    dp = mk.process_data(mk.histories_from_recoveries(matrix, [900] * 4), "Brownie")
    tables = [[[81, 68], [34, 35]], [[72, 50], [65, 38]], [[40, 28], [25, 10]]]
    found = mk.gof(dp, components=True)
    assert found[["test", "time"]].to_numpy().tolist() == [
        ["direct", 2],
        ["direct", 3],
        ["later", 2],
    ]
    right = [stats.chi2_contingency(table, correction=False).statistic for table in tables]
    np.testing.assert_allclose(found.statistic, right)
    assert found.z[0] > 0 > found.z[1]


def test_a_first_year_effect_fails_the_direct_test():
    young = [[120, 20, 12, 8], [0, 130, 22, 11], [0, 0, 110, 19], [0, 0, 0, 100]]
    dp = mk.process_data(mk.histories_from_recoveries(young, [900] * 4), "Recovery")
    tests = mk.gof(dp).set_index("test")
    assert tests.p_value["direct"] < 0.01 and "first year" in tests.reading["direct"]
    assert tests.p_value["later"] > 0.05


@pytest.mark.parametrize(
    ("model", "back", "resighting", "tests"),
    [("Burnham", 0, 0, ["3.SR", "3.SM", "2.CT", "2.CL"]), ("Barker", 0.3, 0.35, ["3.SR", "3.SM"])],
)
def test_live_and_dead_encounters_pass_until_there_are_transients(model, back, resighting, tests):
    def tested(transients):
        species = Species(
            {"A": 0.75, "away": 0.75, "T": 1e-9},
            0,
            arrivals=(1,) * 7,
            seasonal=True,
            places={"A": 1 - transients, "away": 0, "T": transients},
            yearly_moves={"A": {"A": 0.7, "away": back}, "away": {"A": 0.3, "away": 1 - back}},
        )
        reports = {"reporting": {"A": 0.3, "away": 0.3}, "resighting": resighting}
        work = Trapping({"A": 0.5, "T": 0.5}, tuple(range(7)), **reports)
        return mk.gof(mk.process_data(histories(species, work, 4500)[0], model))

    sound, mixed = tested(0).set_index("test"), tested(0.2)
    assert sound.index.tolist() == [*tests, "total"] and (sound.p_value > 0.01).all()
    assert mixed.p_signed[0] < 1e-4 and mixed.z[0] > 0


def test_a_gap_in_the_search_for_recoveries_is_refused():
    dp = mk.process_data(pd.DataFrame({"ch": ["100.01", "001100"]}), "Recovery")
    with pytest.raises(mk.ArgumentError, match="bootstrap_gof"):
        mk.gof(dp)


def coming_and_going(codes, samples, size=6000):
    """Animals that move among `codes` and a state out of reach, and tend to stay put."""
    places = dict.fromkeys([*codes, "away"], 1)
    moves = {to: lambda a, to=to: 0.6 * (a.place == to) + 0.4 / len(places) for to in places}
    species = Species(0.85, 0, places=places, yearly_moves=moves)
    work = Trapping(dict.fromkeys(codes, 0.6), tuple(range(7)), samples, notes=state)
    return histories(species, work, size, state="state")[0]


AWAY_AND_BACK = mk.Multievent(
    {"in": 1},
    [
        {"in": {"in": "S", "dead": "*"}, "out": {"out": "S", "dead": "*"}},
        {"in": {"out": "leave", "in": "*"}, "out": {"in": "back", "out": "*"}},
    ],
    {"in": "p"},
    [{"in": {"1": 1}}],
)


@pytest.mark.filterwarnings("ignore::pymarked.DataWarning")
@pytest.mark.parametrize(
    ("model", "codes", "samples", "labels"),
    [
        ("HCRDMS", "AB", 2, "ABU"),
        ("CRDMS", "A", 2, "AU"),
        ("RDHuggins", "1", 2, ""),
        ("RDHet", "1", 2, ""),
        ("MSCJS", "AB", 1, "ABU"),
        ("MSJS", "A", 1, "AU"),
        (AWAY_AND_BACK, "1", 1, ""),
    ],
)
def test_an_unobservable_state_is_not_taken_for_lack_of_fit(model, codes, samples, labels):
    intervals = np.tile([0] * (samples - 1) + [1], 7)[:-1]
    dp = mk.process_data(
        coming_and_going(codes, samples),
        model,
        time_intervals=intervals,
        strata_labels=list(labels) or None,
    )
    with pytest.warns(mk.ModelWarning, match="need not be trap dependence"):
        table = mk.gof(dp).set_index("test")
    of_the_missed = table.index.str.match("2|M")
    assert table.p_value[of_the_missed].min() < 1e-4 and table.p_value["total"] > 0.05
    assert not table.reading.str.contains("Trap").any()
    assert table.df["total"] == table.df[~of_the_missed].drop("total").sum()


@pytest.mark.filterwarnings("ignore::pymarked.DataWarning")
@pytest.mark.parametrize(("model", "codes"), [("MSCJS", "AB"), ("MSJS", "AB"), ("JS", "1")])
def test_a_model_without_that_state_fails(model, codes):
    table = mk.gof(coming_and_going(codes, 1), model=model)
    assert table.reading.str.contains("Trap").any() and table.df.iloc[-1] == table.df[:-1].sum()


def test_the_bootstrap_tells_how_animals_come_back():
    data = coming_and_going("1", 2, size=3000)
    dp = mk.process_data(data, "RDHuggins", time_intervals=[0, 1] * 6 + [0])
    shared = {"formula": "~1", "share": True}
    markovian, at_random = (
        mk.bootstrap_gof(mk.crm(dp, None, {"p": shared} | gammas), 5, seed=1, workers=1).c_hat
        for gammas in ({}, {"GammaDoublePrime": shared})
    )
    assert markovian < 1.4 and at_random > 2
