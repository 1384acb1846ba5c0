// The two plots of the report and of the live page, as SVG: a sensor over time, and a map.
// Users' text only ever becomes a text node.

// drawing.css knows these colours, and replaces them in dark mode.
const INK = "#1b2128", FAINT = "#666666", GRID = "#e4e4e4";
const BLUE = "#0072B2", ORANGE = "#D55E00", RED = "#CC0000";
const LETTER = 0.62;  // A letter's width, as a share of the font's size.
const MOST_NAMED_SENSORS = 400;

function add(parent, tag, attributes, text) {
  const element = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  // A saved SVG file cannot hold control characters.
  if (text !== undefined) element.textContent = text.replace(/[\x00-\x1f]/g, " ");
  parent?.append(element);
  return element;
}

function newPlot(width, height, title) {
  const svg = add(null, "svg", {
    class: "plot", width, height, viewBox: `0 0 ${width} ${height}`, role: "img", "aria-label": title,
    "font-family": "DejaVu Sans, Helvetica, Arial, sans-serif", "font-size": 12, fill: INK,
  });
  add(svg, "rect", {width, height, fill: "white"});
  add(svg, "text", {x: 0, y: 14, class: "title"}, shortened(title, width / (12 * 0.55)));
  return svg;
}

const shortened = (text, most) => text.length <= most ? text : text.slice(0, most - 1) + "…";
const plain = number => Number(number.toPrecision(10))[Math.abs(number) < 1e7 ? "toString" : "toExponential"]().replaceAll("-", "−");
const point = (x, y) => `${x.toFixed(1)} ${y.toFixed(1)}`;
const cross = (x, y, r) => `M${point(x - r, y - r)}l${2 * r} ${2 * r}m0 ${-2 * r}l${-2 * r} ${2 * r}`;
const dots = (svg, d, stroke, size, name) =>
  add(svg, "path", {d, stroke, "stroke-width": size, "stroke-linecap": "round", class: name});

// The least and the greatest finite value, moved apart if they are the same.
function extent(...lists) {
  let low = Infinity, high = -Infinity;
  for (const list of lists) for (const value of list) {
    if (Number.isFinite(value)) { low = Math.min(low, value); high = Math.max(high, value); }
  }
  if (low > high) return [0, 1];
  const pad = low < high ? 0 : Math.abs(low) / 100 || 1;
  return [low - pad, high + pad];
}

function roundStep(least) {
  const power = 10 ** Math.floor(Math.log10(least));
  return power * [1, 2, 5, 10].find(digit => digit * power >= least * 0.999);
}

function roundTicks(low, high, most) {
  const step = roundStep((high - low) / most), first = Math.ceil(low / step);
  return Array.from({length: Math.floor(high / step) - first + 1}, (_, n) => (first + n) * step);
}

// Ticks for the user's own labels, as [index, text]. ISO dates get them where a year, month, day,
// hour, minute or second begins, and so no time zone comes into it.
function timeTicks(times, x, fewest) {
  let ticks = times.map((time, index) => [index, time]);
  if (times.every(time => /^\d{4}-\d\d/.test(time))) {
    for (const length of [4, 7, 10, 13, 16, 19]) {
      const begins = ticks.filter(([at, time]) => at && time.slice(0, length) !== times[at - 1].slice(0, length));
      if (begins.length < fewest) continue;
      ticks = begins.map(([at, time]) => [at, length > 10 ? `${time.slice(11, Math.max(length, 16))}\n${time.slice(0, 10)}` : time.slice(0, length)]);
      break;
    }
  }
  ticks = ticks.map(([at, text]) => [at, text.split("\n").map(line => shortened(line, 22))]);
  const room = 18 + 12 * LETTER * Math.max(...ticks.slice(-50).flatMap(([, lines]) => lines.map(line => line.length)));
  let free = -Infinity;
  return ticks.filter(([at]) => x(at) >= free && (free = x(at) + room, true));
}

// Entries are [words, a function that draws the symbol at (x, y)]. Gives the height below them.
function legend(svg, entries, top, width) {
  let x = 0, y = top;
  for (const [words, symbol] of entries) {
    const needed = 34 + 11 * 0.56 * words.length;
    if (x && x + needed - 10 > width) { x = 0; y += 17; }
    symbol(x + 9, y);
    add(svg, "text", {x: x + 23, y: y + 4, "font-size": 11}, words);
    x += needed;
  }
  return y + 12;
}

