"""Values that the model can compute with, but that no battery has. Most are a lost thousands mark or a wrong unit."""

from common.battery.module import Module

CYCLES = (100, 200_000)
HOURS_AT_RATED_POWER = (1 / 60, 150.0)
NOMINAL_V = (10.0, 5000.0)
REPLACEMENT_USD_PER_KWH = (5.0, 10_000.0)
MOST_ENERGY_KWH = 5e6
LEAST_EFFICIENCY = 0.6
LEAST_HEALTH = 0.2
MOST_STANDBY_SHARE = 0.2
LEAST_CALENDAR_YEARS = 1.0


def doubts(module: Module) -> list[str]:
    """A sentence for each such value."""
    found = []
    if not CYCLES[0] <= module.cycle_life <= CYCLES[1]:
        meant = [f" Did you mean {n:g}?" for n in (module.cycle_life * 1000,) if CYCLES[0] <= n <= 30_000]
        found.append(
            f"cycle_life is {module.cycle_life:g}, but batteries last from {CYCLES[0]} to {CYCLES[1]:,} cycles."
            + "".join(meant)
        )
    hours = module.energy_kwh / module.power_kw
    if not HOURS_AT_RATED_POWER[0] <= hours <= HOURS_AT_RATED_POWER[1] or module.energy_kwh > MOST_ENERGY_KWH:
        lasts = f"{hours:,.0f} h" if hours > 10 else f"{hours * 3600:,.4g} s"
        found.append(
            f"energy_kwh is {module.energy_kwh:g} and power_kw {module.power_kw:g}, which would last {lasts}. "
            "No battery is like that. Check their units and thousands marks."
        )
    volts = 1000 * module.power_kw / module.current_a
    if not NOMINAL_V[0] <= volts <= NOMINAL_V[1]:
        found.append(
            f"power_kw is {module.power_kw:g} and current_a {module.current_a:g}, which makes {volts:,.6g} V, but "
            f"packs have {NOMINAL_V[0]:g} to {NOMINAL_V[1]:,g} V. Check their units and thousands marks."
        )
    elif not 0.5 < (cell_v := module.k0_v + module.k1_v / 2) / volts < 2:
        found.append(
            f"k0_v and k1_v make {cell_v:,.4g} V at half charge, but power_kw over current_a is {volts:,.4g} V."
        )
    elif module.efficiency < LEAST_EFFICIENCY:
        found.append(f"efficiency is {module.efficiency:g}, but no battery loses that much one way.")
    elif module.resistance_ohm * module.current_a > 0.5 * cell_v:
        found.append(
            f"battery_ohm is {module.battery_ohm:g}, so at current_a it would lose over half of its power. Is it in mΩ?"
        )
    price = module.replacement_usd_per_kwh
    if price and not REPLACEMENT_USD_PER_KWH[0] <= price <= REPLACEMENT_USD_PER_KWH[1]:
        found.append(
            f"replacement_usd_per_kwh is {price:g}, but a kWh of battery costs ${REPLACEMENT_USD_PER_KWH[0]:g} to "
            f"${REPLACEMENT_USD_PER_KWH[1]:,g}. 0 leaves wear unpriced."
        )
    if module.state_of_health < LEAST_HEALTH:
        found.append(
            f"state_of_health is {module.state_of_health:g}, but it is the capacity that is left, not the loss."
        )
    if (module.standby_kw or 0) > MOST_STANDBY_SHARE * module.power_kw:
        found.append(f"standby_kw is {module.standby_kw:g}, over {MOST_STANDBY_SHARE:.0%} of power_kw. Is it in W?")
    if (module.calendar_life_years or LEAST_CALENDAR_YEARS) < LEAST_CALENDAR_YEARS:
        found.append(f"calendar_life_years is {module.calendar_life_years:g}, but no battery ages that fast at rest.")
    return found
