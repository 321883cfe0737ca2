// How many incidents to expect: a chart with its band, and a table of the days.

import { HEIGHT, axes, shape } from "./chart.js";
import { element, faint, table, when } from "./text.js";

const BLUE = "#0b5cad";
const amount = (value) => value.toLocaleString("en", value < 10 ? { maximumSignificantDigits: 2 } : { maximumFractionDigits: 0 });
const range = ({ low, high }) => (high < 1 ? "0" : `${Math.floor(low)} to ${Math.floor(high)}`);
const dayOf = (time, timezone) => when(time, timezone, { hour: undefined, minute: undefined });

function bandChart(periods, days, timezone, width, caption) {
  const [first, last] = [periods[0].start, periods.at(-1).end].map(Date.parse);
  const { svg, x, y } = axes(width, Math.max(...periods.map(({ high }) => high)), amount, caption);
  const at = (time) => x((Date.parse(time) - first) / (last - first));
  const outline = (name) => periods.flatMap((period) => [period.start, period.end].map((time) => [at(time), y(period[name])]));
  const every = Math.ceil((days.length * 34) / width);
  days.forEach(({ start, end }, number) => {
    if (number) svg.append(shape("path", { d: `M${at(start)} ${y(0)}v6`, stroke: "#55606e" }));
    if (number % every || at(end) - at(start) < 24 / every) return;
    const label = dayOf(start, timezone).replace(",", "").split(" ")[days.length > 8 ? 1 : 0];
    svg.append(shape("text", { x: (at(start) + at(end)) / 2, y: HEIGHT - 4, "text-anchor": "middle" }, label));
  });
  svg.append(
    shape("polygon", { points: [...outline("high"), ...outline("low").reverse()].join(" "), fill: BLUE, opacity: 0.18 }),
    shape("polyline", { points: outline("expected").join(" "), fill: "none", stroke: BLUE, "stroke-width": 1.6 }),
  );
  return element("figure", {}, svg, element("figcaption", { className: "faint" }, caption));
}

export function showDemand({ demand, status, latest }, chosenBeat, page) {
  page.demand.hidden = !demand || !latest;
  if (page.demand.hidden) return;
  const { timezone } = status;
  const beat = demand.beats.find(({ beat }) => beat === chosenBeat);
  const ofBeat = (day, number) => ({ ...day, expected: beat.expected[number], low: beat.low[number], high: beat.high[number] });
  const days = beat ? demand.days.map(ofBeat) : demand.days;
  page["demand-title"].textContent = `How many to expect: ${demand.target}, ${beat ? `in ${beat.beat}` : "in the whole region"}`;
  const held = `${demand.interval}%`;
  const caption = `Expected in each ${beat ? "day" : "hour"}. The band holds the count about ${held} of the time, or more where counts are small.`;
  const room = page["demand-parts"].clientWidth;
  const isPart = when(days[0].start, timezone).slice(-5) !== "00:00";
  const name = ({ start }, number) => dayOf(start, timezone) + (isPart && !number ? `, from ${when(start, timezone).slice(-5)}` : "");
  const rows = days.map((day, number) => [name(day, number), amount(day.expected), range(day)]);
  page["demand-parts"].replaceChildren(
    bandChart(beat ? days : demand.hours, days, timezone, room >= 784 ? room / 2 - 12 : room, caption),
    table(["Day", "Expected", `${held} range`], rows),
  );
  const gap = `The records end at ${when(demand.known_until, timezone)}, and the hours since are taken as unknown.`;
  const notes = ["These are incidents that will happen, however late they are reported.", ...demand.warnings];
  page["demand-notes"].replaceChildren(faint([...notes, ...(demand.known_until < demand.start ? [gap] : [])].join(" ")));
}
