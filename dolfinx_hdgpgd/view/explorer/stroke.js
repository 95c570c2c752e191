// Playing a stroke. swimming.py writes its table. A pose is the frame's origin and then its
// rotation matrix, row by row.

const SECONDS_A_CYCLE = 4;

/** The `vectors` turned by a pose, and if they are positions, moved too. */
function posed(vectors, pose, dim, arePositions) {
  return vectors.map((_, n) => {
    const i = n % dim;
    let sum = arePositions ? pose[i] : 0;
    for (let j = 0; j < dim; j++) sum += pose[dim * (1 + i) + j] * vectors[n - i + j];
    return sum;
  });
}

/** The pose after `second`, which starts where `first` ends. */
function composed(first, second, dim) {
  const axes = Array.from({ length: dim }, (_, i) => i);
  const entry = (i, k) =>
    axes.reduce((sum, j) => sum + first[dim * (1 + i) + j] * second[dim * (1 + j) + k], 0);
  const origin = posed(second.slice(0, dim), first, dim, true);
  return [...origin, ...axes.flatMap((i) => axes.map((k) => entry(i, k)))];
}

class Player {
  /** `changed` is given the parameters and then the rates, whenever the time changes. */
  constructor({ stroke, dim, units }, changed) {
    Object.assign(this, stroke, { dim, units, changed, period: stroke.times.at(-1) });
    this.poseStart = this.rows[0].length - dim * (1 + dim);
    this.starts = [this.rows[0].slice(this.poseStart)];
    while (this.starts.length < this.cycles) {
      this.starts.push(composed(this.starts.at(-1), this.rows.at(-1).slice(this.poseStart), dim));
    }
    const range = { type: "range", min: 0, max: this.cycles, step: "any", value: 0 };
    this.slider = element("input", { ...range, "aria-label": "cycles of the stroke" });
    this.button = element("button", { type: "button" }, "Play");
    this.travel = element("p", { id: "travel" });
    this.slider.addEventListener("input", () => {
      this.pause();
      this.seek(this.slider.valueAsNumber);
    });
    this.button.addEventListener("click", () => (this.frame ? this.pause() : this.play()));
    const controls = element("div", { class: "parameter" }, this.travel, this.button, this.slider);
    this.node = element("section", { id: "stroke" }, element("h2", {}, "Stroke"), controls);
  }

  play() {
    const [since, from] = [performance.now(), this.slider.valueAsNumber];
    const step = () => {
      this.seek((from + (performance.now() - since) / (1000 * SECONDS_A_CYCLE)) % this.cycles);
      this.frame = requestAnimationFrame(step);
    };
    this.button.textContent = "Pause";
    step();
  }

  pause() {
    cancelAnimationFrame(this.frame);
    this.frame = null;
    this.button.textContent = "Play";
  }

  /** Go to a time, which is counted in cycles. */
  seek(cycles) {
    const { times, rows, dim, poseStart } = this;
    const cycle = Math.min(Math.floor(cycles), this.cycles - 1);
    const time = (cycles - cycle) * this.period;
    const before = Math.min(
      times.findLastIndex((each) => each <= time),
      times.length - 2,
    );
    const share = (time - times[before]) / (times[before + 1] - times[before]);
    const row = rows[before].map((x, i) => x + share * (rows[before + 1][i] - x));
    this.pose = composed(this.starts[cycle], row.slice(poseStart), dim);
    this.slider.value = cycles;
    const origin = this.pose.slice(0, dim).map((x) => format(x, 3));
    const moved = withUnit(`moved by (${origin.join(", ")})`, this.units.length);
    this.travel.textContent = `time ${format(cycles * this.period, 3)}, ${moved}`;
    this.changed(row.slice(0, poseStart));
  }

  /** The flow where the swimmer now is, with the `track` of its origin at the start of each cycle. */
  carried(flow) {
    const { pose, dim } = this;
    const passed = this.starts.slice(0, 1 + Math.floor(this.slider.valueAsNumber));
    return {
      ...flow,
      positions: posed(flow.positions, pose, dim, true),
      velocity: posed(flow.velocity, pose, dim, false),
      track: [...passed, pose].flatMap((each) => each.slice(0, dim)),
    };
  }

  /** A box that holds the one with these `corners` at the start of every cycle, and at the end. */
  widened(corners) {
    const end = composed(this.starts.at(-1), this.rows.at(-1).slice(this.poseStart), this.dim);
    const reach = (i) => extent([...this.starts, end].map((pose) => pose[i]));
    return corners.map((corner, side) => corner.map((x, i) => x + reach(i)[side]));
  }
}

/** Dots at the points of `screen`, each of three numbers. The last is the present one. */
function drawTrack(context, screen) {
  for (let i = 0; i < screen.length; i += 3) {
    const isLast = i + 3 === screen.length;
    context.beginPath();
    context.arc(screen[i], screen[i + 1], isLast ? 9 : 4, 0, 2 * Math.PI);
    context.fillStyle = isLast ? "#e8710a" : "white";
    context.fill();
  }
}
