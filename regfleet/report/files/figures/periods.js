// Charts of each period's score and pay.
"use strict";

(() => {
  const { axis, colors, line, text } = Charts;
  const { pluck } = Axes;
  const QUALIFYING_SCORE = 0.75;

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

  Object.assign(Figures, { scores, pay });
})();
