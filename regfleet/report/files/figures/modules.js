// Charts of the modules' states and costs.
"use strict";

(() => {
  const { axis, colors, line, palette, text } = Charts;
  const { COSTS, LOWER, UPPER, percent, pluck, fullName, times, timeAxis, namedAxis, dividers, heatmap, signedScale } = Axes;
  const MOST_MODULE_LINES = 30;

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

  Object.assign(Figures, {
    fleetSoc, efficiency, cost,
    power: moduleChart("power_kw", "kW"),
    current: moduleChart("current_a", "A"),
    soc: moduleChart("soc", "%", "Viridis", percent),
    aging: moduleChart("aging_usd_per_kwh", "$/kWh", [[0, "#fbf8ff"], [0.5, "#a585de"], [1, "#3b1a7a"]]),
  });
})();
