"""Fit regfleet's law of wear to published cell models, and print the tables of common/battery/laws.py.

    python -m benchmarks.outside.fit_wear

Each model is asked for its fade on the same duties, as a share of what a full cycle at 1C and 25 °C costs it. That
makes the fit independent of cycle life, which the user gives. No site and no recorded signal enters it.
"""

from typing import NamedTuple

import numpy as np
from blast.utils.rainflow import extract_cycles
from scipy.optimize import least_squares
from scipy.signal import lfilter

import regfleet
from benchmarks.outside.cell_models import CELL_MODELS, calendar_fade, cycle_fade
from common.battery import wear
from common.battery.laws import Law

STEP_HOURS = 2 / 3600
FADE = 0.05  # of each kind, so 90% of the capacity is left
# A cycle law that ours misses by more than this has no part in its chemistry's default.
WORST_ERROR = 0.38


class Duty(NamedTuple):
    soc: np.ndarray
    celsius: float
    # Each step's C-rate, and each rainflow cycle's depth, count and mean C-rate, weighted by throughput.
    c_rate: np.ndarray
    cycles: np.ndarray


def duty(c_rate, celsius):
    """A module that is asked for that signed C-rate, and is drawn back to half charge within an hour or two."""
    soc = 0.5 + lfilter([-STEP_HOURS], [1, STEP_HOURS / 1.5 - 1], np.r_[0, c_rate[c_rate != 0]])
    soc = soc.clip(0.05, 0.95)[np.r_[0, np.cumsum(c_rate != 0)]]
    rate = np.abs(np.diff(soc)) / STEP_HOURS
    counted = [each for each in extract_cycles(soc) if each[0] > 0]
    cycles = [(depth, n, (rate[a:b] ** 2).sum() / rate[a:b].sum()) for depth, _, n, a, b in counted]
    return Duty(soc, celsius, rate, np.array(cycles))


