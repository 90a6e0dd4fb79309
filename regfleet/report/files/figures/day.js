// Charts that only a day of a live log has.
"use strict";

(() => {
  const { axis, colors, line, text } = Charts;
  const { percent, pluck, times, timeAxis, broken, brokenTimes, namedAxis } = Axes;

  // An outage is a thick line with a mark at its start, so that one of a few seconds is seen too.
  function happened({ run }) {
    const { lanes, outages, commands } = run.happened;
    const traces = [["Lost", false, colors.red], ["By order", true, "#b9a3e6"]].map(([name, ordered, color]) => {
      const own = outages.filter((outage) => outage.ordered === ordered);
      const x = own.flatMap(({ ends_s }) => [...times(run, ends_s), null]);
      return line(name, x, own.flatMap(({ lane }) => [lane, lane, null]), color, {
        mode: "lines+markers", line: { width: 12 }, hovertemplate: "%{x}", marker: { symbol: "line-ns", size: 9, line: { color, width: 2 } },
      });
    });
    for (const [kind, name, symbol] of [["command", "Command", "diamond"], ["refused", "Refused", "x"]]) {
      const own = commands.filter((command) => command.kind === kind);
      traces.push(line(name, times(run, pluck(own, "time_s")), own.map(() => lanes.length), "", {
        mode: "markers", marker: { symbol, size: 10, color: kind === "command" ? colors.violet : colors.muted },
        hovertext: pluck(own, "words").map(text), hovertemplate: "%{x}<br>%{hovertext}",
      }));
    }
    const names = [...lanes, ...(commands.length ? ["Commands"] : [])];
    return [traces, { xaxis: timeAxis(run), yaxis: namedAxis(names, null, { range: [names.length - 0.5, -0.5], showgrid: true }) }];
  }

  function meanSoc({ run }) {
    const more = { hovertemplate: "%{x}<br>%{y:.1f}%<extra></extra>" };
    const trace = line("Fleet", brokenTimes(run, run.soc), broken(percent(run.soc.mean), run.soc), colors.blue, more);
    return [[trace], { xaxis: timeAxis(run), yaxis: axis("SoC, %") }];
  }

  Object.assign(Figures, { happened, meanSoc });
})();
