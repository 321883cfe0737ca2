// The list of a watch's exports, and what became of each.

import { count, element, faint, table, when } from "./text.js";

export function showExports(account, timezone, page) {
  page["exports-part"].hidden = !account?.exports.length;
  const listed = JSON.stringify([account, timezone]);
  if (!account || page.exports.dataset.listed === listed) return;
  page.exports.dataset.listed = listed;
  const waiting = account.exports.filter(({ state }) => state === "waiting").length;
  page["exports-title"].textContent =
    `${count(account.exports.length, "export")}, with ${count(account.held, "incident")} held.` +
    (waiting ? ` ${waiting} ${waiting === 1 ? "waits" : "wait"} for a decision.` : "");
  const rows = account.exports.toReversed().map((entry) => {
    const counts = ["new", "corrected", "withdrawn", "waiting"].filter((name) => entry[name]);
    const changes = counts.map((name) => `${entry[name].toLocaleString("en")} ${name}`).join(", ") || "No change";
    return [
      String(entry.number),
      element("td", {}, entry.name, element("br"), faint(when(entry.read_at, timezone))),
      element("td", { className: `state ${entry.state}` }, entry.state),
      element("td", {}, `${changes}. `, faint(entry.detail)),
    ];
  });
  page.exports.replaceChildren(table(["No.", "File", "State", "What became of it"], rows));
}
