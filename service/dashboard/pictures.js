// A job's `draws` as figures, chosen by the shape of the data. Each kind of gallery gives its `about`
// text, its `layout`, and one function for each figure, so that only those shown are made.
import { html, svg, table } from "./dom.js";
import { number } from "./format.js";
import { isNumeric } from "./curves.js";
import { extent, plot } from "./plot.js";
import { hasWall, walkKey, walkPicture } from "./walks.js";

const MOST_PICTURES = 24,
  MOST_GRAPH_SITES = 40,
  FEWEST_FOR_HISTOGRAM = 30;
const SPIN_COLOURS = [
  "#f0a13a",
  "#2f62d9",
  "#35b597",
  "#c95a9e",
  "#8fc4f5",
  "#6b4a2b",
  "#e9dd55",
  "#7a4fd1",
  "#d8443c",
  "#9aa0a8",
];
const total = (values) => values.reduce((sum, value) => sum + value, 0);

export function drawsGallery({ log_weight: plain, log_contribution: contributions, ...columns }, spec) {
  const { model } = spec;
  // An integral's plain weights only give back its variables' measure, of which a good proposal draws little.
  const logs = contributions ?? plain;
  const size = Object.values(columns)[0]?.length ?? 0;
  const top = extent(logs ?? [])[1];
  const weights = logs ? logs.map((log) => (log === null ? 0 : Math.exp(log - top))) : Array(size).fill(1);
  if (!total(weights)) return { figures: [] };
  const isNested = (name) => Array.isArray(columns[name]?.[0]);
  if (spec.kind === "saw" && isNested("x") && isNested("y")) {
    const walk = (i) => ({ x: columns.x[i], y: columns.y[i], z: columns.z?.[i] });
    const figures = typical(weights).map((i) => () => walkPicture(walk(i), spec));
    return { about: `Walks picked by weight. ${walkKey(spec)}`, layout: hasWall(spec) ? "wide" : "pictures", figures };
  }
  if (isNested("spins")) {
    const isSmallGraph = model?.edges && model.sites <= MOST_GRAPH_SITES;
    const picture = (spins) => (isSmallGraph ? spinGraph(spins, model.edges) : spinGrid(spins));
    const caption = (i) => columns.energy && html("figcaption", {}, `energy ${number(columns.energy[i], 5)}`);
    const figures = typical(weights).map((i) => () => html("figure", {}, picture(columns.spins[i]), caption(i)));
    const slice = Array.isArray(columns.spins[0][0]?.[0]) ? ", one layer of each" : "";
    return { about: `Configurations picked by weight${slice}.`, layout: "pictures", figures };
  }
  const names = Object.keys(columns).filter((name) => isNumeric(columns[name]));
  if (size < FEWEST_FOR_HISTOGRAM) {
    const rows = weights.map((weight, i) => [...names.map((name) => number(columns[name][i], 7)), number(weight, 3)]);
    const listing = () => html("div", { class: "scroll", tabindex: 0 }, table([...names, "relative weight"], rows));
    return { about: "Too few for a histogram.", layout: "plots", figures: [listing] };
  }
  const worth = Math.round(total(weights) ** 2 / total(weights.map((weight) => weight ** 2)));
  const subject = contributions ? "Where the integral comes from: weighted" : "Weighted";
  const about = `${subject} histograms of ${number(size)} draws, which count as ${number(worth)} of equal weight.`;
  return { about, layout: "plots", figures: names.map((name) => () => histogram(name, columns[name], weights, worth)) };
}

/** Distinct draws by systematic resampling, since the first few of a weighted sample may be far from typical. */
function typical(weights) {
  const step = total(weights) / MOST_PICTURES;
  let reached = step / 2;
  return [...weights.keys()].filter((i) => Math.floor(reached / step) < Math.floor((reached += weights[i]) / step));
}

const spinColour = (spin) => (spin < 0 ? "#c5d5f7" : (SPIN_COLOURS[spin] ?? `hsl(${137.5 * spin} 60% 55%)`));

function spinGraph(spins, edges) {
  const angle = (site) => (2 * Math.PI * site) / spins.length;
  const place = (site) => [50 + 40 * Math.sin(angle(site)), 50 - 40 * Math.cos(angle(site))];
  const r = Math.min(6, 100 / spins.length);
  return svg(
    "svg",
    { class: "picture", viewBox: "0 0 100 100", role: "img", "aria-label": "Spins on a graph" },
    svg("path", { class: "edges", d: edges.map(([i, j]) => `M${place(i)}L${place(j)}`).join("") }),
    spins.map((spin, site) => svg("circle", { cx: place(site)[0], cy: place(site)[1], r, fill: spinColour(spin) })),
  );
}

function spinGrid(configuration) {
  let grid = configuration;
  while (Array.isArray(grid[0]?.[0])) grid = grid[0];
  // A chain or a large graph has no rows of its own, so it is wrapped like text.
  const width = Array.isArray(grid[0]) ? grid[0].length : Math.ceil(Math.sqrt(grid.length));
  const sites = grid.flat();
  const height = Math.ceil(sites.length / width);
  const canvas = html("canvas", { class: "picture", width, height, role: "img", "aria-label": "A spin configuration" });
  const pen = canvas.getContext("2d");
  sites.forEach((spin, i) => {
    pen.fillStyle = spin === null ? "transparent" : spinColour(spin);
    pen.fillRect(i % width, Math.floor(i / width), 1, 1);
  });
  return canvas;
}

function histogram(name, values, weights, worth) {
  const draws = values.map((value, i) => [value, weights[i]]).filter(([value, weight]) => value !== null && weight > 0);
  draws.sort(([a], [b]) => a - b);
  const mass = total(draws.map(([, weight]) => weight));
  let below = 0;
  // Without the outer thousandths, so that one far draw does not squeeze the rest into a bar.
  const central = draws.filter(([, weight]) => below <= 0.999 * mass && (below += weight) >= 0.001 * mass);
  const [least, most] = extent(central.map(([value]) => value));
  const wanted = Math.max(8, Math.min(32, Math.round(Math.sqrt(worth))));
  const whole = central.every(([value]) => Number.isInteger(value));
  const discrete = whole || least === most;
  const width = whole ? Math.ceil((most - least + 1) / wanted) : (most - least) / wanted || Math.abs(most) / 100;
  // Two empty bars on each side keep a single value from filling the plot.
  const start = discrete ? least - 2 * width - (whole ? 0.5 : width / 2) : least;
  const length = discrete ? Math.floor((most - least) / width) + 5 : wanted;
  const bars = Array.from({ length }, (_, i) => ({ from: start + i * width, to: start + (i + 1) * width, y: 0 }));
  for (const [value, weight] of central)
    bars[Math.min(length - 1, Math.floor((value - start) / width) || 0)].y += weight;
  return plot(html("div"), { title: name, height: 150, bars });
}
