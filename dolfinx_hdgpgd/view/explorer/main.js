// The controls, and the redrawing that they ask for.

const MOST_TILES = 9; // along one pair. Every tile is drawn anew for each frame.

/** A box to tick, which sets whether a parameter or an output has a logarithmic axis. */
function logSwitch(quantity, changed) {
  const box = element("input", { type: "checkbox", "aria-label": `logarithmic ${quantity.name}` });
  box.checked = quantity.log;
  box.addEventListener("input", () => {
    quantity.log = box.checked;
    changed();
  });
  return element("label", { class: "log" }, box, " log");
}

/** A slider and a box for typing, which both set `point[axis]`. `update` makes them show it. */
function parameterControl(parameter, point, axis, redraw) {
  const { name, unit, lower, upper } = parameter;
  const shared = { step: "any", "aria-label": name };
  const slider = element("input", { type: "range", ...shared });
  const box = element("input", { type: "number", required: "", min: lower, max: upper, ...shared });
  const digits = digitsToTellApart(lower, upper) + 1;
  const scale = axisScale(lower, upper, true); // a logarithmic slider gives a share of this
  const slide = () => {
    [slider.min, slider.max] = parameter.log ? [0, 1] : [lower, upper];
    slider.value = parameter.log ? scale.share(point[axis]) : point[axis];
    slider.ariaValueText = withUnit(point[axis], unit);
    redraw();
  };
  // What the box shows is the value in use, so that it can be typed into Python.
  const show = () => (box.value = point[axis]);
  slider.addEventListener("input", () => {
    const value = parameter.log ? scale.value(slider.valueAsNumber) : slider.valueAsNumber;
    point[axis] = clamp(Number(value.toPrecision(digits)), lower, upper);
    update();
  });
  box.addEventListener("input", () => {
    if (!box.validity.valid) return;
    point[axis] = clamp(box.valueAsNumber, lower, upper);
    slide();
  });
  box.addEventListener("blur", show);
  const update = () => {
    slide();
    show();
  };
  update();
  const toggle = lower * upper > 0 ? logSwitch(parameter, slide) : "";
  const label = element("span", {}, titled(name, unit), toggle);
  const node = element("div", { class: "parameter" }, label, box, slider);
  return { node, update };
}

/** A box for the number of tiles along one periodic pair. */
function tileControl(pair) {
  const limits = { min: 1, max: Math.max(model.tiles[pair], MOST_TILES), required: "" };
  const label = { "aria-label": `tiles along pair ${pair + 1}` };
  const box = element("input", { type: "number", ...limits, ...label, value: model.tiles[pair] });
  box.addEventListener("input", () => {
    if (!box.validity.valid) return;
    model.tiles[pair] = box.valueAsNumber;
    reframe();
  });
  return box;
}

/** Add a card with an output's value and curves. Returns the function that updates it. */
function addOutputCard(output, { parameters, thresholds }) {
  const charts = parameters.map((each, axis) => new Chart(output, each, axis, thresholds));
  const number = element("output", {});
  const toggle = output.log === null ? "" : logSwitch(output, redraw);
  const heading = element("h2", {}, element("span", {}, output.name), toggle, number);
  const nodes = charts.map((chart) => chart.node);
  byId("cards").append(
    element("section", {}, heading, element("div", { class: "charts" }, ...nodes)),
  );
  return (point, rates, isRefused) => {
    const value = outputAt(output, point, rates);
    number.textContent = isRefused ? "no flow" : withUnit(format(value, 6), output.unit);
    number.title = isRefused ? "" : value;
    for (const chart of charts) {
      const { lower, upper } = chart.parameter;
      const swells = (at) => changesVolume(model, point.with(chart.axis, at), rates);
      const hasNoCurve = isRefused || [lower, (lower + upper) / 2, upper].some(swells);
      chart.node.classList.toggle("refused", hasNoCurve);
      chart.draw(point, rates, value);
    }
  };
}

const model = linked(await unpack(JSON.parse(byId("data").textContent)));
const point = model.parameters.map(({ lower, upper, log }) => {
  const middle = axisScale(lower, upper, log).value(0.5);
  return Number(middle.toPrecision(digitsToTellApart(lower, upper) + 1));
});
const rates = model.rates.map((each) => each.start);
let isOnStroke = false; // whose rates were checked before they were rounded
const controls = [
  ...model.parameters.map((each, axis) => parameterControl(each, point, axis, adjusted)),
  ...model.rates.map((each, axis) => parameterControl(each, rates, axis, adjusted)),
];
const player = model.stroke && new Player(model, follow);
const stage = new Stage(model, redraw);
const cards = model.outputs.map((output) => addOutputCard(output, model));

/** Draw once for the next frame, however many events come before it. */
function redraw() {
  if (document.body.ariaBusy === "true") return;
  document.body.ariaBusy = "true";
  requestAnimationFrame(() => {
    const { variable, streamlines } = byId("view").elements;
    const flow = flowAt(model, point, rates, model.tiles);
    stage.draw(player ? player.carried(flow) : flow, variable.value, streamlines.checked);
    const isRefused = !isOnStroke && changesVolume(model, point, rates);
    byId("refusal").hidden = !isRefused;
    for (const id of ["field", "legend", "readout"]) byId(id).classList.toggle("refused", isRefused);
    for (const update of cards) update(point, rates, isRefused);
    document.body.ariaBusy = "false";
  });
}

function adjusted() {
  isOnStroke = false;
  redraw();
}

/** Take the parameters, and then the rates, from a stroke. */
function follow(values) {
  const rounded = [...model.parameters, ...model.rates].map(({ lower, upper }, i) =>
    clamp(Number(values[i].toPrecision(digitsToTellApart(lower, upper) + 1)), lower, upper),
  );
  Object.assign(point, rounded.slice(0, point.length));
  Object.assign(rates, rounded.slice(point.length));
  for (const control of controls) control.update();
  isOnStroke = true;
}

function reframe() {
  const window = byId("view").elements.whole.checked ? null : model.window;
  stage.frame(tiledBounds(model, model.tiles), window && player ? player.widened(window) : window);
}

reframe();
byId("whole").hidden = !model.window;
byId("whole").addEventListener("input", reframe);
byId("tiles").hidden = !model.periods.length;
byId("tiles").append(...model.periods.map((_, pair) => tileControl(pair)));
byId("description").textContent = model.description;
byId("notes").append(...model.notes.map((note) => element("li", {}, note)));
byId("streamlines").hidden = model.dim === 3;
byId("parameters").append(...controls.map((each) => each.node));
if (player) {
  byId("cards").prepend(player.node);
  byId("parameters").addEventListener("input", () => player.pause());
  player.seek(0);
}
byId("view").addEventListener("input", redraw);
byId("view").addEventListener("submit", (event) => event.preventDefault());
new ResizeObserver(redraw).observe(byId("stage"));
