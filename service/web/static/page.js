// Polls the worker, and keeps the page in step with what the reader has chosen.

import { showClusters } from "./clusters.js";
import { showDemand } from "./demand.js";
import { showExports } from "./exports.js";
import { HotspotMap } from "./map.js";
import { showHeading, showList, showNotices, showPlace, showWhy } from "./panels.js";
import { showRecord } from "./record.js";
import { ago, element, faint, when } from "./text.js";

const POLL_MS = 2000;
const PATIENCE_MS = 25_000;
const LIST_EVERY_MS = 30_000;
const GRACE_MS = 120_000; // a forecast comes a little after the hour

const page = Object.fromEntries([...document.querySelectorAll("[id]")].map((node) => [node.id, node]));
const query = new URLSearchParams(location.search);
const choice = { region: query.get("region"), list: query.get("list"), target: query.get("target"), beat: query.get("beat") ?? "", horizon: query.get("horizon") ?? "", hour: "", cell: null };
const LENGTHS = { 1: "the next hour", 8: "a shift of 8 hours", 24: "a day" };
const CELLS = "*"; // stands for the ranked cells, because no list can have this name
const UNITS = { cell: "cells", zone: "zones", street: "streets", h3: "hexagons", beat: "beats" };
const map = new HotspotMap(page.map, page.legend, chooseCell);
const kept = new Map();
let regions = [];
let listedAt = 0;
let heardAt = null;
let view = null;
let turn = 0;
let timer;

function address(end, more = {}) {
  return `v1/regions/${encodeURIComponent(choice.region)}${end}?${new URLSearchParams({ target: choice.target, ...more })}`;
}

async function get(path) {
  // A page that was opened with a password in its address may not pass that on to fetch.
  const url = new URL(path, location.origin + location.pathname);
  const response = await fetch(url, { signal: AbortSignal.timeout(PATIENCE_MS) });
  const body = await response.json();
  if (!response.ok) throw Object.assign(new Error(body.error), { answered: true });
  return body;
}

// Fetches a part again only when its address or version has changed.
async function latest(part, path, version) {
  const key = `${path} ${version}`;
  if (kept.get(part)?.key !== key) kept.set(part, { key, body: await get(path) });
  return kept.get(part).body;
}

function offer(select, options, chosen) {
  const listed = JSON.stringify(options);
  if (select.dataset.listed !== listed) select.replaceChildren(...options.map(([value, text]) => new Option(text, value)));
  select.dataset.listed = listed;
  select.value = chosen;
}

function say(text, stale = false) {
  if (page.state.textContent !== text) page.state.textContent = text;
  page.state.className = stale ? "stale" : "";
  document.title = `${stale ? "STALE · " : ""}nearcast`;
}

function sayState({ status, forecast, latest }, faults) {
  const late = new Date(status.now) - new Date(status.hours.at(-1)) - 3.6e6;
  if (faults.length) {
    say(`STALE. New incidents are not reaching the forecasts. ${faults[0]}`, true);
  } else if (status.clock === "wall" && late > GRACE_MS) {
    say(`STALE. The last forecast ran out ${ago(new Date(status.now) - late, status.now)} ago.`, true);
  } else if (status.feed_problem) {
    say(`STALE. The forecasts cannot use the reports that are coming. ${status.feed_problem}`, true);
  } else if (forecast.stale) {
    say("STALE. The feed had gone silent, so this forecast lacks the latest incidents.", true);
  } else if (forecast.incomplete) {
    say("STALE. Some reports were held up in Kafka, so this forecast went out without them.", true);
  } else if (!latest) {
    say("An earlier hour, with what then happened. Choose Latest to follow new forecasts.");
  } else {
    say(status.clock === "wall" ? "Live. This page updates by itself." : "Replay, not live. Hours advance as incidents arrive.");
  }
}

function sayLost(reason) {
  const since = heardAt ? ` What is shown dates from ${when(heardAt, view?.status.timezone)}.` : "";
  say(`STALE. ${reason}${since}`, true);
}

async function chooseRegion() {
  if (!regions.length || Date.now() - listedAt > LIST_EVERY_MS) {
    regions = (await get("v1/regions")).regions.filter(({ targets }) => targets.length);
    listedAt = Date.now();
  }
  const region = regions.find((entry) => entry.region === choice.region) ?? (choice.region ? null : regions[0]);
  const twice = (name) => [name, name];
  offer(page.region, regions.map((entry) => twice(entry.region)), region?.region);
  if (!region) return false;
  const targets = region.targets.map(({ target }) => target);
  Object.assign(choice, { region: region.region, target: targets.includes(choice.target) ? choice.target : targets[0] });
  offer(page.target, targets.map(twice), choice.target);
  return true;
}

