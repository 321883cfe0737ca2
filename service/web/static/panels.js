// The words about one forecast: its heading, its ranked list, and why a cell is on it.

import { ago, chance, count, element, faint, figures, odds, share, table, when } from "./text.js";

export function showHeading({ status, forecast, incidents, latest }, page) {
  const from = when(forecast.start, status.timezone, { year: "numeric", timeZoneName: "short" });
  const length = forecast.hours === 1 ? "hour" : `${forecast.hours} hours`;
  page.title.textContent = `${status.region}: ${status.target}, in the ${length} from ${from}`;
  page["chance-title"].textContent = forecast.hours === 1 ? "Chance this hour" : `Chance in ${length}`;
  const cells = forecast.features.map(({ properties }) => properties);
  const any = -Math.expm1(-cells.reduce((sum, cell) => sum + cell.expected, 0));
  page.summary.textContent =
    `${figures(forecast.expected_total)} expected in the whole region. The chance of any in the ` +
    `${count(cells.length, "listed cell")} (${status.cell_size_m} m square, ` +
    `${share(cells.length / status.cells)} of the region) is ${chance(any)}.`;
  const hits = incidents.features.filter(({ properties }) => properties.flagged).length;
  const lead = latest ? "So far" : "What happened";
  page.happened.textContent =
    `${lead}: ${count(incidents.features.length, "incident")}, ${hits} in a listed cell.` +
    (incidents.settled || latest ? "" : " Late reports may still come.");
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
    button.ariaPressed = String(cell.cell === chosen);
    row.onclick = () => choose(cell.cell);
    const at = `${cell.lat.toFixed(4)}, ${cell.lon.toFixed(4)}`;
    Object.assign(row.cells[1], { textContent: cell.place ?? at, title: at });
    row.cells[2].replaceChildren(`${chance(cell.probability)} `, faint(odds(cell.probability).replaceAll(" ", "\u00a0")));
    row.cells[3].textContent = share(cell.recent_share);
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

// `causes` is the worker's explanation, or a sentence to stand in its place.
export function showWhy(cell, causes, status, into) {
  const chronic = element("div");
  chronic.style.width = `${100 * (1 - cell.recent_share)}%`;
  into.replaceChildren(
    element(
      "p",
      {},
      element("strong", {}, `Rank ${cell.rank}${cell.place ? `, ${cell.place},` : ""} has a chance of ${chance(cell.probability)}. `),
      `${share(1 - cell.recent_share)} of it is chronic, from the long record of the place. ` +
        `${share(cell.recent_share)} comes from recent incidents, and will fade.`,
    ),
    element("div", { className: "bar", ariaHidden: "true" }, chronic),
    typeof causes === "string" ? faint(causes) : causeTable(causes, status),
  );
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
  return table(["Incident", "Age", "Distance", "Share"], rows);
}
