// Chart defaults shared by the report and the dashboard.
"use strict";

const Charts = (() => {
  const colors = {
    ink: "#1b2430", muted: "#5b6676", grid: "#e9ecf1", target: "#aab3c0",
    blue: "#1f66c1", orange: "#dd7a1c", green: "#23905a", red: "#c9372c", violet: "#7d55c7",
  };
  const palette = [
    colors.blue, colors.orange, colors.green, colors.violet, "#1aa3b8", "#d04f8f", "#8a6d3b", "#93a319", "#55627a", "#e0b400",
  ];

  // plotly reads labels as a subset of HTML and as templates, so a name goes in as character references.
  const text = (name) => name.replace(/[&<>%$]/g, (character) => `&#${character.charCodeAt(0)};`);

  const axis = (title, more = {}) => ({
    title: { text: title, standoff: 8 }, gridcolor: colors.grid, zerolinecolor: "#c3cad4",
    automargin: true, ticklabelstandoff: 4, ...more,
  });

  const line = (name, x, y, color, more = {}) => ({
    type: "scatter", mode: x.length > 1 ? "lines" : "markers", name, x, y, marker: { color },
    ...more, line: { color, width: 1.5, ...more.line },
  });

  function draw(element, traces, layout, config = {}) {
    const defaults = {
      font: { family: getComputedStyle(document.body).fontFamily, size: 12, color: colors.muted },
      margin: { l: 56, r: 12, t: 28, b: 36 },
      colorway: palette,
      legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom", traceorder: "normal" },
      hoverlabel: { namelength: -1 },
      modebar: { bgcolor: "rgba(255,255,255,0.8)" },
      // On a touch screen, a drag must scroll the page.
      dragmode: matchMedia("(pointer: coarse)").matches ? false : "zoom",
    };
    // Naming the buttons leaves out the one that uploads a chart.
    const buttons = { displaylogo: false, modeBarButtons: [["zoom2d", "pan2d", "autoScale2d", "toImage"]] };
    return Plotly.react(element, traces, { ...defaults, ...layout }, { responsive: true, ...buttons, ...config });
  }

  return { colors, palette, text, axis, line, draw };
})();
