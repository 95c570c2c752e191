// An output against one parameter, with the others at their present values.

const CHART_POINTS = 61;
const SOLVED_POINTS = 9; // where each takes a solve of the reduced problem

class Chart {
  constructor(output, parameter, axis, thresholds) {
    Object.assign(this, { output, parameter, axis, thresholds });
    this.node = graphic("svg", { role: "img" });
    this.node.setAttribute("aria-label", `${output.name} against ${parameter.name}`);
  }

  /** The curve through `point`. It is kept for as long as only this chart's parameter moves. */
  curve(point, rates) {
    const { lower, upper, log } = this.parameter;
    const key = String([log, ...point.with(this.axis, 0), ...rates]);
    if (key !== this.key) {
      this.key = key;
      const length = this.output.components[0].problem ? SOLVED_POINTS : CHART_POINTS;
      this.values = Array.from({ length }, (_, i) => {
        const value = axisScale(lower, upper, log).value(i / (length - 1));
        return outputAt(this.output, point.with(this.axis, value), rates);
      });
    }
    return this.values;
  }

  draw(point, rates, value) {
    const { name, unit, lower, upper, log } = this.parameter;
    const values = this.curve(point, rates);
    let [low, high] = extent(values);
    // A curve that varies by no more than its error stays flat.
    const [error, floor] = this.output.noise;
    const noise = error * Math.max(-low, high, floor);
    if (high - low <= 2 * noise) {
      const { widening, flatMargin } = this.thresholds;
      const margin = Math.max(widening * noise, flatMargin * Math.abs(low)) || 1;
      [low, high] = [low - margin, high + margin];
    }
    const isLog = Boolean(this.output.log) && low * high > 0;
    const labels = [low, high].map((each) =>
      isLog ? format(each, digitsToTellApart(low, high)) : scaleLabel(each, low, high),
    );
    const [across, up] = [axisScale(lower, upper, log), axisScale(low, high, isLog)];

    const { width, height } = this.node.getBoundingClientRect();
    const left = 8 + 7 * Math.max(...labels.map((each) => each.length));
    const [right, top, bottom] = [Math.max(width - 6, left), 4, height - 18];
    const x = (share) => left + share * (right - left);
    const y = (level) => bottom - up.share(level) * (bottom - top);
    const text = (content, x, y, anchor) =>
      graphic("text", { x, y, "text-anchor": anchor }, content);
    const steps = values.length - 1;
    const points = values.map((level, i) => `${x(i / steps)},${y(level)}`).join(" ");
    const cx = x(across.share(point[this.axis]));
    const grid = [
      ...(log ? decades(lower, upper) : []).map((at) => `M${x(across.share(at))},${top}V${bottom}`),
      ...(isLog ? decades(low, high) : []).map((at) => `M${left},${y(at)}H${right}`),
    ].join("");
    this.node.replaceChildren(
      graphic("path", { class: "frame", d: `M${left},${top}H${right}V${bottom}H${left}Z${grid}` }),
      graphic("polyline", { class: "curve", points }),
      graphic("circle", { class: "marker", cx, cy: y(value), r: 5 }),
      text(labels[0], left - 7, bottom, "end"),
      text(labels[1], left - 7, top + 8, "end"),
      text(format(lower, 4), left, height - 3, "start"),
      text(titled(name, unit), x(0.5), height - 3, "middle"),
      text(format(upper, 4), right, height - 3, "end"),
    );
  }
}
