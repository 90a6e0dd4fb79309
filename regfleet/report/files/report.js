// Draws the charts that are on show, from the top down, and again when the reader chooses a strategy or a site,
// or zooms in time.
"use strict";

(() => {
  const data = JSON.parse(document.getElementById("chart-data").textContent);
  const runChoice = document.getElementById("run-choice");
  const upToDate = new WeakSet();
  const linked = new WeakSet();
  let zoom = null;
  let queue = Promise.resolve();
  let passes = 0;

  async function draw(element) {
    const section = element.closest("[data-run]");
    const choice = (name) => section?.querySelector(`[data-choice=${name}]`)?.value;
    const view = { data, run: data.runs?.[section?.dataset.run], site: choice("site"), curve: choice("curve"), connection: choice("connection") };
    const [traces, layout] = Figures[element.dataset.chart](view);
    const overTime = section && layout.xaxis.type === "date";
    if (overTime && zoom) layout.xaxis.range = [...zoom];
    await Charts.draw(element, traces, layout, overTime ? { doubleClick: "autosize" } : {});
    if (overTime && !linked.has(element)) {
      linked.add(element);
      element.on("plotly_relayout", (change) => shareZoom(element, change));
    }
  }

  // All charts over time show one stretch, in every strategy.
  function shareZoom(source, change) {
    if (!Object.keys(change).some((key) => key.startsWith("xaxis."))) return;
    zoom = change["xaxis.autorange"] ? null : [...source.layout.xaxis.range];
    for (const element of document.querySelectorAll("[data-chart]")) {
      if (linked.has(element) && (element !== source || !zoom)) upToDate.delete(element);
    }
    refresh();
  }

  async function drawWhatIsDue() {
    for (const element of document.querySelectorAll("[data-chart]")) {
      // Let the browser paint and scroll between charts.
      await new Promise((resume) => setTimeout(resume));
      if (upToDate.has(element) || element.closest("[hidden]")) continue;
      upToDate.add(element);
      try {
        await draw(element);
      } catch (error) {
        element.textContent = "This chart could not be drawn.";
        console.error(error);
      }
    }
    document.body.ariaBusy = String(--passes > 0);
  }

  function refresh() {
    if (runChoice) {
      for (const section of document.querySelectorAll("[data-run]")) section.hidden = section.dataset.run !== runChoice.value;
    }
    passes += 1;
    document.body.ariaBusy = "true";
    queue = queue.then(drawWhatIsDue);
  }

  document.addEventListener("change", ({ target }) => {
    const follows = `[data-follows=${target.dataset.choice}]`;
    const charts = (target.closest("[data-run]") ?? document).querySelectorAll("[data-chart]");
    for (const element of charts) {
      // The window may have been resized while a strategy's charts were hidden.
      if (element.closest(target === runChoice ? "[hidden]" : follows)) upToDate.delete(element);
    }
    refresh();
  });
  refresh();
})();
