// The fleet as a whole: its tiles, charts, headroom, schedule and trades.
"use strict";

const Fleet = (() => {
  const { axis, colors, line, text } = Charts;
  const { byId, number, kw, hz, percent, duration, write, say, table } = Parts;
  const LEAST_FREQUENCY_REACH_HZ = 0.05;

  const nominalHz = (value) => (value > 55 ? 60 : 50);
  // What is shown as 0 kW is idle.
  const flow = (power_kw) => (Math.abs(power_kw) < 0.05 ? "idle" : power_kw > 0 ? "discharging" : "charging");

  function showTiles(fleet, problems) {
    const known = fleet.due_kw !== null;
    const miss = fleet.due_kw - fleet.delivered_kw;
    const missShare = fleet.bid_kw ? Math.abs(miss) / fleet.bid_kw : 0;
    const request = fleet.product.by_frequency ? `${number(100 * fleet.signal, 1)}% of the bid` : `signal ${number(fleet.signal, 3)}`;
    const lacking = fleet.product.by_frequency ? "no frequency is measured" : "no signal arrives";
    say("target", known ? kw(fleet.due_kw) : "unknown");
    say("target-note", `${known ? request : lacking}${fleet.basepoint_kw ? `, basepoint ${kw(fleet.basepoint_kw)}` : ""}`);
    say("delivered", kw(fleet.delivered_kw, fleet.estimated || !fleet.measured));
    say("delivered-note", !fleet.measured ? "not measured" : fleet.estimated ? "partly estimated" : flow(fleet.delivered_kw));
    say("miss", known ? kw(miss, fleet.estimated) : "unknown");
    say("miss-note", !known ? "" : fleet.bid_kw ? `${number(100 * missShare, 1)}% of the bid` : "nothing is bid");
    byId("miss").classList.toggle("bad", problems.some(({ code, level }) => code === "miss" || level === "not_delivering"));

    const { score_name, score_floor, qualifies } = fleet.product;
    const floor = score_floor === null ? "" : `${score_floor} ${qualifies ? "qualifies" : "is paid in full"}`;
    byId("score").parentElement.hidden = !score_name;
    say("score-name", score_name ?? "");
    say("score", fleet.score === null ? "–" : number(fleet.score, 3));
    say("score-note", fleet.score === null ? "too little to score yet" : ["last hour", floor].filter(Boolean).join("; "));
    byId("score").classList.toggle("bad", fleet.score !== null && fleet.score < score_floor);

    const offMhz = 1000 * (fleet.frequency_hz - nominalHz(fleet.frequency_hz));
    byId("frequency").parentElement.hidden = !fleet.product.by_frequency;
    say("frequency", fleet.frequency_hz === null ? "unknown" : hz(fleet.frequency_hz));
    say("frequency-note", fleet.frequency_hz === null ? "no believable reading" : `${number(Math.abs(offMhz), 0)} mHz ${offMhz < 0 ? "low" : "high"}`);

    const banded = fleet.stored_kwh !== null && fleet.stored_low_kwh !== null && fleet.stored_high_kwh !== null;
    const outside = !banded ? "" : fleet.stored_kwh < fleet.stored_low_kwh ? "below" : fleet.stored_kwh > fleet.stored_high_kwh ? "above" : "";
    say("soc", fleet.soc === null ? "unknown" : percent(fleet.soc));
    say("soc-note", fleet.stored_kwh === null || fleet.soc === null ? "" : `${number(fleet.stored_kwh, 0)} kWh to give${outside && `, ${outside} its band`}`);
    byId("soc").classList.toggle("bad", fleet.soc !== null && Boolean(outside));
  }

  function showHeadroom({ headroom }) {
    const rooms = ["discharge", "charge"].map((direction) => headroom.find((room) => room.direction === direction));
    const row = (label, cell) => [label, ...rooms.map((room) => (room ? cell(room) : "–"))];
    const held = (power_kw, time, tone) => ({ words: kw(power_kw), note: power_kw ? `for ${time}` : "", tone });
    table(byId("headroom"), !headroom.length ? [] : [
      row("Most power now", (room) => kw(room.power_kw)),
      row("The coming bid needs", (room) => held(room.needed_kw, room.needed_for)),
      row("It can hold", (room) => {
        const power_kw = room.needed_kw ? Math.min(room.needed_kw, room.power_kw) : room.power_kw;
        return held(power_kw, room.lasts, room.short ? "bad" : "");
      }),
      row("Largest firm power", (room) => held(room.firm_kw, room.needed_for, room.short ? "bad" : "")),
    ]);
  }

  // A time without its seconds and offset, and without its date while that is the fleet's own.
  function clock(time, fleet) {
    const [, day, minute] = time.match(/^(?:(\d{4}-\d\d-\d\d) )?(\d\d:\d\d):\d\d/) ?? [];
    return minute ? { words: minute, note: !day || fleet.time.startsWith(day) ? "" : day } : time;
  }

  function showPlans(fleet) {
    const wait = ({ in_s }) => (in_s > 0 ? duration(in_s) : "now");
    const bid = ({ bid_kw, in_s }) => ({ words: bid_kw ? kw(bid_kw) : "no bid", note: fleet.bid_by_command && !in_s ? "by command" : "" });
    table(byId("schedule"), fleet.schedule.map((period) => [period.time ? clock(period.time, fleet) : "–", wait(period), bid(period), period.product]));
    const power = ({ power_kw }) => `${power_kw > 0 ? "sell" : "buy"} ${kw(Math.abs(power_kw))}`;
    table(byId("trades"), fleet.trades.map((trade) => [clock(trade.time, fleet), wait(trade), duration(trade.duration_s), power(trade)]));
  }

  function show({ status, problems, fleet, aggregator }) {
    byId("fleet").classList.toggle("stale", !aggregator.fresh && status !== "finished");
    byId("response").hidden = !fleet?.product.by_frequency;
    if (!fleet) {
      for (const element of document.querySelectorAll(".tile dd, #fleet-reasons")) write(element, element.matches(".value") ? "–" : "");
      for (const id of ["headroom", "schedule", "trades"]) byId(id).hidden = true;
      return;
    }
    for (const part of [showTiles, showHeadroom, showPlans]) part(fleet, problems);
    say("fleet-reasons", fleet.reasons.join("; "));
  }

  // The axis is the age of each message, so the lines of a silent aggregator drift away from the present.
  function overAge(id, span_s, points, traces, yaxis) {
    const [unit, unitSeconds] = span_s > 7200 ? ["Hours", 3600] : span_s > 180 ? ["Minutes", 60] : ["Seconds", 1];
    const broken = points.flatMap((point) => (point.afterGap ? [{ age_s: point.age_s }, point] : [point]));
    const column = (key) => broken.map((point) => point[key] ?? null);
    const ages = column("age_s").map((age_s) => age_s / unitSeconds);
    const trace = (name, key, color, more) => line(name, ages, column(key), color, { mode: "lines", ...more });
    const layout = {
      xaxis: axis(`${unit} ago`, { range: [span_s / unitSeconds, 0], fixedrange: true, hoverformat: ".1f" }),
      yaxis: { ...yaxis, fixedrange: true }, hovermode: "x unified", dragmode: false, uirevision: "kept",
    };
    Charts.draw(byId(id), traces(trace, column), layout, { displayModeBar: false });
  }

  function drawCharts({ chart, store_chart, fleet }) {
    if (!window.Plotly) return;
    const points = chart.points.map(([age_s, time, target, delivered, estimated, afterGap], i) => (
      { age_s, time: text(time), target, delivered, guess: estimated ? delivered : null, hz: chart.frequency_hz[i], afterGap }));
    const largest = (key, from = 0) => Math.max(0, ...points.map((point) => Math.abs((point[key] ?? from) - from)));
    const byFrequency = fleet?.product.by_frequency;
    // Frequency asks for a small part of the bid nearly all the time.
    const reach = 1.08 * Math.max((fleet?.bid_kw ?? 0) * (byFrequency ? 0.05 : 1), 1, largest("target"), largest("delivered"));
    const inKw = { hovertemplate: "%{y:,.1f} kW" };
    overAge("chart", chart.span_s, points, (trace, column) => [
      trace("Due", "target", colors.target, { line: { width: 4.5 }, text: column("time"), hovertemplate: "%{y:,.1f} kW at %{text}" }),
      trace("Delivered", "delivered", colors.blue, inKw),
      trace("Partly estimated", "guess", colors.orange, { ...inKw, mode: "markers", showlegend: points.some((point) => point.guess !== null) }),
    ], axis("kW", { range: [-reach, reach], tickformat: ",~f" }));
    if (!byFrequency) return;

    const nominal = nominalHz(points.findLast((point) => point.hz)?.hz);
    const reachHz = 1.1 * Math.max(LEAST_FREQUENCY_REACH_HZ, largest("hz", nominal));
    overAge("frequency-chart", chart.span_s, points, (trace) => [trace("Frequency", "hz", colors.violet, { hovertemplate: "%{y:.3f} Hz" })],
      axis("Hz", { range: [nominal - reachHz, nominal + reachHz], tickformat: ".2f" }));
    const stores = (store_chart?.points ?? []).map(([age_s, stored, low, high, afterGap]) => ({ age_s, stored, low, high, afterGap }));
    const inKwh = { hovertemplate: "%{y:,.0f} kWh" };
    const edge = { ...inKwh, line: { width: 1, dash: "dot" } };
    overAge("store-chart", store_chart?.span_s ?? chart.span_s, stores, (trace) => [
      trace("Stored", "stored", colors.blue, { ...inKwh, line: { width: 2 } }),
      trace("Least", "low", colors.red, edge),
      trace("Most", "high", colors.orange, edge),
    ], axis("kWh", { rangemode: "tozero", tickformat: ",~f" }));
  }

  return { show, drawCharts };
})();
