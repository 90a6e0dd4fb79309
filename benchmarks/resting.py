"""The basepoint's own choice of SoC against one held at 0.5, under the field model (docs/basepoint.md)."""

from dataclasses import replace

import regfleet
from benchmarks.inputs import FIVE_SITES, real_day


def measure():
    site = replace(FIVE_SITES, sites=FIVE_SITES.sites[:1])
    rated_kw = sum(module.power_kw for module in site.sites[0].modules)
    fleets = {f"one site of five-sites, bid at {share:.0%}": site.changed(share * rated_kw) for share in (0.3, 0.55)}
    fleets["m5bat"] = regfleet.load_fleet("m5bat")
    lopsided = real_day("2020-07-17")
    # That day fills a battery. Turned over, it empties one, which is what a low SoC has to fear.
    days = {"2020-07-22": real_day(), "2020-07-17 turned over": replace(lopsided, values=-lopsided.values)}
    for name, fleet in fleets.items():
        for day, signal in days.items():
            held, low = (
                regfleet.simulate(fleet, signal, model="field", basepoint=True, target_soc=soc) for soc in (0.5, None)
            )
            held_usd, low_usd = (run.summary["total_usd"] + run.summary["calendar_usd"] for run in (held, low))
            more_kwh = low.summary["mismatch_kwh"] - held.summary["mismatch_kwh"]
            what = f"{name}, {day}: % of the throughput missed beyond the held fleet's"
            figures = f"mean SoC {held.soc.mean():.2f} and {low.soc.mean():.2f}, cost {low_usd / held_usd - 1:+.1%}"
            yield f"{what} ({figures})", 100 * more_kwh / low.summary["throughput_kwh"], "<= 0.01"
