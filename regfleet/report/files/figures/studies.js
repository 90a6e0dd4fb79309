// Charts of a comparison of strategies and of a sweep of bids.
"use strict";

(() => {
  const { axis, colors, line, palette, text } = Charts;
  const { COSTS, MOST_LABELS, percent, pluck, fullName, times, timeAxis, namedAxis } = Axes;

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

  // Lines against the bid, with the recommended one marked. `limits` are the names, values and axes of dotted lines.
  function againstBid({ bids, chosen }, lines, limits, layout) {
    const trace = (name, y, color, format, more) => line(name, pluck(bids, "bid_kw"), y, color, {
      mode: "lines+markers", hovertemplate: format,
      marker: { size: 7, color: bids.map((bid) => (bid.eligible ? color : "#fff")), line: { color, width: 1.5 } }, ...more,
    });
    const shapes = limits.map(([y, yref], i) => ({
      type: "line", xref: "paper", x0: 0, x1: 1, yref, y0: y, y1: y, line: { color: colors.ink, width: 1, dash: "dot" }, name: "Limit", showlegend: !i,
    }));
    if (chosen) {
      shapes.push({
        type: "line", yref: "paper", y0: 0, y1: 1, x0: chosen.bid_kw, x1: chosen.bid_kw, layer: "below",
        line: { color: colors.green, width: 1.5, dash: "dash" }, name: "Recommended", showlegend: true,
      });
    }
    const xaxis = axis("Bid, kW", { anchor: layout.yaxis2 ? "y2" : "y", tickformat: ",~f" });
    return [lines(trace), { xaxis, hovermode: "x unified", hoversubplots: "axis", showlegend: true, shapes, ...layout }];
  }

  function sweep({ data: { sizing } }) {
    const { bids, per_usd } = sizing;
    const format = `%{y:,.2f} ${text(sizing.symbol)}`;
    return againstBid(sizing, (trace) => [
      trace("Profit", pluck(bids, "profit"), colors.green, format, { line: { width: 2.5 } }),
      trace("Pay", pluck(bids, "pay"), colors.muted, format),
      trace("Aging", bids.map((bid) => per_usd * bid.aging_usd), colors.orange, format),
    ], [], { yaxis: axis(text(sizing.symbol), { tickformat: ",~f" }) });
  }

  function missed({ data: { sizing } }) {
    const { bids, min_score, max_missed, score_name } = sizing;
    const shares = percent(pluck(bids, "missed_share"));
    const top = Math.max(...shares, max_missed < 1 ? 150 * max_missed : 0, 0.1);
    const yaxis = axis("Missed, %", { range: [-0.05 * top, 1.08 * top] });
    const miss = (trace) => trace("Missed", shares, colors.red, "%{y:.2f}%", { line: { width: 2.5 } });
    if (!score_name) return againstBid(sizing, (trace) => [miss(trace)], [[100 * max_missed, "y"]], { yaxis });
    const lowest = Math.min(min_score || 1, ...pluck(bids, "lowest_hour_score"));
    return againstBid(sizing, (trace) => [
      miss(trace),
      trace("Score", pluck(bids, "score"), colors.blue, "%{y:.3f}", { yaxis: "y2", zorder: 1 }),
      trace("Lowest hour", pluck(bids, "lowest_hour_score"), colors.violet, "%{y:.3f}", { yaxis: "y2" }),
    ], [[100 * max_missed, "y"], [min_score, "y2"]], {
      yaxis: { ...yaxis, domain: [0.45, 1] }, yaxis2: axis("Score", { domain: [0, 0.37], range: [lowest - 0.05, 1.03] }),
    });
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

  Object.assign(Figures, { totals, costOverTime, sweep, missed, lives });
})();
