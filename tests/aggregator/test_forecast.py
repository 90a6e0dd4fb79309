import subprocess
import sys
import warnings

import numpy as np
import psutil
import pytest

from aggregator.forecast import arima
from aggregator.forecast.forecaster import Forecaster
from tests.support.programs import real_data, wait_until


def wander(steps, seed=0):
    """A smooth path well inside ±1, whose differences are autoregressive."""
    noise = np.random.default_rng(seed).normal(0, 2e-4, steps)
    for step in range(2, steps):
        noise[step] += 0.6 * noise[step - 1] + 0.3 * noise[step - 2]
    return np.cumsum(noise)


def fed(values, **options):
    forecaster = Forecaster(2.0, **options)
    for value in values:
        forecaster.observe(value)
    return forecaster


def fitting_processes():
    return [child for child in psutil.Process().children() if arima.__file__ in child.cmdline()]


def test_the_forecast_equals_that_of_statsmodels():
    from statsmodels.tsa.arima.model import ARIMA

    values = wander(500)
    with warnings.catch_warnings(action="ignore"):
        # The last fit was at step 480, and the steps since then only extend it.
        coefficients = ARIMA(values[:480], order=(5, 1, 0)).fit(method="burg").params[:5]
        # The noise's variance does not move a forecast, but a tiny one costs the Kalman filter its precision.
        expected = ARIMA(values, order=(5, 1, 0)).filter([*coefficients, 1.0]).forecast(15)
    assert fed(values).predict(15) == pytest.approx(expected.tolist(), abs=1e-9)


def test_without_history_the_last_value_is_held():
    forecaster = Forecaster(2.0)
    assert (forecaster.predict(2), forecaster.mae) == ([0.0, 0.0], None)
    for value in (0.1, 0.3, 0.2):
        forecaster.observe(value)
    assert forecaster.predict(3) == [0.2] * 3
    assert forecaster.predict(0) == []
    assert forecaster.mae == pytest.approx(0.15)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("value", [1.0, -1.0, 0.0])
def test_a_pinned_signal_is_held_without_a_warning(value):
    forecaster = fed([value] * 300)
    assert (forecaster.predict(15), forecaster.mae) == ([value] * 15, 0.0)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("values", [np.linspace(-1, 1, 257), [1.0, -1.0] * 150, [-1.0] * 119 + [1.0]])
def test_degenerate_signals_give_forecasts_within_range(values):
    assert np.abs(fed(values).predict(150)).max() <= 1


def test_a_rise_towards_the_limit_is_clipped():
    values = np.linspace(0, 0.99, 200) + np.random.default_rng(0).normal(0, 1e-4, 200)
    assert fed(values).predict(15)[-1] == 1.0


def test_what_is_older_than_an_hour_is_forgotten():
    recent = wander(2400)
    one, other = (fed([*np.random.default_rng(seed).uniform(-1, 1, 500), *recent]) for seed in (1, 2))
    assert one.predict(15) == other.predict(15)


@pytest.mark.parametrize("window", [slice(None), slice(32_400, 34_200)], ids=["the day", "18:00 alone"])
def test_on_real_regd_the_error_is_at_most_half_that_of_holding(window):
    values = np.loadtxt(real_data("signals/regd-2020-07-22.csv"), delimiter=",", skiprows=1, usecols=1)[window]
    assert fed(values).mae <= 0.5 * np.abs(np.diff(values)).mean()


def test_a_background_fit_arrives_later_and_survives_the_death_of_its_process():
    values = wander(120)
    forecaster = fed(values[:60], background=True)
    try:
        wait_until(lambda: forecaster.predict(5) == fed(values[:60]).predict(5), what="the first fit")
        (child,) = fitting_processes()
        child.kill()
        wait_until(lambda: child.status() == psutil.STATUS_ZOMBIE)
        for value in values[60:]:
            forecaster.observe(value)
        wait_until(lambda: forecaster.predict(5) == fed(values).predict(5), what="the second fit")
    finally:
        forecaster.close()
    assert not fitting_processes()


@pytest.mark.parametrize("ending", ["forecaster.close()", "pass"])
def test_a_live_process_never_imports_statsmodels_and_exits_quietly_during_a_fit(ending):
    script = f"""
import sys
from aggregator.forecast.forecaster import Forecaster
forecaster = Forecaster(2.0, background=True)
for step in range(500):
    forecaster.observe(step % 7 / 10)
{ending}
print("statsmodels" in sys.modules)
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, timeout=60)
    assert (done.returncode, done.stdout, done.stderr) == (0, "False\n", "")
