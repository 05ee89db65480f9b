// The ring and the live rates.

import { html, svg } from "./dom.js";
import { byteRate, count, percent, plural, rate } from "./format.js";

// With several probes a backend's keys are not arcs between points, so each gets one arc as long as its share.
export function ring(backends, chosen) {
  const band = (key, inner, outer) => {
    let reached = 0;
    const arcs = backends.filter((backend) => backend[key] > 0).map((backend) => {
      const d = sector(reached, (reached += backend[key]), inner, outer);
      const faded = chosen && chosen !== backend ? "faded" : "";
      return svg(`path.${faded}`, { d, "data-backend": backend.name, style: { fill: backend.colour } });
    });
    const track = svg("circle.track", { r: (inner + outer) / 2, "stroke-width": outer - inner - 1 });
    const gap = arcs.length > 1 ? Math.min(1.6, 30 / arcs.length) : 0;
    return svg(`g.${key}`, { "stroke-width": gap }, !arcs.length && track, arcs);
  };
  return [band("share", 76, 98), band("load", 65, 73)];
}

// `from` and `to` are fractions of a turn. Each edge is two arcs, since one cannot be a whole circle.
function sector(from, to, inner, outer) {
  const at = (turn, radius) =>
    [Math.sin(2 * Math.PI * turn), -Math.cos(2 * Math.PI * turn)].map((unit) => (radius * unit).toFixed(3)).join(" ");
  const edge = (end, radius, sweep) =>
    [(from + to) / 2, end].map((turn) => `A${radius} ${radius} 0 0 ${sweep} ${at(turn, radius)}`).join("");
  return `M${at(from, outer)}${edge(to, outer, 1)}L${at(to, inner)}${edge(from, inner, 0)}Z`;
}

export function hub({ backends }, chosen) {
  const serving = backends.filter((backend) => backend.up && backend.share > 0).length;
  const [figure, caption] = chosen
    ? [percent(chosen.share), chosen.name]
    : [count(serving), `of ${plural(backends.length, "backend")} serving`];
  return [html("strong", {}, figure), html("span.soft", {}, caption)];
}

export function rates({ history }) {
  const tile = (key, label, format) => {
    const values = history.map((point) => point[key]).filter((value) => value != null);
    return html("div", { "data-rate": key },
      html("span.soft", {}, label), html("strong", {}, format(values.at(-1))), sparkline(values));
  };
  return [
    tile("open", "Open connections", count),
    tile("accepted", "New per second", rate),
    tile("sent", "To backends", byteRate),
    tile("received", "From backends", byteRate),
  ];
}

function sparkline(values) {
  const top = 1.15 * Math.max(...values) || 1;
  const points = values.map((value, index) => `${(100 * index) / (values.length - 1)},${30 - (29 * value) / top}`);
  const shapes = values.length > 1 && [
    svg("polygon", { points: `0,31 ${points.join(" ")} 100,31` }),
    svg("polyline", { points: points.join(" ") }),
  ];
  return svg("svg.spark", { viewBox: "0 0 100 31", preserveAspectRatio: "none", "aria-hidden": true }, shapes);
}
