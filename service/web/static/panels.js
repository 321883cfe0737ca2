// The words about one forecast: its heading, its ranked list, and why a cell is on it.

import { ago, chance, count, element, faint, figures, odds, share, table, timesUsual, when } from "./text.js";

export function showHeading(view, page) {
  const { status, forecast } = view;
  const from = when(forecast.start, status.timezone, { year: "numeric", timeZoneName: "short" });
  const length = forecast.hours === 1 ? "hour" : `${forecast.hours} hours`;
  page.title.textContent = `${status.region}: ${forecast.target}, in the ${length} from ${from}`;
  page["chance-title"].textContent = forecast.hours === 1 ? "Chance this hour" : `Chance in ${length}`;
  const [summary, happened, caveats] = (view.list ? ofAList : ofCells)(view);
  page.summary.textContent = forecast.problem ? summary : `${figures(forecast.expected_total)} expected in the whole region. ${summary}`;
  page.happened.textContent = happened;
  page.caveats.textContent = caveats;
  page["why-title"].textContent = view.list ? "About this place" : "Why this cell";
  page["of-cells"].hidden = !view.list;
  page["of-cells"].textContent =
    `These scores are of the hourly list of cells for ${status.target}. To score the list above, run nearcast backtest with its choices.`;
}

const expectedIn = (features) => features.reduce((sum, { properties }) => sum + properties.expected, 0);

function ofCells({ status, forecast, incidents, latest }) {
  const cells = forecast.features.length;
  const hits = incidents.features.filter(({ properties }) => properties.flagged).length;
  return [
    `The chance of any in the ${count(cells, "listed cell")} (${status.cell_size_m} m square, ` +
      `${share(cells / status.cells)} of the region) is ${chance(-Math.expm1(-expectedIn(forecast.features)))}.`,
    `${latest ? "So far" : "What happened"}: ${count(incidents.features.length, "incident")}, ${hits} in a listed cell.` +
      (incidents.settled || latest ? "" : " Late reports may still come."),
    "",
  ];
}

function ofAList({ forecast, features, beat }) {
  if (forecast.problem) return [`This list cannot be drawn up. ${forecast.problem}`, "", ""];
  const expected = beat ? expectedIn(features) : forecast.listed_total;
  const reach = forecast.unit === "zone" ? ["A zone's reach is a straight line, and ground that two reach is counted once."] : [];
  return [
    `The list is ${forecast.description}. Its ${count(features.length, "place")}${beat ? ` in ${beat}` : ""} ` +
      `can expect ${figures(expected)}, or ${share(expected / forecast.expected_total)} of them.`,
    "",
    [...reach, ...forecast.warnings].join(" "),
  ];
}

export function showNotices(notices, into) {
  const listed = JSON.stringify(notices);
  if (into.dataset.listed === listed) return;
  into.dataset.listed = listed;
  into.replaceChildren(...notices.map(({ text, problem }) => element("li", { className: problem ? "problem" : "" }, text)));
}

// Rows are reused, so that an update takes away neither the keyboard's place nor the scroll position.
export function showList(cells, chosen, body, choose) {
  while (body.rows.length > cells.length) body.deleteRow(-1);
  cells.forEach((cell, number) => {
    const row = body.rows[number] ?? newRow(body);
    const button = row.querySelector("button");
    button.textContent = cell.rank;
    button.ariaLabel = `Explain rank ${cell.rank}`;
    button.ariaPressed = String(cell.key === chosen);
    row.onclick = () => choose(cell.key);
    const at = `${cell.lat.toFixed(4)}, ${cell.lon.toFixed(4)}`;
    Object.assign(row.cells[1], { textContent: cell.place ?? at, title: at });
    if (cell.ranked_in) row.cells[1].append(" ", faint(`in ${cell.ranked_in}`));
    row.cells[2].replaceChildren(`${chance(cell.probability)} `, faint(odds(cell.probability).replaceAll(" ", "\u00a0")));
    row.cells[3].textContent = timesUsual(cell);
  });
  // The whole list is one stop for Tab, and the arrow keys move within it.
  const buttons = [...body.querySelectorAll("button")];
  const stop = buttons.find((b) => b === document.activeElement) ?? buttons.find((b) => b.ariaPressed === "true");
  for (const button of buttons) button.tabIndex = button === (stop ?? buttons[0]) ? 0 : -1;
}

function newRow(body) {
  const row = body.insertRow();
  const button = element("button", { type: "button" });
  button.onkeydown = (event) => {
    const rows = { ArrowDown: row.nextSibling, ArrowUp: row.previousSibling, Home: body.rows[0], End: body.lastChild };
    const next = rows[event.key]?.querySelector?.("button");
    if (!next) return;
    event.preventDefault();
    [button.tabIndex, next.tabIndex] = [-1, 0];
    next.focus();
  };
  row.append(element("td", {}, button), element("td", { className: "name" }), element("td"), element("td"));
  return row;
}

function introduce(place) {
  const usual = place.usual ? `That is ${timesUsual(place)} what it expects in these hours of an ordinary recent week.` : "";
  return element(
    "p",
    {},
    element("strong", {}, `Rank ${place.rank}${place.place ? `, ${place.place},` : ""} has a chance of ${chance(place.probability)}. `),
    `Expect ${figures(place.expected)} incidents there. ${usual}`,
  );
}

// `causes` is the worker's explanation, or a sentence to stand in its place.
export function showWhy(cell, causes, status, into) {
  into.replaceChildren(introduce(cell), typeof causes === "string" ? faint(causes) : causeTable(causes, status));
}

export function showPlace(place, into) {
  const facts = [
    place.length_m && `It is ${figures(place.length_m, 3)} m long.`,
    place.h3 && `Its H3 index is ${place.h3}.`,
    place.covered_share && `Down to this rank, the list reaches ${share(place.covered_share)} of the expected incidents.`,
  ];
  const targets = Object.entries(place.expected_by_target ?? {});
  const rows = targets.map(([target, expected]) => [element("td", { className: "name" }, target), figures(expected)]);
  into.replaceChildren(introduce(place), element("p", {}, facts.filter(Boolean).join(" ")));
  if (rows.length > 1) into.append(table(["Type", "Expected"], rows));
}

function causeTable({ incidents, start, other_recent_share }, status) {
  if (!incidents.length) return faint("No single incident stands out.");
  const rows = incidents.map((cause) => [
    element("td", { className: "name" }, cause.type),
    element("span", { title: when(cause.time, status.timezone) }, ago(cause.time, start)),
    cause.distance_m ? `${figures(cause.distance_m)} m` : "this cell",
    share(cause.share),
  ]);
  if (other_recent_share >= 0.005) rows.push(["all others", "", "", share(other_recent_share)]);
  return table(["Incident", "Age", "Distance", "Share of the risk"], rows);
}
