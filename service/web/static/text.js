// Elements and wording. Names come from feeds and files, so nothing on the page is ever parsed as HTML.

export function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

export function table(heads, rows) {
  const cell = (tag) => (content) => (content instanceof HTMLTableCellElement ? content : element(tag, {}, content));
  const row = (tag) => (cells) => element("tr", {}, ...cells.map(cell(tag)));
  return element("table", {}, element("thead", {}, row("th")(heads)), element("tbody", {}, ...rows.map(row("td"))));
}

export const faint = (text) => element("span", { className: "faint" }, text);
export const figures = (value, digits = 2) => value.toLocaleString("en", { maximumSignificantDigits: digits });
export const count = (number, noun) => `${number.toLocaleString("en")} ${noun}${number === 1 ? "" : "s"}`;

// Significant digits, so that a small chance never shows as zero, and a large one never as certain.
export const chance = (probability) => (probability > 0.99 ? "over 99%" : `${figures(100 * probability)}%`);
export const odds = (probability) => (probability < 0.2 ? `1 in ${figures(1 / probability)}` : "");

export function timesUsual({ expected, usual }) {
  if (!usual) return "–";
  const ratio = expected / usual;
  return ratio < 0.1 ? "under 0.1×" : `${ratio.toFixed(ratio < 10 ? 1 : 0)}×`;
}

export function share(value) {
  if (value === null) return "–";
  return value > 0 && value < 0.01 ? `${figures(100 * value, 1)}%` : `${Math.round(100 * value)}%`;
}

export function when(time, timeZone, more = {}) {
  const parts = { weekday: "short", day: "numeric", month: "short", hour: "2-digit", minute: "2-digit", ...more };
  try {
    return new Date(time).toLocaleString("en-GB", { timeZone, ...parts });
  } catch {
    // An older browser may not know the zone.
    return new Date(time).toLocaleString("en-GB", { ...parts, timeZone: "UTC", timeZoneName: "short" });
  }
}

export function ago(from, to) {
  const hours = (new Date(to) - new Date(from)) / 3.6e6;
  if (hours < 1) return `${Math.ceil(60 * hours)} min`;
  return hours < 48 ? `${Math.round(hours)} h` : `${Math.round(hours / 24)} days`;
}
