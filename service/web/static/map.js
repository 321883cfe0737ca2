// The map. Chance is shown by lightness and size together, and every other mark has its own shape.

import { StreetLayer } from "./streets.js";
import { chance, element } from "./text.js";

const SHADES = ["#fcd9a0", "#f09a48", "#c44e12", "#5e1a05"];
const STYLES = {
  region: { color: "#55606e", weight: 1.5, fillColor: "#fff", fillOpacity: 1 },
  beats: { color: "#0b5cad", opacity: 0.5, weight: 1, fill: false },
  exclusions: { color: "#1b2430", weight: 1, dashArray: "4 4", fillColor: "#7d8794", fillOpacity: 0.35 },
};
const CLUSTER = "#7a1fa2";
const MARKS = { hit: "✚", miss: "✕", cause: "◆" };
const MEANINGS = { hit: "happened in a listed cell", miss: "happened elsewhere", cause: "raises the chosen cell" };

export class HotspotMap {
  #map;
  #tiles;
  #layers;
  #streets;
  #outlines = new Map();
  #shown;
  #framed; // what the map is fitted to, until the reader moves it

  constructor(container, legend, choose) {
    Object.assign(this, { legend, choose });
    this.#map = L.map(container, { zoomSnap: 0.25, maxZoom: 19, zoomAnimation: false }).setView([0, 0], 1);
    this.#map.attributionControl.setPrefix("Leaflet");
    this.#map.createPane("areas").style.zIndex = 350;
    this.#streets = new StreetLayer(this.#map);
    L.control.scale().addTo(this.#map);
    const names = ["areas", "clusters", "cells", "incidents", "chosen"];
    this.#layers = Object.fromEntries(names.map((name) => [name, L.layerGroup().addTo(this.#map)]));
    new ResizeObserver(() => this.#fit()).observe(container);
    for (const use of ["pointerdown", "wheel", "keydown"]) container.addEventListener(use, () => (this.#framed = null), true);
  }

  showAreas(areas, streets, tiles) {
    if (tiles && !this.#tiles) {
      // Leaflet takes the attribution as HTML.
      const attribution = element("span", {}, tiles.attribution).innerHTML;
      this.#tiles = L.tileLayer(tiles.url, { attribution, maxZoom: 19 }).addTo(this.#map);
    }
    this.#layers.areas.clearLayers();
    this.#outlines.clear();
    this.excludes = areas.features.some(({ properties }) => properties.role === "exclusions");
    for (const feature of areas.features) {
      const { role, name } = feature.properties;
      const style = { ...STYLES[role], ...(tiles && role === "region" && { fill: false }) };
      const layer = L.geoJSON(feature, { style, pane: "areas", interactive: false }).addTo(this.#layers.areas);
      if (role !== "exclusions") this.#outlines.set(role === "beats" ? name : "", layer);
    }
    const beats = [...this.#outlines].filter(([name]) => name).map(([name, layer]) => ({ name, bounds: layer.getBounds() }));
    // Tiles bring streets of their own.
    this.#streets.show(tiles ? [] : streets.features, beats);
  }

  // The view moves only when the region or beat changes, so that an update never undoes a zoom.
  frame(region, beat) {
    const outline = this.#outlines.get(beat) ?? this.#outlines.get("");
    const shown = JSON.stringify([region, beat]);
    if (shown === this.#shown) return;
    [this.#shown, this.#framed] = [shown, outline.getBounds()];
    this.#fit();
  }

  #fit() {
    this.#map.invalidateSize();
    const visible = this.#map.getSize().x > 0;
    if (this.#framed && visible) this.#map.fitBounds(this.#framed, { animate: false, padding: [8, 8] });
  }

  // The region's own lists come without incidents.
  showPlaces(features, incidents, ofCells) {
    const chances = features.map(({ properties }) => properties.probability);
    const [low, high] = [Math.min(...chances), Math.max(...chances)];
    const shades = high > 1.1 * low ? SHADES : SHADES.slice(2, 3);
    const floors = shades.map((_, step) => low * (high / low) ** (step / shades.length));
    this.#layers.cells.clearLayers();
    for (const feature of features.toReversed()) {
      const { rank, key, probability, lat, lon, place } = feature.properties;
      const step = floors.findLastIndex((floor) => probability >= floor);
      const style = { color: "#1b2430", weight: 0.8, fillColor: shades[step], fillOpacity: 0.9 };
      // Over a whole city a cell is under a pixel wide, so each also has a dot.
      const outline = feature.geometry.type === "LineString" ? { color: shades[step], weight: 6 } : { fillOpacity: ofCells ? 0.55 : 0.3 };
      const shape = L.geoJSON(feature, { style: { ...style, ...outline, className: "place" } });
      const dot = L.circleMarker(this.#at(lat, lon), { ...style, radius: 3.5 + 1.5 * step, className: "hotspot" });
      for (const layer of [shape, dot]) {
        layer.bindTooltip(element("span", {}, `Rank ${rank}${place ? `, ${place}` : ""}: ${chance(probability)}`));
        layer.on("click", () => this.choose(key)).addTo(this.#layers.cells);
      }
    }
    this.#layers.incidents.clearLayers();
    for (const { geometry, properties } of incidents) {
      const [lon, lat] = geometry.coordinates;
      this.#mark(properties.flagged ? "hit" : "miss", lat, lon).addTo(this.#layers.incidents);
    }
    // The list is the way to the cells by keyboard.
    for (const path of this.#map.getContainer().querySelectorAll("path")) path.setAttribute("tabindex", "-1");
    this.#explain(features.length ? floors : [], shades, ofCells);
  }

  showClusters(clusters) {
    this.#layers.clusters.clearLayers();
    for (const { lat, lon, radius_m, stage } of clusters) {
      if (stage === "over") continue;
      const style = { radius: radius_m, color: CLUSTER, weight: 3, fillOpacity: 0.1, className: "cluster", interactive: false };
      L.circle(this.#at(lat, lon), style).addTo(this.#layers.clusters);
    }
  }

  showCluster({ lat, lon, radius_m }) {
    this.#framed = null;
    this.#map.fitBounds(L.latLng(this.#at(lat, lon)).toBounds(4 * radius_m), { animate: false });
    this.#map.getContainer().scrollIntoView({ block: "nearest" });
  }

  // A large place is framed whole by its `feature`.
  showChosen(cell, causes = [], pan = false, feature = null) {
    this.#layers.chosen.clearLayers();
    if (!cell) return;
    const at = this.#at(cell.lat, cell.lon);
    L.circleMarker(at, { radius: 15, color: "#0b5cad", fill: false, interactive: false }).addTo(this.#layers.chosen);
    if (pan) {
      this.#framed = null;
      const whole = feature ? this.#map.getBoundsZoom(L.geoJSON(feature).getBounds().pad(0.3)) : Infinity;
      this.#map.setView(at, Math.min(Math.max(this.#map.getZoom(), 15), whole), { animate: false });
    }
    for (const { lat, lon, distance_m } of causes) {
      if (distance_m) this.#mark("cause", lat, lon).addTo(this.#layers.chosen);
    }
  }

  // A region that spans the antimeridian is drawn on one side of it.
  #at(lat, lon) {
    const centre = this.#outlines.get("").getBounds().getCenter().lng;
    return [lat, lon + 360 * Math.round((centre - lon) / 360)];
  }

  #mark(kind, lat, lon) {
    const icon = L.divIcon({ html: element("span", {}, MARKS[kind]), className: `mark ${kind}`, iconSize: [20, 20] });
    return L.marker(this.#at(lat, lon), { icon, interactive: false, keyboard: false });
  }

  #explain(floors, shades, ofCells) {
    const entry = (symbol, text) => element("li", {}, symbol, text);
    const swatch = (background) => {
      const made = element("span", { className: "swatch" });
      made.style.background = background;
      return made;
    };
    const mark = (kind) => element("span", { className: "mark" }, MARKS[kind]);
    this.legend.replaceChildren(
      ...floors.map((floor, step) => entry(swatch(shades[step]), `from ${chance(floor)}`)),
      ...(ofCells ? Object.entries(MEANINGS).map(([kind, text]) => entry(mark(kind), text)) : []),
      ...(this.#layers.clusters.getLayers().length ? [entry(swatch(CLUSTER), "ring of a cluster")] : []),
      ...(this.excludes ? [entry(swatch("#c9cdd3"), "never listed")] : []),
    );
  }
}
