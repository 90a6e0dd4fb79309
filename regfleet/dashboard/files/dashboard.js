// Polls the dashboard's server, and heads the page with the fleet's status and whatever needs attention.
"use strict";

(() => {
  const { byId, number, kw, duration, write, say, list } = Parts;
  const POLL_MS = 1000;
  const LOST_MS = 4000;
  const LEAST_CHECKS = 4;
  const MOST_NAMED = 8;
  const search = byId("search");
  let page = 0;
  let asked = 0;
  let answeredAt = Date.now();
  let checks = 0;
  let timer;
  let inSimulation = false;

  const some = (names, all = names.length) =>
    names.slice(0, MOST_NAMED).join(", ") + (all > MOST_NAMED ? ` and ${number(all - MOST_NAMED, 0)} more` : "");

  function showStatus(status, problems, hold = "") {
    const words = status.replaceAll("_", " ");
    byId("headline").dataset.status = status;
    say("status", words[0].toUpperCase() + words.slice(1));
    list(byId("problems"), "problem-template", problems, write);
    byId("problems").hidden = !problems.length;
    say("hold", hold);
    document.title = `regfleet: ${words}`;
  }

  function showHeader({ status, problems, hold, broker, fleet, dropped }) {
    showStatus(status, problems.map((problem) => problem.text), hold);
    const bid = fleet && `bid ${kw(fleet.bid_kw)}${fleet.bid_by_command ? " by command" : ""}`;
    const context = fleet ? [`${fleet.time} (${fleet.zone || "time zone unknown"})`, fleet.product.title, bid] : [];
    say("context", [...context, broker].join(" · "));
    const theirs = fleet ? `, ${number(fleet.dropped, 0)} by the aggregator` : "";
    say("drops", `Bad messages dropped: ${number(dropped, 0)} by the dashboard${theirs}.`);
  }

  function showNotices({ fleet, problems, expiring, simulated, simulated_count }) {
    const ends = expiring.map(({ holder, in_s }) => `${holder} (${in_s > 0 ? `in ${duration(in_s)}` : "expired"})`);
    say("expiring", ends.length ? `Certificates to renew: ${some(ends)}.` : "");
    byId("paused").hidden = !fleet?.paused || problems.some((problem) => problem.code === "paused");
    say("simulated", simulated_count ? `Simulated batteries. No real power flows at ${some(simulated, simulated_count)}.` : "");
    say("out", fleet?.out_count ? `Out for maintenance: ${some(fleet.out, fleet.out_count)}.` : "");
    say("limits", fleet?.limit_count ? `Limited by order: ${some(fleet.limits, fleet.limit_count)}.` : "");
    const [input, real] = fleet?.product.by_frequency ? ["frequency", "a grid's"] : ["signal", "a market's"];
    say("synthetic", fleet?.synthetic ? `Synthetic ${input}. The fleet follows a generated ${input}, not ${real}.` : "");
  }

  function showFinder(state) {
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
    if (inSimulation) return showStatus("finished", ["The simulation has ended, and its dashboard with it. These are its last figures."]);
    document.body.classList.add("lost");
    showStatus("unknown", [`The dashboard's server has not answered for ${duration(silentMs / 1000)}. Nothing below is current.`]);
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
    for (const show of [showHeader, showNotices, Fleet.show, Sites.show, showFinder, Fleet.drawCharts]) show(state);
    document.body.classList.remove("lost");
    inSimulation = state.in_simulation;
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
