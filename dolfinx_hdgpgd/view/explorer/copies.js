// Copies of a flow: its image across the axis, and the tiles of a periodic cell.

/**
 * One flow made of several. Each of the `copies` has functions of (value, index) that change the
 * `positions`, `velocity` or `pressure`, and may say of each triangle whether it `hides` it.
 */
function joined(flow, copies) {
  const join = (values, change = () => null) => {
    const all = new values.constructor(copies.length * values.length);
    copies.forEach((copy, k) => {
      const image = change(copy, k);
      all.set(image ? values.map(image) : values, k * values.length);
    });
    return all;
  };
  const renumber = (k) => (corner) => corner + k * flow.pressure.length;
  // A triangle whose corners are one point is never drawn.
  const visible = ({ hides }, k) =>
    hides ? (corner, i) => (hides(Math.floor(i / 3)) ? 0 : renumber(k)(corner)) : renumber(k);
  return {
    positions: join(flow.positions, (copy) => copy.positions),
    velocity: join(flow.velocity, (copy) => copy.velocity),
    pressure: join(flow.pressure, (copy) => copy.pressure),
    velocityNoise: join(flow.velocityNoise),
    pressureNoise: join(flow.pressureNoise),
    walls: join(flow.walls, (_, k) => renumber(k)),
    triangles: join(flow.triangles, visible),
    tags: join(flow.tags),
  };
}

/** A meridian half-plane, together with the one across the axis. */
function withMirrorImage(flow) {
  const reflect = (x, i) => (i % 2 ? -x : x);
  return joined(flow, [{}, { positions: reflect, velocity: reflect }]);
}

/** The fewest and the most periods by which `count` tiles are moved. The cell is in the middle. */
function tileRange(count) {
  const first = -Math.floor((count - 1) / 2);
  return [first, first + count - 1];
}

/** `counts` copies of the cell along each periodic pair. The pressure falls from one to the next. */
function tiled(flow, { periods, seams, dim }, counts, factors, point) {
  let copies = [{ shift: Array(dim).fill(0), level: 0, inner: [] }];
  periods.forEach(({ table, drop }, pair) => {
    const [translation, [fall]] = [combine(factors, table), evaluate(drop, point)];
    const [first, last] = tileRange(counts[pair]);
    const steps = Array.from({ length: counts[pair] }, (_, i) => first + i);
    copies = copies.flatMap(({ shift, level, inner }) =>
      steps.map((step) => ({
        shift: shift.map((x, i) => x + step * translation[i]),
        level: level - step * fall,
        inner: inner.concat(step > first ? -(pair + 1) : [], step < last ? pair + 1 : []),
      })),
    );
  });
  const changes = copies.map(({ shift, level, inner }) => ({
    positions: (x, i) => x + shift[i % dim],
    pressure: (x) => x + level,
    hides: dim === 3 && ((triangle) => inner.includes(seams.values[triangle])),
  }));
  return copies.length > 1 ? joined(flow, changes) : flow;
}

/** The lower and upper corners of a box that holds the tiles of every shape. */
function tiledBounds({ bounds, periods }, counts) {
  const [lower, upper] = bounds.map((corner) => [...corner]);
  periods.forEach((period, pair) => {
    lower.forEach((_, i) => {
      const shifts = tileRange(counts[pair]).flatMap((n) => period.bounds.map((x) => n * x[i]));
      lower[i] += Math.min(...shifts);
      upper[i] += Math.max(...shifts);
    });
  });
  return [lower, upper];
}
