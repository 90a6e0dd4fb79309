// Each chart of the report: a function from the page's data to plotly's traces and layout.
"use strict";

const Figures = (() => {
  const { axis, colors, line, palette, text } = Charts;
  const DAY_S = 86400;
  const QUALIFYING_SCORE = 0.75;
  const MOST_SITE_LINES = 8;
  const LONGEST_OVERLAY_S = 3 * 3600;
  const MOST_MODULE_LINES = 30;
  const MOST_LABELS = 30;
  const LONGEST_LABEL = 20;
  const SIGNED = [[0, "#124a94"], [0.25, "#6ea3e3"], [0.5, "#ffffff"], [0.75, "#f2ab61"], [1, "#b04e00"]];
  const COSTS = { aging: ["Aging", colors.blue], loss: ["Loss", colors.orange], mismatch: ["Mismatch", colors.red] };
  const UPPER = [0.36, 1];
  const LOWER = [0, 0.27];

  const percent = (shares) => shares.map((share) => (share === null ? null : 100 * share));
  const pluck = (rows, key) => rows.map((row) => row[key]);
  const largest = (values) => values.reduce((most, value) => Math.max(most, Math.abs(value)), 0);
  const fullName = (module) => `${module.site}/${module.name}`;
  const shortened = (name) => ([...name].length > LONGEST_LABEL ? `${[...name].slice(0, LONGEST_LABEL - 1).join("")}…` : name);
  const powerAxis = (more) => axis("kW", { tickformat: ",~f", rangemode: "tozero", ...more });

  // As text, because plotly would move numbers into the reader's time zone.
  function times(run, seconds) {
    const midnight = Date.parse(run.day ?? "2000-01-01");
    return seconds.map((second) => new Date(midnight + 1000 * second).toISOString().slice(0, -1));
  }

  // Without a date, days are counted from 1.
  function timeAxis(run, more = {}) {
    const seconds = run.tracking.time_s;
    const range = times(run, [seconds[0] - (seconds.length > 1 ? 0 : run.step_s), seconds.at(-1) + run.step_s]);
    const day = run.day ? "%Y-%m-%d" : seconds.at(-1) >= DAY_S ? "day %-j" : "";
    // plotly shows what follows a newline only where it changes.
    const below = day && `\n${day}`;
    const tickformatstops = [
      { dtickrange: [null, 999], value: `%H:%M:%S.%L${below}` },
      { dtickrange: [999, 59999], value: `%H:%M:%S${below}` },
      { dtickrange: [59999, null], value: `%H:%M${below}` },
    ];
    return axis("", { type: "date", range, hoverformat: `${day} %H:%M:%S`, tickformatstops, ...more });
  }

  // Puts two empty points into each gap of the signal, one at either end, so that nothing is drawn across it.
  function broken(values, { breaks }, filler = () => [null, null]) {
    const after = new Set(breaks);
    return after.size ? values.flatMap((value, i) => (after.has(i) ? [...filler(i), value] : [value])) : values;
  }

  function brokenTimes(run, series) {
    const seconds = series.time_s;
    return times(run, broken(seconds, series, (i) => [seconds[i - 1] + run.step_s / 4, seconds[i] - run.step_s / 4]));
  }

  // Names sit on a numeric axis, since plotly merges equal categories and reads some as numbers or dates.
  function namedAxis(names, groups, more = {}) {
    let ticks = names.map((name, i) => [i, name]);
    const grouped = groups && new Set(groups).size > 1 && names.length > MOST_LABELS;
    if (grouped) ticks = [...new Set(groups)].map((group) => [(groups.indexOf(group) + groups.lastIndexOf(group)) / 2, group]);
    const stride = Math.ceil(ticks.length / MOST_LABELS);
    ticks = ticks.filter((_, i) => i % stride === 0);
    return axis("", {
      tickvals: pluck(ticks, 0), ticktext: ticks.map(([, name]) => text(shortened(name))),
      tickfont: { size: 11 }, showgrid: false, zeroline: false, ...more,
    });
  }

  function dividers(groups, along) {
    const across = along === "x" ? "y" : "x";
    const edges = groups.flatMap((group, i) => (i && group !== groups[i - 1] ? [i - 0.5] : []));
    return (edges.length < MOST_LABELS ? edges : []).map((edge) => ({
      type: "line", [`${across}ref`]: "paper", [`${across}0`]: 0, [`${across}1`]: 1,
      [`${along}0`]: edge, [`${along}1`]: edge, line: { color: colors.muted, width: 0.7 },
    }));
  }

  function heatmap(run, series, rows, names, yaxis, unit, scale) {
    const x = brokenTimes(run, series);
    const trace = {
      type: "heatmap", x, z: rows.map((row) => broken(row, series)), hoverongaps: false,
      text: names.map((name) => Array(x.length).fill(text(name))),
      hovertemplate: `%{text}<br>%{x}<br>%{z:,.4~g} ${unit}<extra></extra>`,
      colorbar: { thickness: 10, outlinewidth: 0, xpad: 4 }, ...scale,
    };
    const margin = { l: 8, r: 8, t: 12, b: 36 };
    return [[trace], { xaxis: timeAxis(run, { showgrid: false }), yaxis: { ...yaxis, autorange: "reversed" }, margin }];
  }

  function signedScale(rows) {
    const most = largest(rows.map(largest)) || 1;
    return { colorscale: SIGNED, zmin: -most, zmax: most };
  }

  function chosenModules(run, site) {
    const indices = run.modules.flatMap((module, i) => (!site || module.site === site ? [i] : []));
    const modules = indices.map((i) => run.modules[i]);
    const sites = pluck(modules, "site");
    const labels = new Set(sites).size > 1 ? modules.map(fullName) : pluck(modules, "name");
    return { indices, modules, sites, labels };
  }

  // A heat map, or a line each where the quantity is smooth and the modules are few.
  const moduleChart = (field, unit, colorscale, convert = (row) => row) => ({ run, site }) => {
    const { indices, modules, sites, labels } = chosenModules(run, site);
    const rows = indices.map((i) => convert(run.states[field][i]));
    if (colorscale && rows.length <= MOST_MODULE_LINES) {
      const x = times(run, run.snapshots.time_s);
      const traces = rows.map((y, i) => line(text(labels[i]), x, y, palette[i % palette.length], {
        line: { width: 1.2 }, hovertemplate: `%{fullData.name}<br>%{x}<br>%{y:,.4~g} ${unit}<extra></extra>`,
      }));
      return [traces, { xaxis: timeAxis(run), yaxis: axis(unit), showlegend: rows.length <= palette.length }];
    }
    const scale = colorscale ? { colorscale } : signedScale(rows);
    const [traces, layout] = heatmap(run, run.snapshots, rows, modules.map(fullName), namedAxis(labels, sites), unit, scale);
    return [traces, { ...layout, shapes: dividers(sites, "y") }];
  };

  function tracking({ run }) {
    const { time_s, target_kw, miss_kw } = run.tracking;
    const x = brokenTimes(run, run.tracking);
    const trace = (name, y, color, more) => line(name, x, broken(y, run.tracking), color, { hovertemplate: "%{y:,.1f} kW", ...more });
    const width = time_s.length > 5000 ? 0.9 : 1.3;
    // A fixed least range keeps rounding noise from looking like a shortfall.
    const reach = 1.15 * Math.max(largest(miss_kw), run.bid_kw / 100);
    return [
      [
        trace("Target", target_kw, colors.target, { line: { width: 3 * width } }),
        trace("Delivered", target_kw.map((kw, i) => kw - miss_kw[i]), colors.blue, { line: { width } }),
        trace("Miss", miss_kw, colors.red, { yaxis: "y2" }),
      ],
      {
        xaxis: timeAxis(run, { anchor: "y2" }), hovermode: "x unified", hoversubplots: "axis",
        yaxis: powerAxis({ domain: [0.29, 1] }),
        yaxis2: axis("Miss, kW", { domain: [0, 0.21], range: [-reach, reach], tickformat: ",~f" }),
      },
    ];
  }

  function basepoint({ run }) {
    const { time_s, basepoint_kw } = run.tracking;
    const y = broken(basepoint_kw ?? time_s.map(() => 0), run.tracking);
    const more = { line: { shape: "hv" }, hovertemplate: "%{x}<br>%{y:,.1f} kW<extra></extra>" };
    return [[line("Basepoint", brokenTimes(run, run.tracking), y, colors.violet, more)], { xaxis: timeAxis(run), yaxis: powerAxis() }];
  }

  function hourAxis(hours) {
    const stride = Math.ceil(hours.length / 6);
    const tickvals = hours.map((_, i) => i).filter((i) => i % stride === 0);
    const labels = tickvals.map((i) => text(hours[i].hour.replace(/(\d\d:\d\d):00$/, "$1")).split(" ").reverse());
    const ticktext = labels.map((parts, i) => (i && parts[1] === labels[i - 1][1] ? parts[0] : parts.join("<br>")));
    return axis("", { tickvals, ticktext, showgrid: false, zeroline: false });
  }

  function scores({ run }) {
    const x = run.scores.map((_, i) => i);
    const part = (name, color, more) => line(name, x, pluck(run.scores, name.toLowerCase()), color, {
      text: pluck(run.scores, "hour").map(text), hovertemplate: "%{text}<br>%{y:.3f}", line: { width: 1 }, ...more,
    });
    const traces = [
      part("Score", colors.blue, { mode: x.length > 100 ? "lines" : "lines+markers", line: { width: 2.5 }, zorder: 1 }),
      part("Accuracy", colors.green), part("Delay", colors.violet, { line: { width: 1, dash: "dash" } }), part("Precision", colors.orange),
      line("Qualifying", [0, x.at(-1)], [QUALIFYING_SCORE, QUALIFYING_SCORE], colors.red, { line: { width: 1, dash: "dot" } }),
    ];
    return [traces, { xaxis: hourAxis(run.scores), yaxis: axis("Score") }];
  }

  function pay({ run }) {
    const trace = {
      type: "bar", y: pluck(run.pay, "pay_usd"), marker: { color: colors.green },
      hovertext: pluck(run.pay, "hour").map(text), hovertemplate: "%{hovertext}<br>%{y:$,.2f}<extra></extra>",
    };
    const spare = Math.max(0, 4 - run.pay.length) / 2 + 0.5;
    return [[trace], { xaxis: { ...hourAxis(run.pay), range: [-spare, run.pay.length - 1 + spare] }, yaxis: axis("$") }];
  }

  function sites({ run }) {
    const { names, power_kw } = run.sites;
    if (names.length > MOST_SITE_LINES) return heatmap(run, run.sites, power_kw, names, namedAxis(names), "kW", signedScale(power_kw));
    const x = brokenTimes(run, run.sites);
    const traces = names.map((name, i) => line(text(name), x, broken(power_kw[i], run.sites), palette[i], {
      line: { width: 1.2 }, hovertemplate: "%{y:,.1f} kW",
    }));
    const layout = { xaxis: timeAxis(run), yaxis: powerAxis(), hovermode: "x unified", showlegend: true };
    if (run.sites.time_s.at(-1) - run.sites.time_s[0] <= LONGEST_OVERLAY_S) return [traces, layout];
    // Over many hours the lines would bury each other, so each gets a lane. All lanes have one scale.
    const reach = 1.05 * largest(power_kw.map(largest)) || 1;
    const tick = Number((reach / 2).toPrecision(1));
    traces.forEach((trace, i) => {
      const lane = i ? i + 1 : "";
      const domain = [(names.length - i - 1) / names.length, (names.length - i - 0.12) / names.length];
      trace.yaxis = `y${lane}`;
      layout[`yaxis${lane}`] = powerAxis({ domain, range: [-reach, reach], tickvals: [-tick, 0, tick], tickfont: { size: 10 } });
      layout.xaxis.anchor = trace.yaxis;
    });
    return [traces, { ...layout, hoversubplots: "axis" }];
  }

  function fleetSoc({ run }) {
    const x = times(run, run.snapshots.time_s);
    const trace = (name, key, color, more) => line(name, x, percent(run.snapshots[key]), color, { hovertemplate: "%{y:.1f}%", ...more });
    const edge = { line: { width: 0.8 } };
    return [
      [
        trace("Emptiest", "soc_min", "#9dbfea", edge),
        trace("Fullest", "soc_max", "#9dbfea", { ...edge, fill: "tonexty", fillcolor: "#1f66c122" }),
        trace("Fleet", "soc_mean", colors.blue),
        trace("Spread", "soc_spread", colors.violet, { yaxis: "y2" }),
      ],
      {
        xaxis: timeAxis(run, { anchor: "y2" }), hovermode: "x unified",
        yaxis: axis("SoC, %", { domain: UPPER }), yaxis2: axis("Spread, %", { domain: LOWER, rangemode: "tozero" }),
      },
    ];
  }

  function efficiency({ data, run, curve }) {
    const pair = (name, { power_kw, efficiency, running }, color, more) => [
      line(name, power_kw, percent(efficiency), color, { legendgroup: name, hovertemplate: "%{x:,.0f} kW, %{y:.2f}%", ...more }),
      line(name, power_kw, running, color, {
        legendgroup: name, showlegend: false, yaxis: "y2", line: { shape: "hvh" }, hovertemplate: "%{x:,.0f} kW, %{y} running", ...more,
      }),
    ];
    return [
      [...pair("Least loss", data.curves[curve], colors.muted), ...pair("This run", run.operation[curve], colors.blue, { mode: "markers" })],
      {
        xaxis: axis("Site power, kW", { anchor: "y2", tickformat: ",~f" }),
        yaxis: axis("Efficiency, %", { domain: UPPER }), yaxis2: axis("Running", { domain: LOWER, rangemode: "tozero" }),
      },
    ];
  }

  function cost({ run, site }) {
    const { modules, sites, labels } = chosenModules(run, site);
    const traces = ["aging", "loss"].map((kind) => ({
      type: "bar", name: COSTS[kind][0], marker: { color: COSTS[kind][1] }, y: pluck(modules, `${kind}_usd`),
      hovertext: modules.map(fullName).map(text), hovertemplate: "%{hovertext}<br>%{y:$,.2f}",
    }));
    return [traces, { barmode: "stack", xaxis: namedAxis(labels, sites), yaxis: axis("$"), shapes: dividers(sites, "x") }];
  }

  function cheapestFirst(runs) {
    const sum = (run) => run.costs_usd.aging + run.costs_usd.loss + run.costs_usd.mismatch;
    return [...runs].sort((a, b) => sum(a) - sum(b));
  }

  function totals({ data }) {
    const runs = cheapestFirst(data.runs);
    const traces = Object.entries(COSTS).map(([kind, [name, color]]) => ({
      type: "bar", orientation: "h", name, marker: { color }, x: runs.map((run) => run.costs_usd[kind]), hovertemplate: "%{x:$,.2f}",
    }));
    const yaxis = namedAxis(pluck(runs, "strategy"), null, { autorange: "reversed", tickfont: { size: 12 }, ticklabelstandoff: 6 });
    return [traces, { barmode: "stack", bargap: 0.35, xaxis: axis("", { tickprefix: "$" }), yaxis }];
  }

  function costOverTime({ data }) {
    const traces = cheapestFirst(data.runs).map((run, i) =>
      line(run.strategy, times(run, run.snapshots.time_s), run.snapshots.cost_usd, palette[i], {
        hovertemplate: "%{y:$,.2f}", line: { width: i ? 1.2 : 2.5 },
      }));
    return [traces, { xaxis: timeAxis(data.runs[0]), yaxis: axis("", { tickprefix: "$" }), hovermode: "x unified", showlegend: true }];
  }

  function sweep({ data }) {
    const { bids, chosen, min_score } = data.sizing;
    const trace = (name, key, color, format, more) => line(name, pluck(bids, "bid_kw"), pluck(bids, key), color, {
      mode: "lines+markers", hovertemplate: `%{y:${format}}`,
      marker: { size: 7, color: bids.map((bid) => (bid.meets_floor ? color : "#fff")), line: { color, width: 1.5 } }, ...more,
    });
    const dotted = { color: colors.red, width: 1, dash: "dot" };
    const shapes = [{
      type: "line", xref: "paper", x0: 0, x1: 1, yref: "y2", y0: min_score, y1: min_score, line: dotted, name: "Score floor", showlegend: true,
    }];
    const lowest = Math.min(min_score, ...pluck(bids, "lowest_hour_score"));
    if (chosen) {
      shapes.push({
        type: "line", yref: "paper", y0: 0, y1: 1, x0: chosen.bid_kw, x1: chosen.bid_kw, layer: "below",
        line: { color: colors.green, width: 1.5, dash: "dash" }, name: "Recommended", showlegend: true,
      });
    }
    return [
      [
        trace("Profit", "profit_usd", colors.green, "$,.2f", { line: { width: 2.5 } }),
        trace("Pay", "pay_usd", colors.muted, "$,.2f"),
        trace("Aging", "aging_usd", colors.orange, "$,.2f"),
        trace("Score", "score", colors.blue, ".3f", { yaxis: "y2", zorder: 1 }),
        trace("Lowest hour", "lowest_hour_score", colors.violet, ".3f", { yaxis: "y2" }),
      ],
      {
        xaxis: axis("Bid, kW", { anchor: "y2", tickformat: ",~f" }), hovermode: "x unified", hoversubplots: "axis", shapes,
        yaxis: axis("$", { domain: [0.4, 1], tickformat: ",~f" }), yaxis2: axis("Score", { domain: [0, 0.32], range: [lowest - 0.05, 1.02] }),
      },
    ];
  }

  function lives({ data }) {
    const worn = data.sizing.lives.filter((module) => module.life_years !== null);
    const years = pluck(worn, "life_years");
    const names = worn.map(fullName);
    const sites = [...new Set(pluck(worn, "site"))];
    const bySite = sites.length > 1 && sites.length <= palette.length;
    const traces = (bySite ? sites : [""]).map((site) => {
      const x = worn.flatMap((module, i) => (!bySite || module.site === site ? [i] : []));
      return {
        type: "bar", name: text(site), x, y: x.map((i) => years[i]), width: 0.8, hovertext: x.map((i) => text(names[i])),
        hovertemplate: "%{hovertext}<br>%{y:,.1f} years<extra></extra>",
      };
    });
    // A label on every fifth bar would seem to name its neighbours too.
    const xaxis = names.length > MOST_LABELS ? axis("Modules", { showticklabels: false, showgrid: false, zeroline: false }) : namedAxis(names);
    // One module that hardly runs would flatten all the others.
    const type = years.at(-1) > 30 * years[0] ? "log" : "linear";
    return [traces, { barmode: "overlay", xaxis, yaxis: axis(type === "log" ? "Years, log scale" : "Years", { type }) }];
  }

  return {
    tracking, basepoint, scores, pay, sites, fleetSoc, efficiency, cost, totals, costOverTime, sweep, lives,
    power: moduleChart("power_kw", "kW"),
    current: moduleChart("current_a", "A"),
    soc: moduleChart("soc", "%", "Viridis", percent),
    aging: moduleChart("aging_usd_per_kwh", "$/kWh", [[0, "#fbf8ff"], [0.5, "#a585de"], [1, "#3b1a7a"]]),
  };
})();
