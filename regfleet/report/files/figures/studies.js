// Charts of a comparison of strategies and of a sweep of bids.
"use strict";

(() => {
  const { axis, colors, line, palette, text } = Charts;
  const { COSTS, MOST_LABELS, pluck, fullName, times, timeAxis, namedAxis } = Axes;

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

  Object.assign(Figures, { totals, costOverTime, sweep, lives });
})();
