// Charts of a frequency product: the frequency, the response against its curve, and the energy against its band.
"use strict";

(() => {
  const { axis, colors, line, palette, text } = Charts;
  const { LOWER, UPPER, percent, powerAxis, timeAxis, broken, brokenTimes } = Axes;

  function frequency({ run }) {
    const series = run.response.frequency;
    const more = { line: { width: 0.9 }, hovertemplate: "%{x}<br>%{y:.3f} Hz<extra></extra>" };
    const trace = line("Frequency", brokenTimes(run, series), broken(series.hz, series), colors.violet, more);
    return [[trace], { xaxis: timeAxis(run), yaxis: axis("Hz", { tickformat: ".2~f" }) }];
  }

  function curve({ run }) {
    const { curves } = run.response;
    const hovertemplate = "%{x:.3f} Hz, %{y:.1f}%";
    const traces = curves.flatMap(({ product, curve, given }, i) => [
      line(`Curve of ${text(product)}`, curve.hz, percent(curve.share), colors.target, { hovertemplate, line: { width: 6 } }),
      line(curves.length > 1 ? text(product) : "Response", given.hz, percent(given.share), "", {
        hovertemplate, mode: "markers", marker: { size: 3, color: palette[i % palette.length], opacity: 0.6 },
      }),
    ]);
    return [traces, { xaxis: axis("Hz", { type: "linear", zeroline: false }), yaxis: axis("% of the bid") }];
  }

  function store({ run }) {
    const series = run.response.store;
    const x = brokenTimes(run, series);
    const trace = (name, key, color, more) => line(name, x, broken(series[key], series), color, { hovertemplate: "%{y:,.0f} kWh", ...more });
    const edge = { line: { width: 1.2, dash: "dot", shape: "hv" } };
    return [
      [
        trace("Stored", "kwh", colors.blue, { line: { width: 2 } }),
        trace("Least", "low_kwh", colors.red, edge),
        trace("Most", "high_kwh", colors.orange, edge),
        trace("Baseline", "baseline_kw", colors.violet, { yaxis: "y2", line: { shape: "hv" }, hovertemplate: "%{y:,.0f} kW" }),
      ],
      {
        xaxis: timeAxis(run, { anchor: "y2" }), hovermode: "x unified", hoversubplots: "axis",
        yaxis: axis("kWh", { domain: UPPER, rangemode: "tozero", tickformat: ",~f" }), yaxis2: powerAxis({ domain: LOWER }),
      },
    ];
  }

  Object.assign(Figures, { frequency, curve, store });
})();
