"""What goes wrong in the field. Each function takes a trial and returns it disturbed."""

from dataclasses import replace

import numpy as np
from field.population import by_rule
from field.truth import GONE
from scipy.special import expit, logit


def _working(trial, **changes):
    return trial.but(fieldwork=replace(trial.fieldwork, **changes))


def _living(trial, **changes):
    return trial.but(species=replace(trial.species, **changes))


def shifted(rule, shift):
    """A rule for a chance, moved on the logit scale by a function of the animals."""
    return lambda animals: expit(logit(by_rule(rule, animals)) + shift(animals))


def undisturbed(trial):
    return trial


def losses_on_capture(trial):
    return _working(trial, losses=0.15 if trial.fieldwork.samples == 1 else 0.04)


def skipped_year(trial):
    sessions = trial.fieldwork.sessions
    return _working(trial, sessions=(*sessions[:2], *sessions[3:], sessions[-1] + 1))


def unequal_intervals(trial):
    intervals = np.resize([0.5, 1.5, 1, 0.5, 2], len(trial.fieldwork.sessions) - 1)
    return _working(trial, sessions=(0, *intervals.cumsum().tolist()))


def lasting_trap_response(trial):
    return _working(trial, p=shifted(trial.fieldwork.p, lambda animals: 0.8 * animals.marked))


def brief_trap_response(trial):
    return _working(trial, p=shifted(trial.fieldwork.p, lambda a: 1.0 * a.caught_last_time))


def uneven_detection(trial):
    """Males are much the easier to catch, and the analysis has not allowed for it."""
    shift = lambda animals: np.where(animals.sex == "M", 1.3, -1.1)  # noqa: E731
    return _working(trial, p=shifted(trial.fieldwork.p, shift))


def young_die_more(trial):
    survival = shifted(trial.species.survival, lambda animals: -1.2 * (animals.age == 0))
    births = trial.species.births and 1.25 * trial.species.births
    trial = _living(trial, survival=survival, births=births, seasonal=True)
    # The founders are all adults, so the work waits until there is the usual mix of ages.
    wait = 3 if births else 0
    return _working(trial, sessions=tuple(wait + time for time in trial.fieldwork.sessions))


def emigration(trial):
    """Animals leave for good, and are then never caught and add nothing to the population."""
    staying = lambda rule: lambda animals: by_rule(rule, animals) * (animals.place != GONE)  # noqa: E731
    species = trial.species
    moves = {place: staying(rule) for place, rule in species.moves.items()} | {GONE: staying(0.1)}
    places = species.places | {GONE: 0}
    trial = _living(trial, moves=moves, places=places, births=staying(species.births))
    return _working(trial, p=staying(trial.fieldwork.p))


def reports_stop_mid_interval(trial):
    return _working(trial, reports_for=0.5)


def staggered_collars(trial):
    return _working(trial, fitted_over=2, first_day=1)


def failing_collars(trial):
    return _working(trial, failures=0.4)


def watching_stops_mid_interval(trial):
    return _working(trial, ends=trial.fieldwork.ends - 0.2)


def nests_found_late(trial):
    return _working(trial, found_by=16)


def irregular_visits(trial):
    return _working(trial, gaps=(1, 2, 4, 7))


def season_cut_short(trial):
    return _working(trial, ends=30)


def frailty(trial):
    """Animals differ for life in survival, for no reason that can be seen."""
    return _living(trial, survival=shifted(trial.species.survival, lambda a: 1.2 * a.quality))
