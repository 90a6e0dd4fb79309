"""Keeps a site's estimates, and puts them in the place of the datasheet's values."""

import math
import zlib

import numpy as np

from bess_agent.estimation.learning import estimates, peers
from bess_agent.estimation.learning.estimates import COUNT, DOUBT, FADE, FIXED, LINEAR, RESISTANCE, SQUARE, STANDBY
from bess_agent.estimation.learning.evidence import EVIDENCE, gather
from bess_agent.estimation.learning.exercise import Exercise
from common.bus import reasons
from common.bus.messages import LEARNED, LEARNED_STATE, MAX_LEARNED_MODULES
from common.fleet.fleet import Site
from common.numerics.arrays import FloatArray, Records
from common.numerics.jit import kernel

# Readings that come faster than this mostly repeat each other.
_SAMPLE_EVERY_S = 1.0
_APPLY_EVERY_S = 120.0  # estimates move over hours, and each change makes every price anew
_MEMORY_S = 4 * 3600.0  # a few swings of SoC, and short enough to show a fault on the day that it begins
# Against its peers, where a flag is raised and where it is cleared.
_RESISTANCE_FLAG, _FADE_FLAG = (1.6, 1.4), (1 / 0.91, 1 / 0.94)
_BITS = np.array([[reasons.RESISTANCE_OUTLIER], [reasons.CAPACITY_OUTLIER]])
# While the peers are still being learned, a sound module can look odd for a while.
_ODD_FOR_S = 3600.0
# The least doubts, at any time and as an exercise begins. Old evidence would otherwise hide a change, above all one
# that makes the module dearer, so that it runs less than before.
_LEAST_DOUBTS = {FADE: (0.0, 0.08), RESISTANCE: (0.02, 0.2)}
# Bounds. Resistance is against the stated value, capacity too, and the losses are per unit.
# They lie well beyond any battery that is still in service, and only keep a faulty sensor from doing harm.
_RESISTANCE_BOUNDS, _FADE_BOUNDS = (0.2, 8.0), (1 / 1.25, 1 / 0.5)
_MOST_FIXED, _MOST_TERM, _MOST_STANDBY = 0.03, 0.1, 0.015


