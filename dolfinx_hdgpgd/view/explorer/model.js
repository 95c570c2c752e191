// The model's arithmetic. contents.py writes the data that this reads.

const ARRAY_TYPES = { "<f4": Float32Array, "<f8": Float64Array, "<i4": Int32Array };

/** The data, with each packed array replaced by {shape, values}. */
async function unpack(item) {
  if (item === null || typeof item !== "object") return item;
  if (Array.isArray(item)) return Promise.all(item.map(unpack));
  if ("deflated" in item) {
    const text = atob(item.deflated);
    const bytes = new Uint8Array(text.length).map((_, i) => text.charCodeAt(i));
    const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"));
    const buffer = await new Response(stream).arrayBuffer();
    return { shape: item.shape, values: new ARRAY_TYPES[item.type](buffer) };
  }
  return Object.fromEntries(await unpack(Object.entries(item)));
}

/** Σ_i weights[i] matrix[first + i], where the rows of `matrix` lie along its last axis. */
function combine(weights, { shape, values }, first = 0) {
  const width = shape.at(-1);
  const sum = new Float64Array(width);
  for (let i = 0; i < weights.length; i++) {
    const weight = weights[i];
    const start = (first + i) * width;
    for (let j = 0; j < width; j++) sum[j] += weight * values[start + j];
  }
  return sum;
}

/** The components of a separated function, whose curves are piecewise Chebyshev series. */
function evaluate({ breaks, curves, weights }, point) {
  const products = new Float64Array(weights.shape[0]).fill(1);
  point.forEach((value, axis) => {
    const ends = breaks[axis];
    const element = Math.min(
      ends.findLastIndex((end) => end <= value),
      ends.length - 2,
    );
    const [left, right] = ends.slice(element, element + 2);
    const angle = Math.acos(clamp((value - left - (right - value)) / (right - left), -1, 1));
    const basis = Array.from({ length: curves[axis].shape[1] }, (_, n) => Math.cos(n * angle));
    combine(basis, curves[axis], element * basis.length).forEach((x, t) => (products[t] *= x));
  });
  return combine(products, weights);
}

/** The positions, velocity and pressure at the corners of the triangles, on one shape. */
function flowAt(model, point, tiles) {
  const factors = evaluate(model.factors, point);
  const coefficients = evaluate(model.coefficients, point);
  const field = ({ mix, modes }) => combine(combine(coefficients, mix), modes);
  const [velocity, pressure] = [field(model.velocity), field(model.pressure)];
  const [ratio] = model.viscosityRatio ? evaluate(model.viscosityRatio, point) : [1];
  const cell = {
    positions: combine(factors, model.positions),
    velocity,
    pressure: pressure.map((x) => ratio * x),
    velocityNoise: noiseOf(velocity, model.velocity),
    pressureNoise: noiseOf(pressure, model.pressure).map((x) => ratio * x),
    walls: model.walls.values,
    triangles: model.triangles.values,
    tags: model.tags.values,
  };
  const flow = tiled(cell, model, tiles, factors, point);
  return model.axisymmetric ? withMirrorImage(flow) : flow;
}

/** How much of a field with these values may be error, at each point. */
function noiseOf(values, { noise, leastRange, fadedRange, fadedNoise }) {
  const [low, high] = extent(values);
  const range = Math.max(high - low, leastRange);
  const floor = range < fadedRange ? fadedNoise : 0;
  return new Float64Array(noise.values).map((share) => share * range + floor);
}