async function load() {
  const status = await get(address(""));
  if (!status.hours.length) return null;
  const list = status.lists.find(({ name }) => name === choice.list) ?? (choice.list === CELLS ? null : status.lists[0]);
  if (list || !status.hours.includes(choice.hour)) choice.hour = "";
  const newest = status.hours.at(-1);
  // During a replay, an hour that was the newest may be gone by the next request. So the newest is not asked for by name.
  const at = choice.hour ? { start: choice.hour } : {};
  const longer = !choice.hour && status.horizons.includes(Number(choice.horizon)) ? { horizon: choice.horizon } : {};
  const version = choice.hour || newest;
  const [areas, streets, forecast, beats, incidents, record, demands, changes] = await Promise.all([
    latest("areas", address("/areas.geojson"), status.areas_version),
    latest("streets", address("/streets.geojson"), status.areas_version),
    list ? loadList(list, status) : latest("forecast", address("/forecast.geojson", { ...at, ...longer }), version),
    choice.beat && !list ? latest("beats", address("/forecast.geojson", { ...at, ...longer, by: "beat" }), version) : null,
    list ? { features: [] } : get(address("/incidents.geojson", at)),
    get(address("/calibration")),
    status.demand_start && latest("demand", address("/latest/demand"), status.demand_start),
    status.clusters_start && latest("clusters", address("/latest/clusters"), status.clusters_start),
  ]);
  if (incidents.start !== forecast.start) incidents.features = [];
  const [demand, clusters] = [demands, changes].map((body) => body?.messages[0]);
  return { status, list, areas, streets, forecast, beats, incidents, record, demand, clusters, latest: !choice.hour || choice.hour === newest };
}

// A list that is not made yet is shown as an empty one, so that the reader can still choose another.
async function loadList(list, status) {
  const hours = list.horizons.includes(Number(choice.horizon || 1)) ? Number(choice.horizon || 1) : list.horizons[0];
  if (!list.start) {
    const problem = "It is still being made, or one of its types has no model in service.";
    return { start: status.hours.at(-1), hours, target: list.targets.join(" and "), problem, features: [] };
  }
  // Its settings may change within an hour, so it is fetched each time, and kept if it is the same.
  const body = await get(address("/list.geojson", { list: list.name, horizon: hours }));
  const key = JSON.stringify(body);
  if (kept.get("forecast")?.key !== key) kept.set("forecast", { key, body });
  return kept.get("forecast").body;
}

function draw(next) {
  const same = (part) => view?.[part] === next[part];
  const equal = (part) => JSON.stringify(view?.[part]) === JSON.stringify(next[part]);
  const { status, list, areas, forecast, beats, incidents } = next;
  page.forecast.hidden = false;
  const lists = status.lists.map(({ name, unit }) => [name, `${name} (${UNITS[unit]})`]);
  offer(page["own-list"], [...lists, [CELLS, "Cells, by the hour"]], list?.name ?? CELLS);
  page["own-list-label"].hidden = !lists.length;
  // Only the latest hour of a region's own list is kept, and its types are part of it.
  page.hours.hidden = page["target-label"].hidden = Boolean(list);
  const hours = status.hours.toReversed().map((start) => [start, when(start, status.timezone)]);
  // Changing a list of options would close it under the reader's pointer.
  if (document.activeElement !== page.hour || !page.hour.length) offer(page.hour, [["", "Latest"], ...hours], choice.hour);
  page.earlier.ariaDisabled = String(forecast.start === status.hours[0]);
  page.later.ariaDisabled = String(!choice.hour);
  const names = areas.features.filter(({ properties }) => properties.role === "beats").map(({ properties }) => properties.name);
  if (!names.includes(choice.beat)) choice.beat = "";
  offer(page.beat, [["", "Whole region"], ...names.map((name) => [name, name])], choice.beat);
  page["beat-label"].hidden = !names.length;
  const { horizons } = list ?? status;
  offer(page.horizon, horizons.map((hours) => [String(hours), LENGTHS[hours] ?? `${hours} hours`]), String(forecast.hours));
  page["horizon-label"].hidden = horizons.length < 2;
  const shown = { start: forecast.start, ...(forecast.hours > 1 && { horizon: forecast.hours }) };
  const href = list ? address("/list.geojson", { list: list.name, horizon: forecast.hours }) : address("/forecast.geojson", shown);
  Object.assign(page.download, { hidden: false, href });

  const byBeat = (list ? forecast : beats)?.features ?? [];
  next.beat = list || byBeat.length ? choice.beat : "";
  next.features = next.beat ? byBeat.filter(({ properties }) => properties.beat === choice.beat) : forecast.features;
  for (const { properties } of next.features) {
    properties.key = list ? `${properties.beat} ${properties.lon} ${properties.lat}` : properties.cell;
    properties.ranked_in = list?.by_beat && !next.beat ? properties.beat : null;
  }
  page["list-title"].textContent = `Ranked ${UNITS[list?.unit ?? "cell"]}${next.beat ? ` of ${next.beat}` : ""}`;
  showHeading(next, page);
  showNotices(status.findings.map(({ message }) => ({ text: message })), page.findings);
  page["findings-part"].hidden = !status.findings.length;
  if (!same("areas")) map.showAreas(areas, next.streets, status.tiles);
  map.frame(status.region, choice.beat);
  if (!["clusters", "latest"].every(same)) {
    showClusters(next, page, (cluster) => map.showCluster(cluster));
    map.showClusters((next.latest && next.clusters?.clusters) || []);
  }
  const moved = !["areas", "forecast", "beats", "beat"].every(same);
  if (moved || !same("clusters") || !equal("incidents")) map.showPlaces(next.features, incidents.features, !list);
  if (!equal("record")) showRecord(next.record, page);
  next.demandBeat = choice.beat;
  if (!["demand", "demandBeat", "latest"].every(same)) showDemand(next, choice.beat, page);
  view = next;
  if (moved) explain();
}

