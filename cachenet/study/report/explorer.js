// The explorer: unpacking what explorer.py packed, and joining the controls to the plots.

const MOST_OPTIONS = 500, ZOOMS = [2000, 500, 200, 50], FRAME_MS = 200;
const byId = id => document.getElementById(id);

// Gives the line of JSON that a block begins with, and the bytes after it.
async function inflate(base64) {
  const stream = new Blob([bytesOf(base64)]).stream().pipeThrough(new DecompressionStream("deflate"));
  const bytes = new Uint8Array(await new Response(stream).arrayBuffer()), end = bytes.indexOf(10);
  return [JSON.parse(new TextDecoder().decode(bytes.subarray(0, end))), bytes.subarray(end + 1)];
}

// A run's values are at sensor × steps + step. A missing one is NaN, and one too large is infinite.
async function unpackRun(base64, {bits, stdLevels, leastStd, z95}) {
  const [head, bytes] = await inflate(base64), cells = head.rmse.length * head.times.length;
  const whole = (table, cell) => {
    const at = (1 + 4 * table) * cells + cell;
    const folded = bytes[at] | bytes[at + cells] << 8 | bytes[at + 2 * cells] << 16 | bytes[at + 3 * cells] << 24;
    return (folded >>> 1) ^ -(folded & 1);
  };
  const [truth, estimate, band] = [0, 1, 2].map(() => new Float64Array(cells).fill(NaN));
  for (let cell = 0, quanta = 0, level = 0; cell < cells; cell++) {
    const marks = bytes[cell], own = (quanta += whole(0, cell)) + whole(1, cell);
    level += whole(2, cell);
    if (marks & bits.truth) truth[cell] = head.centre + quanta * head.quantum;
    if (marks & bits.estimate) estimate[cell] = marks & bits.clipped ? own * Infinity : head.centre + own * head.quantum;
    if (marks & bits.std) band[cell] = level <= leastStd * stdLevels ? 0 : z95 * head.quantum * 2 ** (level / stdLevels);
  }
  let number = 0;
  return {
    ...head, truth, estimate, band,
    numbers: head.numbers.map(difference => number += difference),
    sampled: bytes.subarray(0, cells).map(marks => marks & bits.sampled),
    flagged: bytes.subarray(0, cells).map(marks => marks & bits.flagged),
    error: estimate.map((value, cell) => value - truth[cell]),
    hasBand: band.some(Number.isFinite),
  };
}

