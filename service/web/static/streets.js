// Draws the streets and their names on one canvas, so that the map can be read with no tile server.

const MARGIN = 12;
const MOST_LABELS = 60;

export class StreetLayer {
  #map;
  #canvas = document.createElement("canvas");
  #streets = [];
  #beats = [];

  constructor(map) {
    this.#map = map;
    this.#canvas.className = "streets";
    map.createPane("streets").append(this.#canvas);
    Object.assign(map.getPane("streets").style, { zIndex: 360, pointerEvents: "none" });
    map.on("moveend resize", () => this.#draw());
  }

  // `beats` are names with the place of each. Points are projected once, at zoom 0, and scaled when they are drawn.
  show(features, beats) {
    const project = ([lon, lat]) => this.#map.project([lat, lon], 0);
    this.#streets = features.flatMap(({ geometry, properties }) => {
      const lines = geometry.type === "LineString" ? [geometry.coordinates] : geometry.coordinates;
      return lines.map((line) => line.map(project)).map((points) => ({ name: properties.name, points, bounds: L.bounds(points) }));
    });
    const reach = ({ bounds }) => bounds.min.distanceTo(bounds.max);
    this.#streets.sort((one, other) => reach(other) - reach(one));
    this.#beats = beats;
    this.#draw();
  }

  #draw() {
    const size = this.#map.getSize();
    const sharpness = window.devicePixelRatio || 1;
    Object.assign(this.#canvas, { width: size.x * sharpness, height: size.y * sharpness });
    Object.assign(this.#canvas.style, { width: `${size.x}px`, height: `${size.y}px` });
    L.DomUtil.setPosition(this.#canvas, this.#map.containerPointToLayerPoint([0, 0]));
    const pen = this.#canvas.getContext("2d");
    pen.scale(sharpness, sharpness);

    const scale = 2 ** this.#map.getZoom();
    const view = this.#map.getPixelBounds();
    const seen = L.bounds(view.min.divideBy(scale), view.max.divideBy(scale));
    const streets = this.#streets
      .filter(({ bounds }) => seen.intersects(bounds))
      .map(({ name, points }) => ({ name, points: points.map((point) => point.multiplyBy(scale).subtract(view.min)) }));
    pen.beginPath();
    for (const { points } of streets) points.forEach(({ x, y }, number) => (number ? pen.lineTo(x, y) : pen.moveTo(x, y)));
    Object.assign(pen, { strokeStyle: "#c3c9d1", lineWidth: Math.max(0.5, Math.min(3, this.#map.getZoom() - 13)) });
    pen.stroke();
    this.#canvas.dataset.names = JSON.stringify(this.#label(pen, streets, size));
  }

  // Writes each name once, where it has room along its street and covers no other. Returns those that it wrote.
  #label(pen, streets, size) {
    const taken = [];
    const written = new Set();
    const frame = L.bounds([MARGIN, MARGIN], size.subtract([MARGIN, MARGIN]));
    const write = (text, at, angle) => {
      const half = pen.measureText(text).width / 2;
      const along = [-1, -0.5, 0, 0.5, 1].map((share) => at.add([share * half * Math.cos(angle), share * half * Math.sin(angle)]));
      const clear = (point) => frame.contains(point) && taken.every((other) => other.distanceTo(point) > 2 * MARGIN);
      if (!along.every(clear)) return false;
      taken.push(...along);
      pen.save();
      pen.translate(at.x, at.y);
      pen.rotate(angle);
      pen.strokeText(text, 0, 0);
      pen.fillText(text, 0, 0);
      pen.restore();
      return written.add(text);
    };
    Object.assign(pen, { textAlign: "center", textBaseline: "middle", strokeStyle: "#fff", lineWidth: 3, lineJoin: "round" });
    Object.assign(pen, { font: "700 12px system-ui, sans-serif", fillStyle: "#0b5cad" });
    for (const { name, bounds } of this.#beats) {
      const [west, east] = [bounds.getSouthWest(), bounds.getSouthEast()].map((at) => this.#map.latLngToContainerPoint(at));
      if (east.x - west.x > 3 * pen.measureText(name).width) write(name, this.#map.latLngToContainerPoint(bounds.getCenter()), 0);
    }
    Object.assign(pen, { font: "11px system-ui, sans-serif", fillStyle: "#414b58" });
    for (const { name, points } of streets) {
      if (written.size >= MOST_LABELS) break;
      if (written.has(name)) continue;
      const room = 1.5 * pen.measureText(name).width;
      places: for (let number = 1; number < points.length; number++) {
        const ends = L.LineUtil.clipSegment(points[number - 1], points[number], frame);
        if (!ends || ends[0].distanceTo(ends[1]) < room) continue;
        const step = ends[1].subtract(ends[0]);
        for (const share of [0.5, 0.3, 0.7, 0.15, 0.85]) {
          if (write(name, ends[0].add(step.multiplyBy(share)), Math.atan(step.y / step.x))) break places;
        }
      }
    }
    return [...written];
  }
}
