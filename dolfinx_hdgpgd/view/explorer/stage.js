// The picture of the flow: its camera, its colour bar, and what the pointer does to it.

const OVERSAMPLING = 2; // raster pixels to a CSS pixel, which smooths the edges

class Stage {
  /** `redraw` asks for `draw` to be called again. */
  constructor(model, redraw) {
    Object.assign(this, { model, canvas: byId("field"), solid: model.dim === 3 });
    this.home = { zoom: 1, x: 0, y: 0, yaw: this.solid ? -0.35 : 0, pitch: this.solid ? 0.4 : 0 };
    this.camera = { ...this.home };

    const on = (type, act) => this.canvas.addEventListener(type, act, { passive: false });
    on("pointerdown", (event) => this.canvas.setPointerCapture(event.pointerId));
    on("pointermove", (event) => (event.buttons ? redraw(this.drag(event)) : this.read(event)));
    on("pointerleave", () => this.read(null));
    on("wheel", (event) => redraw(this.zoom(event)));
    on("dblclick", () => redraw(Object.assign(this.camera, this.home)));
    this.read(null);
  }

  /** Show the `window`, or if there is none, all within `bounds`. Each is a pair of corners. */
  frame(bounds, window) {
    const [lower, upper] = (window ?? bounds).map(([x, y, z = 0]) => [x, y, z]);
    if (this.model.axisymmetric && (!window || lower[1] <= 0)) {
      lower[1] = Math.min(lower[1], -upper[1]);
    }
    this.centre = lower.map((low, i) => (low + upper[i]) / 2);
    this.sides = lower.map((low, i) => upper[i] - low);
    const size = Math.max(...bounds[0].map((low, i) => bounds[1][i] - low));
    this.leastZoom = 0.5 * Math.min(1, window ? Math.max(...this.sides) / (2 * size) : 1);
    Object.assign(this.camera, { zoom: 1, x: 0, y: 0 });
  }

  drag({ movementX, movementY, shiftKey }) {
    if (this.solid && !shiftKey) {
      this.camera.yaw += movementX / 200;
      this.camera.pitch += movementY / 200;
    } else {
      this.camera.x += OVERSAMPLING * movementX;
      this.camera.y += OVERSAMPLING * movementY;
    }
  }

  /** Zoom about the pointer. */
  zoom(event) {
    event.preventDefault();
    const { camera, canvas } = this;
    const wanted = camera.zoom * Math.exp(-event.deltaY / 500);
    const factor = clamp(wanted, this.leastZoom, 200) / camera.zoom;
    camera.zoom *= factor;
    camera.x += (1 - factor) * (OVERSAMPLING * event.offsetX - canvas.width / 2 - camera.x);
    camera.y += (1 - factor) * (OVERSAMPLING * event.offsetY - canvas.height / 2 - camera.y);
  }

  /** Say what is under the pointer, or else what the pointer can do. */
  read(event) {
    const { raster, flow, model } = this;
    const place = event && [OVERSAMPLING * event.offsetX, OVERSAMPLING * event.offsetY];
    if (!place || !raster || raster.owner(...place) === NONE) {
      const drag = this.solid ? "Drag to turn, with Shift to move" : "Drag to move";
      byId("readout").textContent = `${drag}. Scroll to zoom. Double-click to reset.`;
      return;
    }
    const text = (field, count) =>
      raster
        .sample(field, count, ...place)
        .map((x) => format(x, 3))
        .join(", ");
    const tag = flow.tags[raster.owner(...place)];
    const boundary = this.solid ? `${model.boundaries[tag]} ` : "";
    byId("readout").textContent = [
      withUnit(`${boundary}at (${text(flow.positions, model.dim)})`, model.units.length),
      withUnit(`velocity (${text(flow.velocity, model.dim)})`, model.units.velocity),
      withUnit(`pressure ${text(flow.pressure, 1)}`, model.units.pressure),
    ].join("     ");
  }

  draw(flow, variable, withStreamlines) {
    const { canvas, model } = this;
    const [width, height] = [canvas.clientWidth, canvas.clientHeight].map(
      (x) => OVERSAMPLING * x || 1,
    );
    if (this.raster?.width !== width || this.raster.height !== height) {
      Object.assign(canvas, { width, height });
      this.raster = new Raster(width, height);
    }
    this.flow = flow;
    const speeds = lengths(flow.velocity, model.dim);
    const values = variable === "speed" ? speeds : flow.pressure;
    const noise = variable === "speed" ? flow.velocityNoise : flow.pressureNoise;
    const flat = flatScale(values, noise, variable, model.thresholds);
    const { low, high, use } = flat ?? colourScale(values, variable);
    const levels = values.map((value) => (256 * (value - low)) / (high - low));
    const style = { solid: this.solid, outlined: this.solid || !model.periods.length };
    this.raster.draw(flow, this.project(flow.positions), levels, model.colours[use], style);
    const context = canvas.getContext("2d", { willReadFrequently: true }); // so, not on the GPU
    context.putImageData(this.raster.image, 0, 0);
    if (withStreamlines && !this.solid) {
      const isAtRest = flatScale(speeds, flow.velocityNoise, "speed", model.thresholds);
      const lines = isAtRest ? [] : streamlines(this.raster, flow, model.thresholds);
      drawStreamlines(context, lines, this.raster);
    }
    if (flow.track) drawTrack(context, this.project(flow.track));
    drawColourBar(model.colours[use], low, high);
    byId("unit").textContent = model.units[variable === "speed" ? "velocity" : "pressure"];
    drawScaleBar(this.scale() / OVERSAMPLING, canvas.clientWidth / 6, model.units.length);
    const level = variable === "speed" ? "zero" : "constant";
    byId("caption").textContent = flat ? `The ${variable} is ${level} to within its error.` : "";
  }