function grow(svg, height) {
  svg.setAttribute("height", height);
  svg.setAttribute("viewBox", `0 0 ${svg.getAttribute("width")} ${height}`);
  svg.firstChild.setAttribute("height", height);
}

// `series` has one entry for each step under times, numbers, truth, estimate, band, sampled and
// flagged. If it is `live`, the truth is known only where there is a reading. `now` is the step to
// mark, or null. Gives the plot, and a function from a place in it to the nearest step.
function drawSeries(series, now, width, title, unitLabel) {
  const {times, numbers, truth, estimate, band} = series, last = times.length - 1;
  const top = 26, bottom = series.live ? 170 : width < 500 ? 220 : 280, svg = newPlot(width, bottom, title);
  const [least, most] = series.bounds ?? [];  // No interval leaves them. Null is an open side.
  const lows = estimate.map((value, at) => Math.max(value - band[at], least ?? -Infinity));
  const highs = estimate.map((value, at) => Math.min(value + band[at], most ?? Infinity));
  // A faulty live reading stays at the edge, so that it does not flatten the rest.
  let [low, high] = extent(truth.filter((_, at) => !(series.live && series.flagged[at])), estimate, lows, highs);
  [low, high] = [low - 0.04 * (high - low), high + 0.04 * (high - low)];
  const levels = roundTicks(low, high, 6);
  const left = 26 + 12 * LETTER * Math.max(...levels.map(level => plain(level).length)), right = width - 8;
  const x = at => left + 4 + (right - left - 8) * (last ? (numbers[at] - numbers[0]) / (numbers[last] - numbers[0]) : 0.5);
  const y = value => bottom - (bottom - top) * Math.min(Math.max((value - low) / (high - low), 0), 1);

  for (const level of levels) {
    add(svg, "path", {d: `M${point(left, y(level))}H${right}`, stroke: GRID});
    add(svg, "text", {x: left - 6, y: y(level) + 4, "text-anchor": "end"}, plain(level));
  }
  add(svg, "text", {transform: `translate(11 ${(top + bottom) / 2}) rotate(-90)`, "text-anchor": "middle"}, shortened(unitLabel, 28));
  let below = 0;
  for (const [at, lines] of timeTicks(times, x, width < 500 ? 2 : 3)) {
    const half = 6 * LETTER * Math.max(...lines.map(line => line.length));
    if (x(at) + half > width && at) continue;
    add(svg, "path", {d: `M${point(x(at), bottom)}v4`, stroke: INK});
    lines.forEach((line, row) => add(svg, "text", {x: Math.max(x(at), half), y: bottom + 18 + 14 * row, "text-anchor": "middle", fill: row ? FAINT : INK}, line));
    below = Math.max(below, lines.length);
  }
  add(svg, "path", {d: `M${left} ${top}V${bottom}H${right}`, stroke: INK, fill: "none"});

  // A line breaks at a missing value, and where the windows leave steps out.
  const usual = numbers.reduce((least, number, at) => at ? Math.min(least, number - numbers[at - 1]) : least, Infinity);
  const stretches = values => values.reduce((found, value, at) => {
    if (!Number.isFinite(value)) return found;
    const joined = found.at(-1)?.at(-1) === at - 1 && (series.thinned || numbers[at] - numbers[at - 1] <= usual);
    joined ? found.at(-1).push(at) : found.push([at]);
    return found;
  }, []);
  const through = (steps, values) => steps.map(at => point(x(at), y(values[at]))).join("L");
  const marked = marks => [...times.keys()].filter(at => marks[at] && Number.isFinite(truth[at]));
  const dense = times.length > width / 3, entries = [];

  if (band.some(Number.isFinite)) {
    const shade = {fill: BLUE, stroke: BLUE, opacity: 0.2};
    const d = stretches(lows).map(steps => `M${through(steps, lows)}L${through([...steps].reverse(), highs)}Z`).join("");
    add(svg, "path", {d, ...shade, class: "band"});
    entries.push(["95% interval", (x, y) => add(svg, "rect", {x: x - 9, y: y - 5, width: 18, height: 10, ...shade})]);
  }
  for (const [name, values, stroke] of [["recovered", estimate, BLUE], ["true", truth, INK]].slice(0, series.live ? 1 : 2)) {
    const pen = {stroke, fill: "none", "stroke-width": (dense ? 0.7 : 1) * (name === "true" ? 1.2 : 2), "stroke-linejoin": "round", "stroke-linecap": "round"};
    add(svg, "path", {d: stretches(values).map(steps => `M${through(steps, values)}h0`).join(""), ...pen, class: name});
    const alone = stretches(values).filter(steps => steps.length === 1);
    dots(svg, alone.map(steps => `M${through(steps, values)}h0`).join(""), stroke, dense ? 2 : 5, "");
    entries.unshift([name, (x, y) => add(svg, "path", {d: `M${x - 9} ${y}h18`, ...pen, "stroke-width": 2})]);
  }
  if (marked(series.sampled).length) {
    const size = times.length > width ? 2 : dense || series.live ? 4 : 7;
    dots(svg, marked(series.sampled).map(at => `M${point(x(at), y(truth[at]))}h0`).join(""), ORANGE, size, "sampled");
    entries.push(["sampled", (x, y) => dots(svg, `M${x} ${y}h0`, ORANGE, 7, "")]);
  }
  if (marked(series.flagged).length) {
    const pen = {stroke: RED, "stroke-width": 1.8};
    add(svg, "path", {d: marked(series.flagged).map(at => cross(x(at), y(truth[at]), 5)).join(""), ...pen, class: "flagged"});
    entries.push(["flagged as faulty", (x, y) => add(svg, "path", {d: cross(x, y, 4), ...pen})]);
  }
  if (now !== null) add(svg, "path", {d: `M${point(x(now), top)}V${bottom}`, stroke: FAINT, "stroke-dasharray": "3 3", class: "cursor"});
  grow(svg, legend(svg, entries, bottom + 24 + 14 * below, width));
  return [svg, across => nearest(times.length, at => Math.abs(x(at) - across))];
}

