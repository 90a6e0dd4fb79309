// The chart of a site's grid connection against its limits.
"use strict";

(() => {
  const { colors, line } = Charts;
  const { powerAxis, timeAxis, broken, brokenTimes } = Axes;

  function connection({ run, connection: chosen }) {
    const site = run.connections[chosen ?? 0];
    const x = brokenTimes(run, site);
    const trace = (name, y, color, style) => line(name, x, broken(y, site), color, { line: { shape: "hv", ...style }, hovertemplate: "%{y:,.1f} kW" });
    const limit = (name, limits_kw, sign, color) => (limits_kw.some((kw) => kw !== null)
      ? [trace(name, limits_kw.map((kw) => (kw === null ? null : sign * kw)), color, { width: 1.3, dash: "dash" })] : []);
    const traces = [
      trace("Load alone", site.load_kw, colors.target, { width: 3 }),
      trace("Connection", site.import_kw, colors.blue, { width: 1.2 }),
      ...limit("Import limit", site.max_import_kw, 1, colors.red),
      ...limit("Export limit", site.max_export_kw, -1, colors.orange),
    ];
    return [traces, { xaxis: timeAxis(run), yaxis: powerAxis(), hovermode: "x unified", showlegend: true }];
  }

  Object.assign(Figures, { connection });
})();
