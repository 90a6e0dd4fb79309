// What the report's charts share. Each other file here adds charts to `Figures`: functions from the page's data to
// plotly's traces and layout.
"use strict";

const Figures = {};

const Axes = (() => {
  const { axis, colors, text } = Charts;
  const DAY_S = 86400;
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
    // A live day reaches as far as its outages and commands do.
    const { outages = [], commands = [] } = run.happened ?? {};
    const ends_s = [
      seconds[0] - (seconds.length > 1 ? 0 : run.step_s), seconds.at(-1) + run.step_s, ...pluck(outages, "ends_s").flat(), ...pluck(commands, "time_s"),
    ];
    const range = times(run, [Math.min(...ends_s), Math.max(...ends_s)]);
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

  return {
    COSTS, LOWER, MOST_LABELS, UPPER, percent, pluck, largest, fullName, powerAxis, times, timeAxis, broken, brokenTimes,
    namedAxis, dividers, heatmap, signedScale,
  };
})();