async function explain(pan = false) {
  const { features, status, forecast } = view;
  const cells = features.map(({ properties }) => properties);
  const cell = cells.find((listed) => listed.key === choice.cell) ?? cells[0];
  const mine = (explain.asked = {});
  showList(cells, cell?.key, page.list.tBodies[0], chooseCell);
  map.showChosen(cell, [], pan, view.list && features[cells.indexOf(cell)]);
  if (!cell) return page.why.replaceChildren(faint(`No ${view.list ? "place" : "cell"} is listed here.`));
  if (view.list) return showPlace(cell, page.why);
  const show = (causes) => mine === explain.asked && showWhy(cell, causes, status, page.why);
  if (forecast.model !== status.model) return show("The model has been replaced since, so the incidents cannot be named.");
  if (forecast.hours > 1) return show("Choose the next hour to see which incidents lie behind a place.");
  // The panel keeps its height meanwhile, so that the page does not jump.
  page.why.style.minHeight = `${page.why.offsetHeight}px`;
  show("Finding the incidents…");
  try {
    const why = await get(address(`/cells/${cell.cell}`, { start: forecast.start }));
    if (mine === explain.asked && choice.cell === cell.cell) map.showChosen(cell, why.incidents);
    show(why);
  } catch {
    show("The incidents could not be fetched. Choose the cell again.");
  }
  if (mine === explain.asked) page.why.style.minHeight = "";
}

function chooseCell(cell) {
  choice.cell = cell;
  explain(true);
}

async function refresh() {
  const mine = ++turn;
  clearTimeout(timer);
  const slow = setTimeout(() => mine === turn && view && sayLost("The worker is slow to answer."), 4 * POLL_MS);
  try {
    const [known, { notices, faults, has_exports }] = await Promise.all([chooseRegion(), get("v1/notices")]);
    showNotices(notices, page.notices);
    const next = known ? await load() : null;
    // A watch that is still reading its store has no list yet, and the forecast need not wait for one.
    const account = has_exports ? await get("v1/exports").catch(() => null) : null;
    if (mine !== turn) return;
    showExports(account, next?.status.timezone, page);
    if (next) {
      draw(next);
      sayState(next, faults);
      heardAt = Date.now();
    } else {
      [page.forecast.hidden, view] = [true, null];
      say(known ? "Waiting for the first forecast." : `No model has been published${choice.region ? ` for ${choice.region}` : ""}.`);
    }
  } catch (error) {
    if (mine !== turn) return;
    if (view?.status.region !== choice.region || view?.status.target !== choice.target) {
      [page.forecast.hidden, view, heardAt] = [true, null, null];
    }
    sayLost(error.answered ? error.message : "The worker cannot be reached.");
  } finally {
    clearTimeout(slow);
    if (mine === turn) timer = setTimeout(refresh, POLL_MS);
  }
}

function choose(change) {
  Object.assign(choice, change);
  const named = ["region", "list", "target", "beat", "horizon"].filter((name) => choice[name]).map((name) => [name, choice[name]]);
  history.replaceState(null, "", `?${new URLSearchParams(named)}`);
  refresh();
}

function step(by) {
  const hours = view?.status.hours ?? [];
  const next = (choice.hour ? hours.indexOf(choice.hour) : hours.length - 1) + by;
  if (next >= 0) choose({ hour: next < hours.length - 1 ? hours[next] : "" });
}

page.region.onchange = () => choose({ region: page.region.value, list: null, beat: "", hour: "", cell: null });
page["own-list"].onchange = () => choose({ list: page["own-list"].value, cell: null });
page.target.onchange = () => choose({ target: page.target.value, cell: null });
page.beat.onchange = () => choose({ beat: page.beat.value, cell: null });
page.horizon.onchange = () => choose({ horizon: page.horizon.value === "1" ? "" : page.horizon.value, hour: "" });
page.hour.onchange = () => choose({ hour: page.hour.value });
page.earlier.onclick = () => step(-1);
page.later.onclick = () => step(1);
addEventListener("resize", () => {
  if (!view) return;
  showRecord(view.record, page);
  showDemand(view, choice.beat, page);
});
// Browsers slow the timers of a hidden tab.
document.addEventListener("visibilitychange", () => document.hidden || refresh());
refresh();