function nearest(count, distance) {
  let best = 0;
  for (let at = 1; at < count; at++) if (distance(at) < distance(best)) best = at;
  return best;
}

// `layer` has values and sampled for each sensor, limits, shades, a label and a title. If it is
// `washed`, a picture of the field will lie beneath. Gives the plot, a function from a place in it to
// the nearest sensor, and its scales.
function drawMap(sites, layer, chosen, width) {
  const [xs, ys] = sites.places, count = xs.length, wide = extent(xs)[1], tall = extent(ys)[1];
  const scale = Math.min((width - 56) / wide, 0.72 * width / tall);
  const top = layer.title ? 42 : 24, bottom = top + Math.max(tall * scale, 40), svg = newPlot(width, bottom, layer.title);
  const x = place => (width - wide * scale) / 2 + place * scale, y = place => (top + bottom + tall * scale) / 2 - place * scale;
  const size = Math.max(1.5, Math.min(layer.washed ? 7 : 15, 0.75 * Math.sqrt((width - 56) * (bottom - top) / count) * (count > 2000 ? 1.6 : 0.8)));
  const [low, high] = layer.limits, {shades} = layer, outlined = size > (layer.washed ? 3 : 5);

  // One path for each shade keeps 50,000 sensors quick.
  const paths = shades.map(() => []), sampled = [], missing = [];
  layer.values.forEach((value, sensor) => {
    const [across, down] = [x(xs[sensor]), y(ys[sensor])], dot = `M${point(across, down)}h0`;
    if (Number.isNaN(value)) return missing.push(cross(across, down, Math.max(0.6, size / 4)));
    const share = Math.min(1, Math.max(0, (value - low) / (high - low)));
    paths[Math.round(share * (shades.length - 1))].push(dot);
    if (layer.sampled?.[sensor] && outlined) sampled.push(dot);
  });
  if (outlined) dots(svg, paths.flat().join(""), layer.washed ? "#333333" : "#999999", size + 1.2, "");
  dots(svg, sampled.join(""), INK, size + 6, "sampled");
  dots(svg, sampled.join(""), "white", size + 3, "");
  paths.forEach((path, shade) => path.length && dots(svg, path.join(""), shades[shade], size, "sensors"));
  add(svg, "path", {d: missing.join(""), stroke: FAINT, class: "missing"});
  const squares = sites.caches[0].map((place, cache) => `M${point(x(place) - 3, y(sites.caches[1][cache]) - 3)}h6v6h-6z`);
  add(svg, "path", {d: squares.join(""), fill: "white", stroke: INK});
  add(svg, "circle", {cx: x(xs[chosen]), cy: y(ys[chosen]), r: size / 2 + 6, fill: "none", stroke: BLUE, "stroke-width": 2, class: "chosen"});

  // The chosen sensor's name comes first; the others are written where they cover nothing.
  const named = count <= MOST_NAMED_SENSORS && !layer.washed ? [...xs.keys()] : [];
  const taken = named.map(sensor => [x(xs[sensor]), y(ys[sensor]), size / 2, size / 2]);
  sites.caches[0].forEach((place, cache) => taken.push([x(place), y(sites.caches[1][cache]), 3, 3]));
  for (const sensor of [chosen, ...named.filter(each => each !== chosen)]) {
    const first = sensor === chosen, font = first ? 12 : 8.5, name = shortened(sites.names[sensor], first ? 28 : 14);
    const half = (first ? 0.36 : LETTER / 2) * font * name.length;
    const box = [Math.min(Math.max(x(xs[sensor]), half), width - half), y(ys[sensor]) - size / 2 - (first ? 14 : 8), half + 1, font / 2];
    const clear = ([across, down, w, h]) => Math.abs(across - box[0]) >= w + box[2] || Math.abs(down - box[1]) >= h + box[3];
    if (!first && !taken.every(clear)) continue;
    taken.push(box);
    const look = first ? {"font-weight": "bold", stroke: "white", "stroke-width": 3, "paint-order": "stroke", "stroke-linejoin": "round"} : {fill: FAINT};
    add(svg, "text", {x: box[0], y: box[1] + 0.36 * font, "font-size": font, "text-anchor": "middle", ...look}, name);
  }

  const barTop = bottom + 24, barWidth = Math.min(280, 0.6 * width), piece = barWidth / shades.length;
  shades.forEach((fill, shade) => add(svg, "rect", {x: 14 + shade * piece, y: barTop, width: piece + 0.5, height: 9, fill}));
  const longest = Math.max(...roundTicks(low, high, 5).map(tick => plain(tick).length));
  for (const tick of roundTicks(low, high, Math.min(6, barWidth / (8 + 11 * LETTER * longest)))) {
    const across = 14 + barWidth * (tick - low) / (high - low);
    add(svg, "path", {d: `M${point(across, barTop + 9)}v3`, stroke: INK});
    add(svg, "text", {x: across, y: barTop + 24, "font-size": 11, "text-anchor": "middle"}, plain(tick));
  }
  add(svg, "text", {x: 14 + barWidth / 2, y: barTop + 40, "font-size": 11, "text-anchor": "middle"}, shortened(layer.label, 38));
  if (sites.placeSize) {
    const length = roundStep(width / 11 / scale * sites.placeSize), span = length / sites.placeSize * scale;
    add(svg, "path", {d: `M${width - 14} ${barTop + 4}v5h${-span}v-5`, stroke: INK, fill: "none"});
    add(svg, "text", {x: width - 14, y: barTop + 24, "font-size": 11, "text-anchor": "end"}, `${plain(length)} ${sites.placeUnit}`);
  }
  if (sampled.length) {
    add(svg, "circle", {cx: width - 72, cy: barTop + 36, r: 5, fill: "none", stroke: INK, "stroke-width": 1.5});
    add(svg, "text", {x: width - 14, y: barTop + 40, "font-size": 11, "text-anchor": "end"}, "sampled");
  }
  grow(svg, Math.ceil(barTop + 48));
  return [svg, (across, down) => nearest(count, sensor => (x(xs[sensor]) - across) ** 2 + (y(ys[sensor]) - down) ** 2), {x, y, size}];
}
