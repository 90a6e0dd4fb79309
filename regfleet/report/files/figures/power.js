// Charts of the power that the fleet and its sites were asked for and gave.
"use strict";

(() => {
  const { axis, colors, line, palette, text } = Charts;
  const { largest, powerAxis, timeAxis, broken, brokenTimes, namedAxis, heatmap, signedScale } = Axes;
  const MOST_SITE_LINES = 8;
  const LONGEST_OVERLAY_S = 3 * 3600;

  function tracking({ run }) {
    const { time_s, target_kw, miss_kw, delivered_kw } = run.tracking;
    const x = brokenTimes(run, run.tracking);
    const trace = (name, y, color, more) => line(name, x, broken(y, run.tracking), color, { hovertemplate: "%{y:,.1f} kW", ...more });
    const width = time_s.length > 5000 ? 0.9 : 1.3;
    // A fixed least range keeps rounding noise from looking like a shortfall.
    const reach = 1.15 * Math.max(largest(miss_kw), run.bid_kw / 100);
    return [
      [
        trace("Target", target_kw, colors.target, { line: { width: 3 * width } }),
        trace("Delivered", delivered_kw ?? target_kw.map((kw, i) => kw - miss_kw[i]), colors.blue, { line: { width } }),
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

  Object.assign(Figures, { tracking, basepoint, sites });
})();
