// A lattice walk as a picture, with its wall and, for a protein, its two kinds of site.
import { svg } from "./dom.js";
import { extent } from "./plot.js";

export const hasWall = ({ wall }) => typeof wall === "number";
const path = (segments) => segments.map(([from, to]) => `M${from}L${to}`).join("");

/** How to read the pictures of this job's walks. */
export function walkKey(spec) {
  const sites = spec.sequence
    ? "H is orange, P is blue, and the first site has a ring."
    : "Each runs from its ring to its dot.";
  return hasWall(spec) ? `${sites} The wall is grey${spec.sequence ? "" : ", and the sites on it are green"}.` : sites;
}

export function walkPicture({ x: xs, y: ys, z: zs }, spec, { contacts = false } = {}) {
  // The last coordinate points up, away from any wall. An oblique view keeps every axis of a cubic lattice apart.
  const sites = xs.map((x, i) => (zs ? [x, zs[i], ys[i]] : [x, ys[i], 0]));
  const flat = ([x, height, depth]) => [x + 0.42 * depth, height + 0.3 * depth];
  const floor = hasWall(spec) && zs ? floorUnder(xs, ys).map(flat) : [];
  const [[left, right], [bottom, top]] = [0, 1].map((axis) =>
    extent([...sites.map(flat), ...floor].map((point) => point[axis])),
  );
  // Walks spread along a wall.
  const width = hasWall(spec) ? 180 : 100;
  const scale = Math.min((width - 20) / (right - left), 80 / Math.max(top - bottom, spec.sequence ? 4 : 6));
  // A wall lies at the same place in every picture.
  const middle = hasWall(spec) && !zs ? 38 / scale : (bottom + top) / 2;
  const place = ([x, y]) => [width / 2 + scale * (x - (left + right) / 2), 50 - scale * (y - middle)];
  const places = sites.map(flat).map(place);
  const stroke = Math.max(0.5, Math.min(1.8, scale / (spec.sequence ? (zs ? 18 : 10) : 3.5)));
  const dot = (name, i, r, more) => svg("circle", { class: name, cx: places[i][0], cy: places[i][1], r, ...more });

  const wall = zs
    ? svg("polygon", { class: "wall", points: floor.map(place).join(" ") })
    : [
        svg("path", { class: "wall", d: `M0,88H${width}V100H0Z` }),
        svg("path", { class: "wall-line", d: `M0,88H${width}` }),
      ];
  const parts = [hasWall(spec) && wall, svg("polyline", { points: places.join(" "), "stroke-width": stroke })];
  if (spec.sequence) {
    const letters = spec.sequence.toUpperCase().match(/[HP]/g);
    const r = Math.max(0.7, scale * (zs ? 0.15 : 0.25));
    const pairs = contacts ? contactPairs(sites, letters).map((pair) => pair.map((i) => places[i])) : [];
    const dotted = { "stroke-width": stroke, "stroke-dasharray": `0 ${1.7 * stroke}` };
    const farthestFirst = [...sites.keys()].sort((a, b) => sites[b][2] - sites[a][2]);
    parts.push(svg("path", { class: "contacts", d: path(pairs), ...dotted }));
    parts.push(farthestFirst.map((i) => dot(letters[i], i, r)));
    parts.push(dot("first", 0, 1.4 * r, { "stroke-width": stroke / 2 }));
  } else {
    const visits = [...sites.keys()].filter((i) => hasWall(spec) && i && Math.abs(sites[i][1]) < 1e-6);
    parts.push(visits.map((i) => dot("visit", i, stroke + 0.2)));
    parts.push(dot("start", 0, 2.4), dot("end", sites.length - 1, 2.4));
  }
  const [style, label] = spec.sequence ? ["picture protein", "A folded protein"] : ["picture", "A self-avoiding walk"];
  return svg("svg", { class: style, viewBox: `0 0 ${width} 100`, role: "img", "aria-label": label }, ...parts);
}

/** The corners of the part of a cubic lattice's wall that lies under the walk. */
function floorUnder(xs, ys) {
  const [[left, right], [near, far]] = [xs, ys].map(extent).map(([low, high]) => [low - 1, high + 1]);
  return [
    [left, 0, near],
    [right, 0, near],
    [right, 0, far],
    [left, 0, far],
  ];
}

/** The pairs of H that are one step apart in space, but not along the chain. */
function contactPairs(sites, letters) {
  const distance = (i, j) => Math.hypot(...sites[i].map((x, axis) => x - sites[j][axis]));
  const [step, heavy] = [distance(0, 1), [...sites.keys()].filter((i) => letters[i] === "H")];
  return heavy.flatMap((i) => heavy.filter((j) => j > i + 1 && distance(i, j) < 1.01 * step).map((j) => [i, j]));
}
