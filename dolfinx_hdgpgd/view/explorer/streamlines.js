// Streamlines of a plane flow, traced on the screen.

const STEP = 4; // pixels. Half of it is less than a thin wall's width.
const GAP = 14; // a line ends when it comes about this near to another
const SHORTEST = 30; // steps

/** Lines of [x, y], each running with the flow, spread over where it is not noise. */
function streamlines(raster, { velocity, velocityNoise }, { significant, lineEnd }) {
  const columns = Math.ceil(raster.width / GAP) + 1;
  const taken = new Int32Array(columns * (Math.ceil(raster.height / GAP) + 1));
  const square = (x, y) => Math.round(y / GAP) * columns + Math.round(x / GAP);

  /** A step along the flow, or null where the speed is not `margin` times its noise. */
  function stride(x, y, length, margin = lineEnd) {
    const u = raster.sample(velocity, 2, x, y);
    if (!u) return null;
    const speed = Math.hypot(u[0], u[1]);
    const [noise] = raster.sample(velocityNoise, 1, x, y);
    return speed > margin * noise ? [(length * u[0]) / speed, (-length * u[1]) / speed] : null;
  }

  /** The midpoint rule, until the line leaves the fluid, turns back, closes or meets another. */
  function trace(start, length, id) {
    const line = [];
    let [x, y] = start;
    for (let steps = 0; steps < raster.width; steps++) {
      const half = stride(x, y, length / 2);
      const whole = half && stride(x + half[0], y + half[1], length);
      if (!whole || half[0] * whole[0] + half[1] * whole[1] < 0) break;
      x += whole[0];
      y += whole[1];
      if (raster.owner(x, y) === NONE || (taken[square(x, y)] || id) !== id) break;
      taken[square(x, y)] = id;
      line.push([x, y]);
      if (steps > 4 && Math.hypot(x - start[0], y - start[1]) < STEP) return [...line, start];
    }
    return line;
  }

  function isClear(x, y) {
    const around = (steps, test) => steps.every((i) => steps.every((j) => test(i, j)));
    const isFree = (i, j) => !taken[square(x, y) + i * columns + j];
    const isFluid = (i, j) => raster.owner(x + i * GAP, y + j * GAP) !== NONE;
    return around([-2, -1, 0, 1, 2], isFree) && around([-0.5, 0.5], isFluid);
  }

  // Seeds start from the middle of the screen, so that the lines there are the long ones.
  const outwards = (size) =>
    Array.from(
      { length: size / GAP },
      (_, i) => size / 2 + (i % 2 ? -1 : 1) * GAP * ((i >> 1) + 0.5),
    );
  const lines = [];
  for (const x of outwards(raster.width)) {
    for (const y of outwards(raster.height)) {
      if (raster.owner(x, y) === NONE || !isClear(x, y)) continue;
      if (!stride(x, y, STEP, significant)) continue;
      const start = [x, y],
        id = lines.length + 1;
      const ahead = trace(start, STEP, id);
      const behind = ahead.at(-1) === start ? [] : trace(start, -STEP, id).reverse();
      lines.push([...behind, start, ...ahead]);
    }
  }
  return lines.filter((line) => line.length >= SHORTEST);
}

/** Draw the lines with arrowheads, in a colour that stands out from the raster. */
function drawStreamlines(context, lines, raster) {
  const points = lines.flat();
  const brightness = points.reduce((sum, [x, y]) => sum + raster.brightness(x, y), 0);
  const strokeStyle = brightness > 0.58 * points.length ? "#1d273390" : "#ffffffc0";
  Object.assign(context, { strokeStyle, lineWidth: 1.6, lineJoin: "bevel" });
  context.beginPath();
  for (const line of lines) {
    context.moveTo(...line[0]);
    for (const point of line) context.lineTo(...point);
    const arrows = Math.ceil(line.length / 200);
    for (let arrow = 0; arrow < arrows; arrow++) {
      const index = Math.floor(((arrow + 0.5) * line.length) / arrows);
      const [x, y] = line[index],
        dx = x - line[index - 1][0],
        dy = y - line[index - 1][1];
      context.moveTo(x - 2.4 * dx - 1.2 * dy, y - 2.4 * dy + 1.2 * dx);
      context.lineTo(x, y);
      context.lineTo(x - 2.4 * dx + 1.2 * dy, y - 2.4 * dy - 1.2 * dx);
    }
  }
  context.stroke();
}
