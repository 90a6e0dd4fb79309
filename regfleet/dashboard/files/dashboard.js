// Polls the dashboard's server and shows what it says. Whatever came over the wire goes in as text, never as markup.
"use strict";

(() => {
  const { axis, colors, line, text } = Charts;
  const POLL_MS = 1000;
  const LOST_MS = 4000;
  const LEAST_CHECKS = 4;
  const QUALIFYING_SCORE = 0.75;
  const MISS_WORTH_SHOWING = 0.01;
  const LEAST_NAME = 4;
  const MOST_NAME = 16;
  const byId = (id) => document.getElementById(id);
  const search = byId("search");
  let page = 0;
  let asked = 0;
  let answeredAt = Date.now();
  let checks = 0;
  let timer;

  const number = (value, decimals) =>
    (Number(value.toFixed(decimals)) + 0).toLocaleString("en-US", { minimumFractionDigits: decimals }).replace("-", "−");
  const kw = (value, estimated) =>
    value === null ? "–" : `${estimated ? "≈ " : ""}${number(value, Math.abs(value) >= 0.05 && Math.abs(value) < 100 ? 1 : 0)} kW`;
  const percent = (share) => (share === null ? "–" : `${number(100 * share, 0)}%`);
  const duration = (s) => (s < 120 ? `${Math.round(s)} s` : s < 7200 ? `${Math.round(s / 60)} min` : `${Math.round(s / 3600)} h`);

  // Left alone when unchanged, so that a selection survives.
  function write(element, words) {
    if (element.textContent !== words) element.textContent = words;
  }

  function say(id, words) {
    write(byId(id), words);
    byId(id).hidden = !words;
  }

  function pill(element, health, words = health) {
    element.dataset.health = health;
    write(element, words);
  }

  function list(parent, template, items, show) {
    while (parent.children.length > items.length) parent.lastElementChild.remove();
    const blank = byId(template).content.firstElementChild;
    parent.append(...items.slice(parent.children.length).map(() => blank.cloneNode(true)));
    [...parent.children].forEach((child, i) => show(child, items[i]));
  }

  function showStatus(health, word, alarm = "") {
    pill(byId("status"), health, word);
    say("alarm", alarm);
    document.title = `regfleet: ${word}`;
  }

  function showHeader({ broker, broker_problem, aggregator, fleet, healths, dropped }) {
    const since = aggregator.age_s === null ? "" : ` Its last figures are ${duration(aggregator.age_s)} old.`;
    if (broker_problem) showStatus("offline", "no broker", `No connection to the broker at ${broker}: ${broker_problem}. Nothing below is current.`);
    else if (aggregator.offline) showStatus("offline", "aggregator offline", `The aggregator is offline.${since}`);
    else if (!fleet) showStatus("unknown", "waiting", "No aggregator has been heard yet. Check that one is running, with the same --broker and --prefix.");
    else if (!aggregator.fresh) showStatus("silent", "aggregator silent", `The aggregator is silent.${since}`);
    else if (fleet.reasons.length || Object.keys(healths).some((health) => health !== "ok")) showStatus("degraded", "live, degraded");
    else showStatus("ok", "live");
    byId("synthetic").hidden = !fleet?.synthetic;
    say("context", fleet ? `${fleet.time} · bid ${kw(fleet.bid_kw)} · ${broker}` : broker);
    const theirs = fleet ? `, ${number(fleet.dropped, 0)} by the aggregator` : "";
    say("drops", `Bad messages dropped: ${number(dropped, 0)} by the dashboard${theirs}.`);
  }

  function showFleet({ fleet, aggregator }) {
    byId("fleet").classList.toggle("stale", !aggregator.fresh);
    if (!fleet) {
      for (const element of document.querySelectorAll(".tile dd, #fleet-reasons")) write(element, element.matches(".value") ? "–" : "");
      return;
    }
    const miss = fleet.target_kw - fleet.delivered_kw;
    const missShare = fleet.bid_kw ? Math.abs(miss) / fleet.bid_kw : 0;
    say("target", kw(fleet.target_kw));
    say("target-note", `signal ${number(fleet.signal, 3)}${fleet.basepoint_kw ? `, basepoint ${kw(fleet.basepoint_kw)}` : ""}`);
    say("delivered", kw(fleet.delivered_kw, fleet.estimated));
    say("delivered-note", fleet.estimated ? "partly estimated" : fleet.delivered_kw > 0 ? "discharging" : fleet.delivered_kw < 0 ? "charging" : "idle");
    say("miss", kw(miss, fleet.estimated));
    say("miss-note", `${number(100 * missShare, 1)}% of the bid`);
    byId("miss").classList.toggle("bad", missShare > MISS_WORTH_SHOWING);
    say("score", fleet.score === null ? "–" : number(fleet.score, 3));
    say("score-note", fleet.score === null ? "needs ten minutes of signal" : `${QUALIFYING_SCORE} qualifies`);
    byId("score").classList.toggle("bad", fleet.score !== null && fleet.score < QUALIFYING_SCORE);
    say("fleet-reasons", fleet.reasons.join("; "));
  }

  // The axis is the age of each message, so the lines of a silent aggregator drift away from the present.
  function showChart({ chart, fleet }) {
    if (!window.Plotly) return;
    const [unit, unitSeconds] = chart.span_s > 180 ? ["Minutes", 60] : ["Seconds", 1];
    const points = chart.points.flatMap(([age_s, time, target, delivered, estimated, afterGap]) => {
      const point = { age: age_s / unitSeconds, time: text(time), target, delivered, guess: estimated ? delivered : null };
      return afterGap ? [{ age: point.age, time: "", target: null, delivered: null, guess: null }, point] : [point];
    });
    const column = (key) => points.map((point) => point[key]);
    const trace = (name, key, color, more) => line(name, column("age"), column(key), color, { mode: "lines", hovertemplate: "%{y:,.1f} kW", ...more });
    const reach = 1.08 * Math.max(fleet?.bid_kw ?? 0, 1, ...[...column("target"), ...column("delivered")].map(Math.abs));
    const traces = [
      trace("Target", "target", colors.target, { line: { width: 4.5 }, text: column("time"), hovertemplate: "%{y:,.1f} kW at %{text}" }),
      trace("Delivered", "delivered", colors.blue),
      trace("Partly estimated", "guess", colors.orange, { mode: "markers", showlegend: points.some((point) => point.guess !== null) }),
    ];
    const layout = {
      xaxis: axis(`${unit} ago`, { range: [chart.span_s / unitSeconds, 0], fixedrange: true, hoverformat: ".1f" }),
      yaxis: axis("kW", { range: [-reach, reach], fixedrange: true, tickformat: ",~f" }),
      hovermode: "x unified", dragmode: false, uirevision: "kept",
    };
    Charts.draw(byId("chart"), traces, layout, { displayModeBar: false });
  }

  function showModule(cell, module) {
    const [name, soc, power, fault] = cell.children;
    const [flow, arrow] = module.power_kw > 0 ? ["out", "▲ "] : module.power_kw < 0 ? ["in", "▼ "] : ["off", ""];
    write(name, module.name);
    write(soc, percent(module.soc));
    write(power, arrow + kw(Math.abs(module.power_kw), module.estimated));
    write(fault, module.reasons.join("; "));
    cell.title = module.name;
    cell.dataset.flow = flow;
    cell.classList.toggle("faulty", module.reasons.length > 0);
    cell.style.setProperty("--soc", `${100 * module.soc}%`);
  }

  function showSite(card, site) {
    const part = (selector) => card.querySelector(selector);
    card.dataset.site = site.name;
    write(part(".name"), site.name);
    pill(part(".pill"), site.health);
    write(part(".setpoint"), kw(site.setpoint_kw));
    write(part(".power"), kw(site.power_kw, site.estimated));
    write(part(".soc"), percent(site.soc));
    write(part(".reasons"), site.reasons.join("; "));
    write(part(".age"), site.fresh ? "" : site.age_s === null ? "No telemetry has been heard." : `Last heard ${duration(site.age_s)} ago.`);
    for (const own of [".soc", ".modules"]) part(own).classList.toggle("stale", !site.fresh);
    const longest = site.modules.reduce((most, module) => Math.max(most, module.name.length), LEAST_NAME);
    part(".modules").style.setProperty("--name-length", Math.min(longest, MOST_NAME));
    list(part(".modules"), "module-template", site.modules, showModule);
    part(".more").hidden = site.modules.length === site.module_count;
    write(part(".more"), `Show all ${number(site.module_count, 0)} modules`);
  }

  function showSites(state) {
    const healths = Object.entries(state.healths).sort();
    list(byId("healths"), "health-template", healths, (element, [health, count]) => pill(element, health, `${number(count, 0)} ${health}`));
    list(byId("sites"), "site-template", state.sites, showSite);
    say("no-sites", state.sites.length ? "" : healths.length ? "No site has such a name." : "No site has been heard yet.");
    page = state.page;
    byId("finder").hidden = state.pages === 1 && !search.value && document.activeElement !== search;
    byId("previous").disabled = page === 0;
    byId("next").disabled = page === state.pages - 1;
    say("page", `${page + 1} of ${state.pages}`);
  }

  // On a clock of its own, because a request to a frozen server does not fail. It takes several checks, because time
  // also passes while the page itself is busy or asleep.
  function checkServer() {
    const silentMs = Date.now() - answeredAt;
    if (++checks < LEAST_CHECKS || silentMs <= LOST_MS) return;
    document.body.classList.add("lost");
    showStatus("offline", "no dashboard", `The dashboard's server has not answered for ${duration(silentMs / 1000)}. Nothing below is current.`);
  }

  async function poll() {
    clearTimeout(timer);
    const turn = ++asked;
    const query = new URLSearchParams({ search: search.value.trim(), page });
    const state = await fetch(`state?${query}`, { signal: AbortSignal.timeout(2 * LOST_MS) })
      .then((response) => (response.ok ? response.json() : null))
      .catch(() => null);
    if (turn !== asked) return;
    timer = setTimeout(poll, POLL_MS);
    if (!state) return;
    for (const show of [showHeader, showFleet, showSites, showChart]) show(state);
    document.body.classList.remove("lost");
    answeredAt = Date.now();
    checks = 0;
  }

  function turnTo(wanted) {
    page = wanted;
    poll();
  }

  search.addEventListener("input", () => turnTo(0));
  byId("previous").addEventListener("click", () => turnTo(page - 1));
  byId("next").addEventListener("click", () => turnTo(page + 1));
  byId("sites").addEventListener("click", ({ target }) => {
    if (!target.matches(".more")) return;
    search.value = target.closest(".site").dataset.site;
    turnTo(0);
  });
  document.addEventListener("visibilitychange", () => document.hidden || poll());
  setInterval(checkServer, POLL_MS / 2);
  poll();
})();
