// Charts of each period's bid, score and pay.
"use strict";

(() => {
  const { axis, colors, line, palette, text } = Charts;
  const { pluck, powerAxis, times, timeAxis } = Axes;
  const PARTS = [["Accuracy", colors.green], ["Delay", colors.violet], ["Precision", colors.orange]];

  const middles = (run, hours) => times(run, hours.map(({ ends_s }) => (ends_s[0] + ends_s[1]) / 2));

  function bids({ run }) {
    const { edges_s, kw, products } = run.bids;
    const x = times(run, edges_s);
    const traces = [...new Set(products.filter((_, i) => kw[i]))].map((product, i) => {
      const y = kw.map((bid_kw, at) => (products[at] === product ? bid_kw : 0));
      const more = { line: { shape: "hv", width: 1 }, fill: "tozeroy", hovertemplate: "%{x}<br>%{y:,.0f} kW" };
      return line(text(product), x, [...y, y.at(-1)], palette[i % palette.length], more);
    });
    return [traces, { xaxis: timeAxis(run), yaxis: powerAxis() }];
  }

  function scores({ run }) {
    // An hour that has no score ends the line.
    const hours = run.scores.flatMap((hour, i) => (i && hour.ends_s[0] > run.scores[i - 1].ends_s[1] + 1800 ? [{ hour: "", ends_s: [hour.ends_s[0], hour.ends_s[0]] }, hour] : [hour]));
    const x = middles(run, hours);
    const part = (name, color, more) => line(name, x, hours.map((hour) => hour[name.toLowerCase()] ?? null), color, {
      text: pluck(hours, "hour").map(text), hovertemplate: "%{text}<br>%{y:.3f}", line: { width: 1 }, ...more,
    });
    const traces = [
      part("Score", colors.blue, { mode: x.length > 100 ? "lines" : "lines+markers", line: { width: 2.5 }, zorder: 1 }),
      ...PARTS.filter(([name]) => name.toLowerCase() in hours[0]).map(([name, color]) => part(name, color)),
    ];
    const floor = run.qualifying_score;
    if (floor) traces.push(line("Qualifying", timeAxis(run).range, [floor, floor], colors.red, { line: { width: 1, dash: "dot" } }));
    return [traces, { xaxis: timeAxis(run), yaxis: axis("Score", floor ? {} : { range: [-0.05, 1.05] }) }];
  }

  function pay({ run }) {
    const trace = {
      type: "bar", x: middles(run, run.pay), y: pluck(run.pay, "pay"), marker: { color: colors.green },
      width: run.pay.map(({ ends_s }) => (run.pay.length > 100 ? 1000 : 850) * (ends_s[1] - ends_s[0])),
      hovertext: pluck(run.pay, "hour").map(text), hovertemplate: `%{hovertext}<br>%{y:,.2f} ${text(run.symbol)}<extra></extra>`,
    };
    return [[trace], { xaxis: timeAxis(run), yaxis: axis(text(run.symbol)), barmode: "relative" }];
  }

  Object.assign(Figures, { bids, scores, pay });
})();
