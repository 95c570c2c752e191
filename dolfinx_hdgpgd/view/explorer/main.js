// The controls, and the redrawing that they ask for.

/** A slider and a box for typing, which both set `point[axis]`. */
function parameterControl({ name, lower, upper }, point, axis, redraw) {
  const shared = { min: lower, max: upper, step: "any", "aria-label": name };
  const slider = element("input", { type: "range", ...shared, value: point[axis] });
  const box = element("input", { type: "number", required: "", ...shared });
  const digits = digitsToTellApart(lower, upper) + 1;
  const set = (value) => {
    point[axis] = clamp(value, lower, upper);
    redraw();
  };
  // What the box shows is the value in use, so that it can be typed into Python.
  const show = () => (box.value = point[axis]);
  slider.addEventListener("input", () => {
    set(Number(slider.valueAsNumber.toPrecision(digits)));
    show();
  });
  box.addEventListener("input", () => {
    if (!box.validity.valid) return;
    slider.value = box.value;
    set(box.valueAsNumber);
  });
  box.addEventListener("blur", show);
  show();
  return element("div", { class: "parameter" }, element("span", {}, name), box, slider);
}

/** Add a card with an output's value and curves. Returns the function that updates it. */
function addOutputCard(output, { parameters, thresholds }) {
  const charts = parameters.map((each, axis) => new Chart(output, each, axis, thresholds));
  const number = element("output", {});
  const heading = element("h2", {}, element("span", {}, output.name), number);
  const nodes = charts.map((chart) => chart.node);
  byId("cards").append(
    element("section", {}, heading, element("div", { class: "charts" }, ...nodes)),
  );
  return (point) => {
    const [value] = evaluate(output.function, point);
    number.textContent = format(value, 6);
    number.title = value;
    for (const chart of charts) chart.draw(point, value);
  };
}

const model = await unpack(JSON.parse(byId("data").textContent));
const point = model.parameters.map(({ lower, upper }) =>
  Number(((lower + upper) / 2).toPrecision(digitsToTellApart(lower, upper) + 1)),
);
const stage = new Stage(model, redraw);
const cards = model.outputs.map((output) => addOutputCard(output, model));

/** Draw once for the next frame, however many events come before it. */
function redraw() {
  if (document.body.ariaBusy === "true") return;
  document.body.ariaBusy = "true";
  requestAnimationFrame(() => {
    const { variable, streamlines } = byId("view").elements;
    stage.draw(flowAt(model, point), variable.value, streamlines.checked);
    for (const update of cards) update(point);
    document.body.ariaBusy = "false";
  });
}

byId("description").textContent = model.description;
byId("notes").append(...model.notes.map((note) => element("li", {}, note)));
byId("streamlines").hidden = model.dim === 3;
byId("parameters").append(
  ...model.parameters.map((each, axis) => parameterControl(each, point, axis, redraw)),
);
byId("view").addEventListener("input", redraw);
new ResizeObserver(redraw).observe(byId("stage"));
