"""What dispatch knows of each module: a copy of what the earlier stages found, which it only reads."""

from common.battery import physics
from common.numerics.arrays import Record, float_fields, int_fields, paired_fields, record_type
from common.numerics.jit import kernel_inline

MODULE = record_type(
    float_fields("soc", "kv", "power_kw", "current_a", "command_kw")
    + float_fields("discharge_kw", "charge_kw")  # what a strategy may plan on
    + float_fields("leg_depth", "leg_wear", "temperature_c", "cycle_stress", "resting_usd_per_h", "usual_soc")
    + paired_fields("able_kw", "ceiling_kw", "short_at_kw")
    + paired_fields("budget_pressure", "budget_price")  # from its warranty: 0 to 1, and what that adds to each kWh
    + float_fields("tolerance_kw")
    + [*float_fields("loss_kwh", "aging_usd", "throughput_kwh"), *paired_fields("power_limit_kw")]  # for telemetry
    + float_fields("acting_kw")  # the most that earlier commands may still bring about in the request's direction
    # `exercise` is 1 while it should run, so that learning can measure it.
    + int_fields("running", "state", "reason_bits", "exercise")
    # Last, or numba would take this record for a subtype of PARAMETERS and warn.
    + physics.PARAMETERS.descr
)


@kernel_inline
def refresh(m: Record, x: Record, a: Record, h: Record) -> None:
    """Copy from its ESTIMATE, ACCOUNT and HEALTH records."""
    p, e, s = x.parameters, x.power, x.soc
    m.square_kw_per_a2, m.linear_kw_per_a, m.fixed_kw = p.square_kw_per_a2, p.linear_kw_per_a, p.fixed_kw
    m.standby_kw, m.energy_kwh = p.standby_kw, p.energy_kwh
    m.power_kw, m.current_a, m.command_kw, m.tolerance_kw = e.power_kw, e.current_a, e.command_kw, e.tolerance_kw
    m.soc, m.kv, m.usual_soc = s.soc, physics.voltage_kv(p, s.soc), a.usual_soc
    m.leg_depth, m.leg_wear, m.temperature_c = a.leg_depth, a.leg_wear, a.temperature_c
    m.cycle_stress, m.resting_usd_per_h = a.cycle_stress, a.resting_usd_per_h
    m.state, m.discharge_kw, m.charge_kw = h.state, h.firm_kw[0], h.firm_kw[1]
    m.loss_kwh, m.aging_usd, m.throughput_kwh, m.reason_bits = a.loss_kwh, a.aging_usd, a.throughput_kwh, h.reason_bits
    for way in range(2):
        m.power_limit_kw[way] = h.power_limit_kw[way]
        m.able_kw[way], m.ceiling_kw[way], m.short_at_kw[way] = h.able_kw[way], h.ceiling_kw[way], h.short_at_kw[way]


@kernel_inline
def limit_kw(m: Record, sign: float) -> float:
    return float(m.discharge_kw if sign > 0 else m.charge_kw)