  /** Pixels to a unit of length. At the home position, what `frame` chose just fits. */
  scale() {
    const { width, height } = this.canvas;
    const span = (axis) => axis.reduce((sum, x, i) => sum + Math.abs(x) * this.sides[i], 0);
    const [wide, tall] = viewAxes(this.home).map(span);
    return 0.97 * this.camera.zoom * Math.min(width / wide, height / tall);
  }

  /** Orthographic. */
  project(positions) {
    const {
      camera,
      centre,
      canvas: { width, height },
      model: { dim },
    } = this;
    const scale = this.scale();
    const screen = new Float64Array((3 * positions.length) / dim);
    const origin = [width / 2 + camera.x, height / 2 + camera.y, 0];
    viewAxes(camera).forEach((axis, k) => {
      for (let point = 0; 3 * point < screen.length; point++) {
        let along = 0;
        for (let i = 0; i < dim; i++) along += axis[i] * (positions[dim * point + i] - centre[i]);
        screen[3 * point + k] = origin[k] + scale * along;
      }
    });
    return screen;
  }
}

/** The directions in space that point right, down, and at the viewer. */
function viewAxes({ yaw, pitch }) {
  const [cy, sy, cp, sp] = [Math.cos(yaw), Math.sin(yaw), Math.cos(pitch), Math.sin(pitch)];
  return [
    [cy, 0, sy],
    [-sp * sy, -cp, sp * cy],
    [-cp * sy, sp, cp * cy],
  ];
}

function lengths(vectors, dim) {
  const squares = new Float64Array(vectors.length / dim);
  vectors.forEach((x, i) => (squares[Math.floor(i / dim)] += x * x));
  return squares.map(Math.sqrt);
}

/** Speeds start at zero. A pressure in which both signs matter is white at zero. */
function colourScale(values, variable) {
  const [low, high] = extent(values);
  if (variable === "speed") return { low: 0, high: high || 1, use: "speed" };
  const peak = Math.max(-low, high);
  if (Math.min(-low, high) > 0.2 * (high - low)) return { low: -peak, high: peak, use: "signed" };
  return { low, high: high > low ? high : low + 1, use: "level" };
}

/** A wide scale if the values are constant but for their noise, or else null. See noise.py. */
function flatScale(values, noise, variable, thresholds) {
  const { significant, unmistakable, rare, widening, flatMargin } = thresholds;
  const level = variable === "speed" ? 0 : median(values);
  let [outliers, largest] = [0, 0];
  for (let point = 0; point < values.length; point++) {
    const deviation = Math.abs(values[point] - level);
    if (deviation > unmistakable * noise[point]) return null;
    if (deviation > significant * noise[point]) outliers++;
    largest = Math.max(largest, deviation);
  }
  if (outliers >= rare * values.length) return null;
  const spread = Math.max(largest, median(noise));
  const margin = Math.max(widening * spread, flatMargin * Math.abs(level));
  if (variable === "speed") return { low: 0, high: margin, use: "speed" };
  const middle = Math.abs(level) < spread ? 0 : level;
  return { low: middle - margin, high: middle + margin, use: "signed" };
}

/** Of about a thousand of the values, which is quick enough for every frame. */
function median(values) {
  const stride = Math.ceil(values.length / 1000);
  const some = values.filter((_, i) => i % stride === 0).sort();
  return some[some.length >> 1];
}

/** A bar of a round length, of at most `most` pixels where a unit of length has `scale`. */
function drawScaleBar(scale, most, unit) {
  const power = 10 ** Math.floor(Math.log10(most / scale));
  const length = power * ([5, 2].find((each) => each * power * scale <= most) ?? 1);
  byId("scale").style.width = `${length * scale}px`;
  byId("scale").textContent = withUnit(format(length, 1), unit);
}

function drawColourBar(colours, low, high) {
  const bytes = Uint8ClampedArray.from(colours.toReversed().flatMap((rgb) => [...rgb, 255]));
  byId("bar").getContext("2d").putImageData(new ImageData(bytes, 1), 0, 0);
  const ticks = [0, 0.25, 0.5, 0.75, 1].map((share) => (1 - share) * low + share * high);
  byId("ticks").replaceChildren(...ticks.map((x) => element("span", {}, scaleLabel(x, low, high))));
}
