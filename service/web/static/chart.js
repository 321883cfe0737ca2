// What the page's charts share: their size, and a vertical axis from zero.

export const HEIGHT = 190;
export const MARGIN = { left: 44, right: 26, top: 28, bottom: 22 };

export function shape(tag, attributes, ...children) {
  const made = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
  made.append(...children);
  return made;
}

// An empty chart for values up to `highest`. Its `x` takes a share of the width, and its `y` a value.
export function axes(width, highest, label, caption) {
  const most = Math.max(1e-9, highest);
  const unit = 10 ** Math.floor(Math.log10(most / 4));
  const step = unit * [1, 2, 5, 10].find((size) => most / (size * unit) <= 4);
  const top = step * Math.ceil(most / step);
  const x = (share) => MARGIN.left + (width - MARGIN.left - MARGIN.right) * share;
  const y = (value) => HEIGHT - MARGIN.bottom - ((HEIGHT - MARGIN.top - MARGIN.bottom) * value) / top;
  const svg = shape("svg", { viewBox: `0 0 ${width} ${HEIGHT}`, role: "img", "aria-label": caption });
  for (let tick = 0; most > 1e-9 && tick <= top + step / 2; tick += step) {
    svg.append(
      shape("path", { d: `M${MARGIN.left} ${y(tick)}H${width - MARGIN.right}`, stroke: "#d5dae1" }),
      shape("text", { x: MARGIN.left - 6, y: y(tick) + 4, "text-anchor": "end" }, label(tick)),
    );
  }
  return { svg, x, y };
}
