// What has changed: the clusters that are being followed.

import { element, faint, when } from "./text.js";

const STAGES = { new: "New", growing: "Growing", fading: "Fading", over: "Over" };
const placeOf = ({ place, lat, lon }) => place ?? `${lat.toFixed(5)}, ${lon.toFixed(5)}`;

export function showClusters({ clusters: message, status, latest }, page, onChoose) {
  page.changes.hidden = !message || !latest;
  if (page.changes.hidden) return;
  const day = (time) => when(time, status.timezone, { hour: undefined, minute: undefined });
  page["changes-title"].textContent = `What has changed: ${message.target}`;
  const items = message.clusters.map((cluster) => {
    const show = element("button", { type: "button", onclick: () => onChoose(cluster) }, placeOf(cluster));
    const stood = cluster.last_seen < message.scanned_at ? ` As it stood on ${day(cluster.last_seen)}:` : "";
    const age = `${STAGES[cluster.stage]}, first seen ${day(cluster.first_seen)}.`;
    return element("li", {}, show, " ", element("strong", {}, age), `${stood} ${cluster.text}`);
  });
  page.clusters.replaceChildren(...items);
  const none = message.stale ? "No cluster was found, but the feed is silent." : "No cluster is being followed.";
  const scanned = `The scan of ${when(message.scanned_at, status.timezone)} looked for clusters as rare as one in ${message.recurrence_days} days.`;
  page["changes-notes"].replaceChildren(items.length ? "" : `${none} `, faint([scanned, ...message.warnings].join(" ")));
}