async function explore() {
  const data = JSON.parse(byId("readings").textContent), [sites] = await inflate(data.sites);
  const inUnit = words => data.unit ? `${words} (${data.unit})` : words;
  const sensors = [...sites.names.keys()], slider = byId("time"), layers = byId("errors-layer");
  const drawn = {};  // What each map shows, since a large one is slow to draw again.
  let run, sensor, playing;

  const now = () => Number(slider.value);
  const atStep = values => sensors.map(each => values[each * run.times.length + now()]);
  const timeOf = step => run.times[step].replace(/^(\d{4}-\d\d-\d\d)T/, "$1 ").replace(/^[\d.]+$/, "time $&");

  function place(id, [svg, find], choose) {
    svg.addEventListener("click", event => {
      const box = svg.getBoundingClientRect(), scale = svg.viewBox.baseVal.width / box.width;
      choose(find((event.clientX - box.left) * scale, (event.clientY - box.top) * scale));
    });
    byId(id).replaceChildren(svg);
  }
  const widthOf = id => Math.max(280, byId(id).clientWidth);

  function showSeries() {
    // The view turns like a page, so that it stands still while the time moves within it.
    const steps = run.times.length, shown = Math.min(steps, Number(byId("zoom").value));
    const first = Math.min(now() - now() % shown, steps - shown), offset = sensor * steps + first;
    const series = {thinned: run.thinned, bounds: data.bounds};
    for (const name of ["times", "numbers"]) series[name] = run[name].slice(first, first + shown);
    for (const name of ["truth", "estimate", "band", "sampled", "flagged"]) series[name] = [...run[name].subarray(offset, offset + shown)];
    const lost = series.estimate.filter(value => Math.abs(value) === Infinity).length;
    const title = `${lost ? `${lost} off the scale: ` : ""}${byId("method").value} at sensor ${sites.names[sensor]}`;
    place("series", drawSeries(series, now() - first, widthOf("series"), title, inUnit(data.quantity)), step => {
      slider.value = first + step;
      show();
    });
  }

  function layerOf(name) {
    if (name === "rmse") {
      const values = run.rmse.map(value => value ?? NaN), title = `${timeOf(0)} to ${timeOf(run.times.length - 1)}`;
      const label = inUnit(run.knowsSamples ? "RMSE where not sampled" : "RMSE of all readings");
      return {values, title: run.thinned ? "All steps" : title, label, shades: data.shades.size, limits: [0, extent(values, [0])[1]]};
    }
    const values = atStep(run[name]), layer = {values, title: timeOf(now()), sampled: atStep(run.sampled)};
    if (name === "band") return {...layer, label: inUnit("Half-width of the 95% interval"), shades: data.shades.size, limits: [0, extent(values, [0])[1]]};
    if (name === "error") return {...layer, label: inUnit("Recovered − true"), shades: data.shades.signed, limits: extent(values, values.map(value => -value))};
    const label = inUnit(name === "truth" ? "True" : "Recovered");
    return {...layer, label, shades: data.shades.value, limits: extent(atStep(run.truth), atStep(run.estimate))};
  }

  function readout() {
    const cell = sensor * run.times.length + now();
    const amount = value => Number.isFinite(value) ? value.toFixed(run.decimals).replace("-", "−") : Number.isNaN(value) ? "missing" : "off the scale";
    const [least, most] = [data.bounds[0] ?? -Infinity, data.bounds[1] ?? Infinity];
    const [low, high] = [-1, 1].map(side => run.estimate[cell] + side * run.band[cell]);
    const whole = Number.isFinite(run.band[cell]) ? ` ± ${amount(run.band[cell])}` : "";
    const band = low < least || high > most ? ` (${amount(Math.max(low, least))} to ${amount(Math.min(high, most))})` : whole;
    const facts = [`true ${amount(run.truth[cell])}`, `recovered ${amount(run.estimate[cell])}${band}`];
    if (run.knowsSamples) facts.push(run.sampled[cell] ? "sampled" : "not sampled");
    if (run.flagged[cell]) facts.push("flagged as faulty");
    return `Sensor ${sites.names[sensor]} at ${timeOf(now())}: ${facts.join(", ")}.`;
  }

  function show() {
    showSeries();
    for (const id of ["field", "errors"]) {
      const name = byId(`${id}-layer`).value, state = [run, name, sensor, widthOf(id), name === "rmse" || now()];
      if (drawn[id]?.every((part, at) => part === state[at])) continue;
      drawn[id] = state;
      place(id, drawMap(sites, layerOf(name), sensor, widthOf(id)), chooseSensor);
    }
    byId("now").textContent = timeOf(now());
    slider.setAttribute("aria-valuetext", timeOf(now()));
    byId("readout").textContent = readout();
  }

  // A list of 50,000 names would be of no use, so it holds the first that match the search.
  function matches() {
    const wanted = byId("find").value.trim().toLowerCase(), names = sites.names;
    const found = sensors.filter(each => names[each].toLowerCase().includes(wanted));
    const exact = found.filter(each => names[each].toLowerCase() === wanted);
    return [...new Set([...exact, ...found.slice(0, MOST_OPTIONS)])];
  }

  function chooseSensor(chosen) {
    const listed = matches();
    if (!listed.includes(sensor = chosen)) listed.unshift(sensor);
    byId("sensor").replaceChildren(...listed.map(each => new Option(sites.names[each], each, false, each === sensor)));
    show();
  }

  // A sensor with no error to show opens at its first missing reading.
  function showLargestError(chosen) {
    const steps = run.times.length, first = chosen * steps;
    const interest = cell => Number.isNaN(run.truth[cell]) ? Number.MIN_VALUE : run.sampled[cell] ? 0 : Math.abs(run.error[cell]) || 0;
    slider.value = nearest(steps, step => -interest(first + step));
    chooseSensor(chosen);
  }

  async function chooseMethod() {
    const index = byId("method").selectedIndex, time = run?.times[now()], zoom = byId("zoom").value;
    byId("explorer").setAttribute("aria-busy", true);
    const unpacked = await unpackRun(data.runs[index], data);
    if (index !== byId("method").selectedIndex) return;
    run = unpacked;
    const steps = run.times.length, zooms = ZOOMS.filter(count => 1.2 * count < steps);
    slider.max = steps - 1;
    slider.value = Math.max(0, run.times.indexOf(time));
    byId("zoom").replaceChildren(new Option("all steps", Infinity), ...zooms.map(count => new Option(`${count.toLocaleString("en")} steps`, count)));
    const readable = widthOf("series") < 500 ? 50 : 200, wanted = Number(zoom || readable);
    byId("zoom").value = zooms.includes(wanted) ? wanted : Infinity;
    byId("zoom").parentElement.hidden = !zooms.length;
    const scored = run.rmse.some(value => value !== null);
    for (const option of layers.options) option.hidden = option.disabled = option.value === "band" ? !run.hasBand : !scored && run.hasBand;
    if (layers.selectedOptions[0].disabled) layers.value = [...layers.options].find(option => !option.disabled).value;
    byId("rounding").textContent = `Values are rounded to ${plain(run.quantum)}${data.unit && " " + data.unit}.`;
    sensor === undefined ? showLargestError(run.worst) : chooseSensor(sensor);
    byId("explorer").setAttribute("aria-busy", false);
  }

  function play(on) {
    clearTimeout(playing);
    byId("play").textContent = on ? "Pause" : "Play";
    playing = on && setTimeout(() => {
      slider.value = (now() + 1) % run.times.length;
      show();
      play(now() < run.times.length - 1);
    }, FRAME_MS);
  }

  await chooseMethod();
  byId("find").parentElement.hidden = sensors.length <= MOST_OPTIONS;
  byId("find").addEventListener("input", () => chooseSensor(matches()[0] ?? sensor));
  byId("method").addEventListener("change", chooseMethod);
  byId("sensor").addEventListener("change", event => chooseSensor(Number(event.target.value)));
  byId("play").addEventListener("click", () => play(!playing));
  for (const id of ["zoom", "field-layer", "errors-layer"]) byId(id).addEventListener("change", show);
  slider.addEventListener("input", show);
  addEventListener("resize", show);
  for (const link of document.querySelectorAll("[data-sensor]")) {
    link.addEventListener("click", () => showLargestError(Number(link.dataset.sensor)));
  }
}

if (byId("explorer")) {
  explore().catch(error => {
    byId("explorer").textContent = `This browser cannot draw the readings (${error.message}): try a newer one.`;
    throw error;
  });
}