class Learner:
    """It starts from the datasheets' parameters in the ESTIMATE records `modules`, and changes them in place."""

    def __init__(self, site: Site, modules: Records) -> None:
        # What outlasts a restart: the values, their variances, the flags, and a mark of their datasheet.
        self.kept = np.zeros((len(modules), 2 * COUNT + 2))
        self.table = b""  # LEARNED_STATE rows, or nothing while no module has DC readings
        self.reasons: list[str] = []
        stated, self._modules = modules["parameters"], modules
        e = self._evidence = np.zeros(len(stated), EVIDENCE)
        e["unit_kv"], e["unit_kwh"] = stated["k0_kv"] + stated["k1_kv"] / 2, stated["energy_kwh"]
        e["unit_kw"] = e["unit_kv"] * stated["max_current_a"]
        e["mean_voltage"] = e["soc"] = e["volts"] = math.nan
        e["still_s"] = math.inf
        self._unit_ohm = 1000 * e["unit_kv"] / stated["max_current_a"]
        values = self._stated = np.zeros((len(stated), COUNT))
        values[:, FIXED] = stated["fixed_kw"] / e["unit_kw"]
        values[:, LINEAR] = stated["linear_kw_per_a"] / e["unit_kv"]
        values[:, RESISTANCE] = [module.battery_ohm for module in site.modules] / self._unit_ohm
        values[:, SQUARE] = 1000 * stated["square_kw_per_a2"] / self._unit_ohm - values[:, RESISTANCE]
        values[:, estimates.SLOPE] = stated["k1_kv"] / e["unit_kv"]
        values[:, STANDBY], values[:, FADE] = stated["standby_kw"] / e["unit_kw"], 1.0
        # Another datasheet may be another module, so what was learned under it no longer counts.
        sheets = np.column_stack([values, e["unit_kw"], e["unit_kwh"]]).astype("<f4")
        self._marks = np.array([zlib.crc32(sheet.tobytes()) + 1.0 for sheet in sheets])
        self._state = np.zeros(len(stated), LEARNED_STATE)
        self._describe(values, "stated_")
        chemistries = np.array([module.chemistry for module in site.modules])
        self._kin = [chemistries == chemistry for chemistry in set(chemistries)]
        self._flags = np.zeros(len(stated), np.int64)
        self._odd_s = np.zeros((len(_BITS), len(stated)))
        self.exercise = Exercise(len(stated))
        self._unsampled_s = self._unapplied_s = 0.0
        self._started = False

    def observe(self, measured: Records, seconds: float) -> None:
        if not self._started:
            self._started = True
            _apply(self._evidence[:0], self._stated[:0], self._modules[:0], 1.0)  # loads the kernel before it is urgent
            if self._restore(self.kept):
                self._apply()
        self._unsampled_s += seconds
        if self._unsampled_s >= _SAMPLE_EVERY_S:
            gather(self._evidence, self._modules, measured, self._unsampled_s)
            self._unapplied_s, self._unsampled_s = self._unapplied_s + self._unsampled_s, 0.0
            if self._unapplied_s >= _APPLY_EVERY_S and self._evidence["scale"].any():
                self._apply()

    def _restore(self, kept: FloatArray) -> bool:
        own = (kept[:, -1] == self._marks) & np.isfinite(kept).all(axis=1) & (kept[:, COUNT:-2] > 0).all(axis=1)
        values = np.where(own[:, None], kept[:, :COUNT], self._stated)
        estimates.start(self._evidence, values, np.where(own[:, None], kept[:, COUNT:-2], np.square(DOUBT)))
        self._flags[own] = kept[own, -2]
        return bool(own.any())

    def _apply(self) -> None:
        seconds, self._unapplied_s = min(self._unapplied_s, 2 * _APPLY_EVERY_S), 0.0
        _apply(self._evidence, self._stated, self._modules, math.exp(seconds / _MEMORY_S))
        values, variances = self._evidence["values"], estimates.variances(self._evidence)
        self._flag(values, np.sqrt(variances), seconds)
        e = self._evidence
        measurable = (e["scale"] > 0) & (e["agreement"] >= 0)
        begun = self.exercise.advance(1 / np.sqrt(e["recent"] + 1), measurable, seconds)
        for estimate, (always, fresh) in _LEAST_DOUBTS.items():
            least = (np.where(begun, fresh, always) * values[:, estimate]) ** 2
            e["covariance"][:, estimate, 0] = np.maximum(variances[:, estimate], least)
        self.kept[:] = np.column_stack([values, variances, self._flags, self._marks])
        self._describe(values, "")
        self._state["flags"] = self._flags
        self.table = self._state.tobytes() if len(self._state) <= MAX_LEARNED_MODULES else b""
        self.reasons = [code for bit, code in reasons.LEARNED_REASONS.items() if (self._flags & bit).any()]

    def _flag(self, values: FloatArray, doubts: FloatArray, seconds: float) -> None:
        # A datasheet gives one efficiency, and its split between cells and converter is a guess. So the cells may have
        # whatever share the converter turns out, beyond doubt, not to take.
        stated = self._stated[:, RESISTANCE]
        unused = (self._stated - values)[:, [FIXED, LINEAR, SQUARE]].sum(axis=1)
        margin = 3 * np.sqrt(np.abs(self._evidence["covariance"][:, :3, :3].sum(axis=(1, 2))))
        unused -= np.clip(unused, -margin, margin)
        expected = np.clip(stated + unused, stated / 3, 3 * stated)
        doubt = doubts[:, RESISTANCE] / values[:, RESISTANCE]
        per_cell = values[:, RESISTANCE] * self._evidence["unit_kwh"] / self._evidence["unit_kw"]
        against = peers.against_kin(
            peers.against_site(values[:, RESISTANCE] / expected, doubt), per_cell, doubt, self._kin
        )
        was_odd, was_flagged = self._odd_s > 0, self._flags & _BITS > 0
        high = peers.outliers(against, doubt, was_odd[0], was_flagged[0], _RESISTANCE_FLAG)
        doubt = doubts[:, FADE] / values[:, FADE]
        against = peers.against_site(values[:, FADE], doubt)
        low = peers.outliers(against, doubt, was_odd[1], was_flagged[1], _FADE_FLAG)
        odd = np.array([high, low])
        self._odd_s = np.where(odd, self._odd_s + seconds, 0.0)
        flagged = odd & ((self._odd_s >= _ODD_FOR_S) | was_flagged)
        self._flags = (flagged * _BITS).sum(axis=0)

    def _describe(self, values: FloatArray, prefix: str) -> None:
        e = self._evidence
        columns = (
            values[:, RESISTANCE] * self._unit_ohm * np.where(e["scale"] > 0, e["scale"] ** 2, 1.0),
            values[:, FIXED] * e["unit_kw"],
            values[:, [FIXED, LINEAR, SQUARE, RESISTANCE]].sum(axis=1) * e["unit_kw"],
            values[:, STANDBY] * e["unit_kw"],
            e["unit_kwh"] / values[:, FADE],
        )
        for name, column in zip(LEARNED, columns, strict=True):
            self._state[prefix + name] = column


@kernel
def _apply(evidence: Records, all_stated: FloatArray, modules: Records, growth: float) -> None:
    """The bounds keep the loss convex and rising, and always admit the stated values."""
    for i, e in enumerate(evidence):
        m, stated, v = modules[i].parameters, all_stated[i], e.values
        estimates.forget(e, growth)
        least, most = _RESISTANCE_BOUNDS
        estimates.bound(e, RESISTANCE, least * stated[RESISTANCE], most * stated[RESISTANCE])
        estimates.bound(e, STANDBY, 0.0, max(_MOST_STANDBY, stated[STANDBY]))
        estimates.bound(e, FADE, *_FADE_BOUNDS)
        lows = (min(1e-4, stated[FIXED]), 0.0, -0.8 * v[RESISTANCE])
        highs = (max(_MOST_FIXED, stated[FIXED]), max(_MOST_TERM, stated[LINEAR]), max(_MOST_TERM, stated[SQUARE]))
        for term in (SQUARE, LINEAR, FIXED):
            estimates.bound(e, term, lows[term], highs[term])
        m.fixed_kw = min(max(v[FIXED], lows[FIXED]), highs[FIXED]) * e.unit_kw
        m.linear_kw_per_a = min(max(v[LINEAR], 0.0), highs[LINEAR]) * e.unit_kv
        square = min(max(v[SQUARE], lows[SQUARE]), highs[SQUARE]) + v[RESISTANCE]
        m.square_kw_per_a2 = square * e.unit_kv / m.max_current_a
        m.standby_kw, m.energy_kwh = max(v[STANDBY], 0.0) * e.unit_kw, e.unit_kwh / v[FADE]
