// A card for each site, with its modules and what has been learned of them.
"use strict";

const Sites = (() => {
  const { byId, number, kw, hz, percent, count, duration, write, say, pill, list, table } = Parts;
  const LEAST_NAME = 4;
  const MOST_NAME = 16;
  const UNLIKE = { resistance_outlier: "resistance", capacity_outlier: "capacity" };
  // A column's quantity, its factor and its decimals, and the flag that concerns it.
  const LEARNED = [
    ["resistance_ohm", 1000, 1, "resistance_outlier"], ["capacity_kwh", 1, 1, "capacity_outlier"],
    ["rated_loss_kw", 1, 2], ["no_load_kw", 1, 2], ["standby_kw", 1, 2],
  ];
  const inWords = (health) => (health === "out" ? "out for maintenance" : health);
  const ramping = (down) => (down ? ["ramping down"] : []);

  function showModule(cell, module, fresh) {
    const [name, soc, power, fault] = cell.children;
    const [flow, arrow] = !module.running ? ["off", ""] : module.power_kw > 0 ? ["out", "▲ "] : ["in", "▼ "];
    const unlike = module.flags.length ? [`${module.flags.map((flag) => UNLIKE[flag]).join(" and ")} unlike its peers`] : [];
    write(name, module.name);
    write(soc, percent(module.soc));
    write(power, arrow + kw(module.running ? Math.abs(module.power_kw) : module.power_kw, module.estimated));
    write(fault, [...(module.out ? [inWords("out")] : []), ...ramping(fresh && module.out && module.running && !module.reasons.length), module.health, ...module.reasons, ...unlike].filter(Boolean).join("; "));
    cell.title = module.name;
    cell.dataset.flow = flow;
    cell.classList.toggle("faulty", module.reasons.length > 0 && module.health !== "derated");
    cell.classList.toggle("flagged", unlike.length > 0 || Boolean(module.health));
    cell.classList.toggle("taken-out", module.out);
    cell.style.setProperty("--soc", `${100 * module.soc}%`);
  }

  function learnedRow(module) {
    const cells = LEARNED.map(([key, factor, decimals, flag]) => {
      const [learned, stated] = module[key].map((value) => number(factor * value, decimals));
      return { words: learned, note: stated, tone: module.flags.includes(flag) ? "warn" : "" };
    });
    return [module.name, ...cells];
  }

  function connectionLine({ import_kw, max_import_kw, max_export_kw }) {
    const flow = import_kw === null ? "is not measured" : `${import_kw < 0 ? "exports" : "imports"} ${kw(Math.abs(import_kw))}`;
    const limits = [["import", max_import_kw], ["export", max_export_kw]].filter(([, limit]) => limit !== null);
    return `The connection ${flow}.${limits.length ? ` It may ${limits.map(([way, limit]) => `${way} ${kw(limit)}`).join(" and ")}.` : ""}`;
  }

  function showSite(card, site) {
    const part = (selector) => card.querySelector(selector);
    card.dataset.site = site.name;
    card.dataset.health = site.health;
    card.classList.toggle("faulty", site.reasons.length > 0);
    part(".tag").hidden = !site.simulated;
    write(part(".name"), site.name);
    pill(part(".pill"), site.health, inWords(site.health));
    write(part(".setpoint"), kw(site.setpoint_kw));
    write(part(".power"), kw(site.power_kw, site.estimated));
    write(part(".soc"), site.soc === null ? "unknown" : percent(site.soc));
    write(part(".frequency"), hz(site.frequency_hz));
    part(".frequency").parentElement.hidden = site.frequency_hz === null;
    write(part(".connection"), site.connection ? connectionLine(site.connection) : "");
    part(".connection").hidden = !site.connection;
    write(part(".reasons"), [...ramping(site.ramping_down), ...site.reasons].join("; "));
    write(part(".age"), site.fresh ? "" : site.age_s === null ? "No telemetry has been heard." : `Last heard ${duration(site.age_s)} ago.`);
    part(".age").classList.toggle("bad", site.health !== "out" && site.health !== "finished");
    for (const own of [".soc", ".frequency", ".connection", ".modules", ".learned"]) part(own).classList.toggle("stale", !site.fresh);
    const longest = site.modules.reduce((most, module) => Math.max(most, module.name.length), LEAST_NAME);
    part(".modules").style.setProperty("--name-length", Math.min(longest, MOST_NAME));
    list(part(".modules"), "module-template", site.modules, (cell, module) => showModule(cell, module, site.fresh));
    table(part(".learned"), site.learned.map(learnedRow));
    const allModules = site.modules.length === site.module_count;
    part(".more").hidden = allModules && site.learned.length === site.learned_count;
    write(part(".more"), allModules ? "Show all learned values" : `Show all ${number(site.module_count, 0)} modules`);
  }

  function show(state) {
    const healths = Object.entries(state.healths).sort();
    list(byId("healths"), "health-template", healths, (element, [health, n]) => pill(element, health, `${number(n, 0)} ${inWords(health)}`));
    say("flagged", state.flagged ? `${count(state.flagged, "module")} unlike ${state.flagged === 1 ? "its" : "their"} peers` : "");
    list(byId("sites"), "site-template", state.sites, showSite);
    say("no-sites", state.sites.length ? "" : healths.length ? "No site has such a name." : "No site has been heard yet.");
  }

  return { show };
})();
