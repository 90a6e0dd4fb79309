"""What the page shows of one run. Its size is bounded, whatever the length of the run and the size of the fleet."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from common.markets.schedule import Schedule
from common.numerics.arrays import FloatArray, Records
from regfleet.report.course import Bid, Course, CourseView, Response, course_view
from regfleet.report.series import rounded, spaced
from regfleet.simulation.result import Result

_LEAST_COLUMNS, _MOST_COLUMNS = 200, 600
_MOST_CELLS = 90_000
_MOST_MODULES = 300
_MOST_CURVES = 10
# A site's efficiency curve costs an on/off problem per point.
_MOST_CURVE_MODULES = 1_000
_CURVE_STEP = 0.01
_POWER_BINS = 20
# A real meter shows standby and noise up to about this share of an idle module's rating.
_IDLE_SHARE = 0.01


@dataclass(frozen=True)
class RunView:
    """`charts` goes to the page's scripts, and the rest to its template."""

    summary: dict[str, Any]
    course: CourseView
    charts: dict[str, Any]
    modules: list[dict[str, Any]]
    module_count: int
    snapshot_every_s: float


def run_view(result: Result, shared_by: int = 1) -> RunView:
    """`shared_by` is the number of runs that share the page, and so its room for data."""
    summary, history = result.summary, result.history
    course = course_view(_course(result), summary, shared_by)
    shown, modules = _costliest_modules(result)
    columns = min(_MOST_COLUMNS, max(_LEAST_COLUMNS, _MOST_CELLS // (len(shown) * shared_by)))
    rows = spaced(len(history.steps), columns)
    charts = course.charts | {
        "strategy": summary["strategy"],
        "costs_usd": _costs_usd(result),
        "snapshots": course.axis.place(history.steps[rows]) | _fleet_state(result, rows),
        "modules": modules,
        "states": {
            field: rounded(history.modules[field][np.ix_(rows, shown)].T, 3)
            for field in ("power_kw", "current_a", "soc", "aging_usd_per_kwh")
        },
        "operation": _operation(result),
    }
    every_s = result.signal.step_s * float(np.median(np.diff(history.steps[rows])) if len(rows) > 1 else 1)
    return RunView(summary, course, charts, modules, history.modules.shape[1], every_s)


def efficiency_curves(result: Result) -> list[dict[str, Any]]:
    """The least-loss curve of each site that the page offers one for."""
    from bess_agent.dispatch.strategies.lookup import efficiency_table

    settings = result.fleet.settings.changed(table_step=_CURVE_STEP)
    curves = []
    for site in result.fleet.sites[:_MOST_CURVES]:
        curve: dict[str, Any] = {"site": site.name, "power_kw": [], "efficiency": [], "running": []}
        if len(site.modules) <= _MOST_CURVE_MODULES:
            power_kw, efficiency, running = efficiency_table(site, settings)
            # Beyond the site's limit the table repeats its last row, at powers that the site cannot reach.
            changes = np.flatnonzero(np.abs(np.diff(efficiency)) > 1e-12)
            reached = slice(changes[0], changes[-1] + 2) if len(changes) else slice(0)
            curve["power_kw"] = rounded(power_kw[reached])
            curve["efficiency"] = rounded(np.where(running > 0, efficiency, np.nan)[reached])
            curve["running"] = running[reached].tolist()
        curves.append(curve)
    return curves


def _course(result: Result) -> Course:
    summary, instants_s = result.summary, result.signal.instants_s
    schedule = result.schedule or Schedule.constant(summary["bid_kw"], summary["product"])
    bids: list[Bid] = []
    for period in schedule.between(instants_s.item(0), instants_s.item(-1)):
        if not bids or bids[-1][1:] != (period.bid_kw, period.product):
            bids.append(Bid(int(np.searchsorted(instants_s, period.start_s - 1e-4)), period.bid_kw, period.product))
    given = result.frequency_hz, result.stored_kwh, result.stored_low_kwh, result.stored_high_kwh
    response = [values for values in given if values is not None]
    return Course(
        signal=result.signal,
        settings=result.fleet.settings,
        bids=bids,
        target_kw=result.target_kw,
        delivered_kw=result.delivered_kw,
        basepoint_kw=result.basepoint_kw,
        site_kw=result.site_kw,
        moved_kwh={name: summary["sites"][name]["throughput_kwh"] for name in result.site_names},
        response=Response(*response) if response else None,
        trades=result.trades,
        connections=result.connections,
    )


def _costs_usd(result: Result) -> dict[str, float]:
    summary, settings = result.summary, result.fleet.settings
    return {
        "aging": summary["aging_usd"],
        "loss": summary["loss_kwh"] * settings.loss_usd_per_kwh,
        "mismatch": summary["mismatch_kwh"] * settings.mismatch_usd_per_kwh,
    }


def _costliest_modules(result: Result) -> tuple[Records, list[dict[str, Any]]]:
    """Their columns in the history and their totals, in the fleet's order."""
    last = result.history.modules[-1]
    loss_usd = last["loss_kwh"] * result.fleet.settings.loss_usd_per_kwh
    cost_usd = loss_usd + last["aging_usd"]
    shown = np.sort(np.argsort(-cost_usd, kind="stable")[:_MOST_MODULES])
    members = [(site.name, module) for site in result.fleet.sites for module in site.modules]
    return shown, [
        {
            "site": members[i][0],
            "name": members[i][1].name,
            "chemistry": members[i][1].chemistry,
            "loss_usd": float(loss_usd[i]),
            "cost_usd": float(cost_usd[i]),
            **{field: float(last[field][i]) for field in ("throughput_kwh", "loss_kwh", "aging_usd", "soc")},
        }
        for i in shown
    ]


def _fleet_state(result: Result, rows: Records) -> dict[str, Any]:
    """Figures over every module, including those that the page has no room for."""
    sizes = np.array([len(site.modules) for site in result.fleet.sites])
    firsts = sizes.cumsum() - sizes
    energy_kwh = np.array([module.energy_kwh for site in result.fleet.sites for module in site.modules])
    figures = []
    for row in rows:
        state = result.history.modules[row]
        soc = state["soc"].astype(float)
        off_mean = np.abs(soc - np.repeat(np.add.reduceat(soc, firsts) / sizes, sizes))
        spread = (np.add.reduceat(off_mean, firsts) / sizes).mean()
        cost_usd = state["aging_usd"].sum() + state["loss_kwh"].sum() * result.fleet.settings.loss_usd_per_kwh
        figures.append((soc.min(), np.average(soc, weights=energy_kwh), soc.max(), spread, cost_usd))
    names = ("soc_min", "soc_mean", "soc_max", "soc_spread", "cost_usd")
    return {name: rounded(column, 5) for name, column in zip(names, np.transpose(figures), strict=True)}


def _operation(result: Result) -> list[dict[str, Any]]:
    """How each site really ran: its mean efficiency and number of running modules, by band of power."""
    history = result.history.modules
    rows = spaced(len(history), _MOST_COLUMNS)
    idle_share = 0.0 if result.summary["plant"]["name"] == "ideal" else _IDLE_SHARE
    sites, columns = [], slice(0, 0)
    for site in result.fleet.sites[:_MOST_CURVES]:
        columns = slice(columns.stop, columns.stop + len(site.modules))
        k0_v, k1_v, rated_kw = np.array([(m.k0_v, m.k1_v, m.power_kw) for m in site.modules]).T
        points: FloatArray = np.zeros((len(rows), 3))
        for point, row in zip(points, rows, strict=True):
            state = history[row, columns]
            cell_kw = state["current_a"] * (k0_v + k1_v * state["soc"]) / 1000
            running = np.abs(state["power_kw"]) > idle_share * rated_kw
            point[:] = state["power_kw"].sum(), cell_kw.sum(), np.count_nonzero(running)
        points = points[(points[:, 0] != 0) & (points[:, 2] > 0)]
        bands = np.floor(points[:, 0] / rated_kw.sum() * _POWER_BINS)
        power_kw, cell_kw, running = np.reshape([points[bands == b].mean(axis=0) for b in np.unique(bands)], (-1, 3)).T
        efficiency = np.minimum(abs(power_kw), abs(cell_kw)) / np.maximum(abs(power_kw), abs(cell_kw))
        sites.append({"power_kw": rounded(power_kw), "efficiency": rounded(efficiency), "running": rounded(running, 3)})
    return sites