def duties():
    """Synthetic regulation, as a module meets it that always runs, runs first or runs last; and slower swings."""
    random, made = np.random.default_rng(0), []
    for seed in range(36):
        signal = regfleet.synthetic_signal(8, seed).values
        if seed % 4 == 3:
            signal = np.repeat(signal[: len(signal) // 3], 3)
        size = np.abs(signal)
        size = (size, np.minimum(2 * size, 1), np.maximum(2 * size - 1, 0))[seed % 3]
        made.append(duty(np.sign(signal) * size * random.uniform(0.15, 1.0), random.uniform(22, 36)))
    return made


def cycles_by_law(each, exponent, shallow, rate, per_kelvin):
    depth, count, c_rate = each.cycles.T
    by_depth = (count * depth**exponent * (1 + rate * (c_rate - 1))).sum()
    by_throughput = (each.c_rate * (1 + rate * (each.c_rate - 1))).sum() * STEP_HOURS / 2
    heat = np.exp(per_kelvin * (each.celsius - wear.REFERENCE_C))
    return heat * (shallow * by_throughput + (1 - shallow) * by_depth)


def cycles_by_model(model, each):
    time_s = np.arange(len(each.soc)) * STEP_HOURS * 3600
    fade = model.fade(time_s, each.soc, np.full(len(time_s), each.celsius), FADE)[1]
    return fade / cycle_fade(model, 1.0, 1.0, wear.REFERENCE_C, FADE)


def fade_exponent(fade_at):
    """p of fade = k·xᵖ, from how the rate changes as the fade doubles."""
    return float(np.clip(1 / (1 - np.log2(fade_at(1.4 * FADE) / fade_at(0.7 * FADE))), 0.3, 2))


def fit_cycles(all_duties, wanted):
    """The depth, rate and temperature coefficients, and the root mean square of the relative error."""
    scale = wanted + 0.1 * wanted.mean()

    def errors(values):
        return (np.array([cycles_by_law(each, *values) for each in all_duties]) - wanted) / scale

    best = least_squares(errors, [1.8, 0.1, 0.3, 0.0], bounds=([1, 0, 0, -0.1], [4, 1, 1, 0.1]), x_scale=[1, 1, 1, 0.1])
    return best.x, float(np.sqrt(np.mean(best.fun**2)))


RESTS = np.array([(soc, celsius) for soc in np.linspace(0.2, 0.8, 7) for celsius in (22, 28, 34)])


def fit_calendar(per_year, exponent):
    """Life in years, and the slopes of log(fade rate) in SoC and temperature."""
    terms = np.c_[np.ones(len(RESTS)), RESTS - (0.5, wear.REFERENCE_C)]
    scale = per_year + 0.1 * per_year.mean()
    best = least_squares(lambda x: (np.exp(terms @ x) - per_year) / scale, [np.log(per_year.mean()), 1.0, 0.05])
    years = wear.END_OF_LIFE_FADE * wear.age_factor(1 - 2 * FADE, exponent) / np.exp(best.x[0])
    return years, *best.x[1:]


class Answers(NamedTuple):
    """What a model says: cycles used by each duty, fade per year at each of RESTS, and how both slow with age."""

    cycles: np.ndarray
    cycle_exponent: float
    per_year: np.ndarray
    calendar_exponent: float


def ask(model, all_duties):
    return Answers(
        np.array([cycles_by_model(model, each) for each in all_duties]),
        fade_exponent(lambda fade: cycle_fade(model, 1.0, 1.0, wear.REFERENCE_C, fade)),
        np.array([calendar_fade(model, soc, celsius, FADE) for soc, celsius in RESTS]),
        fade_exponent(lambda fade: calendar_fade(model, 0.5, wear.REFERENCE_C, fade)),
    )


def middle(values):
    """The median on a log scale. A mean would follow whichever model extrapolates most wildly."""
    return np.exp(np.median(np.log(np.maximum(values, 1e-12)), axis=0))


def consensus(by_cycles, by_time):
    """The middle answer to each question, at the age at which they were asked."""
    exponent = middle([each.cycle_exponent for each in by_cycles])
    aged = [each.cycles * wear.age_factor(1 - 2 * FADE, each.cycle_exponent) for each in by_cycles]
    return Answers(
        middle(aged) / wear.age_factor(1 - 2 * FADE, exponent),
        exponent,
        middle([each.per_year for each in by_time]),
        middle([each.calendar_exponent for each in by_time]),
    )


def fit(answers, all_duties):
    cycle, error = fit_cycles(all_duties, answers.cycles)
    calendar = fit_calendar(answers.per_year, answers.calendar_exponent)
    values = (*cycle, answers.cycle_exponent, *calendar, answers.calendar_exponent)
    return Law(*(float(f"{round(value, 3):.3g}") + 0.0 for value in values)), error


def fit_all():
    """Each chemistry's default, and each published model's law with its error."""
    all_duties = duties()
    asked = {name: ask(model, all_duties) for name, model in CELL_MODELS.items()}
    timed = {name: each for name, each in asked.items() if np.isfinite(each.per_year).all()}
    # A model with no usable calendar law borrows the middle one of all the others.
    borrowed = consensus(timed.values(), timed.values())._asdict()
    borrowed = {key: borrowed[key] for key in ("per_year", "calendar_exponent")}
    asked = {name: each if name in timed else each._replace(**borrowed) for name, each in asked.items()}
    published = {name: fit(each, all_duties) for name, each in asked.items()}
    defaults = {}
    for chemistry in dict.fromkeys(name.partition("-")[0] for name in asked):
        names = [name for name in asked if name.startswith(chemistry)]
        followed = [asked[name] for name in names if published[name][1] < WORST_ERROR] or [asked[names[0]]]
        defaults[chemistry] = fit(consensus(followed, [asked[name] for name in names]), all_duties)
    return defaults, published


if __name__ == "__main__":
    for title, table in zip(("DEFAULTS", "PUBLISHED"), fit_all(), strict=True):
        print(f"{title} = {{")
        for name, (law, error) in table.items():
            print(f'    "{name}": Law{tuple(law)},  # {error:.0%}')
        print("}")
