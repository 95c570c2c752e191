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

/** The model, in which each function that has no curves knows the reduced problem. */
function linked(model) {
  const functions = [model.coefficients, ...model.outputs.flatMap((each) => each.components)];
  for (const each of functions) if (!each.curves) each.problem = model.reduced;
  return model;
}

function dot(left, right) {
  let sum = 0;
  for (let i = 0; i < left.length; i++) sum += left[i] * right[i];
  return sum;
}

/** The consecutive parts of `values` that have these `sizes`. */
function split(values, sizes) {
  let end = 0;
  return sizes.map((size) => values.subarray(end, (end += size)));
}

/** The rows of a matrix that has `count` of them. */
function rowsOf(values, count) {
  return split(values, Array(count).fill(values.length / count));
}

/** Gives the x that minimises |b + Σ_i x[i] rows[i]|, by Cholesky's method on the normal matrix. */
function leastSquares(rows) {
  const lower = rows.map((_, i) => new Float64Array(i + 1));
  lower.forEach((row, i) => {
    for (let j = 0; j <= i; j++) {
      const rest = dot(rows[i], rows[j]) - dot(lower[j], row);
      row[j] = j < i ? rest / lower[j][j] : Math.sqrt(rest);
    }
  });
  return (b) => {
    const x = new Float64Array(rows.length);
    lower.forEach((row, i) => (x[i] = -(dot(rows[i], b) + dot(row, x)) / row[i]));
    for (let i = x.length - 1; i >= 0; i--) {
      x[i] /= lower[i][i];
      for (let j = 0; j < i; j++) x[j] -= lower[i][j] * x[i];
    }
    return x;
  };
}

/** The results of the reduced problem, as `OnlineROM` of parametric/online_rom.py defines them. */
function solveReduced({ coefficients, matrices, forms, entries, cases, given, sizes }, point) {
  const [terms, ...parts] = split(evaluate(coefficients, point), sizes);
  const [known, scales] = parts.slice(-2);
  const matrix = combine(terms, matrices);
  const solve = leastSquares(rowsOf(matrix, entries).slice(given));
  const table = { shape: [entries, matrix.length / entries], values: matrix };
  const vectors = rowsOf(known, cases).map((each) => [...each, ...solve(combine(each, table))]);
  const flow = Float64Array.from(vectors[0]);
  const values = forms.flatMap((form, i) => {
    const image = rowsOf(combine(parts[i], form), entries).map((row) => dot(row, flow));
    return vectors.map((each) => dot(Float64Array.from(each), Float64Array.from(image)));
  });
  const outputs = scales.length ? rowsOf(scales, scales.length / values.length) : [];
  return [...flow, ...outputs.map((row) => dot(row, Float64Array.from(values)))];
}

/** The results at `point`. The last few are kept, as the outputs and the fields share them. */
function reducedResults(problem, point) {
  const known = (problem.known ??= new Map());
  const key = String(point);
  if (!known.has(key)) {
    if (known.size > 1000) known.clear();
    known.set(key, solveReduced(problem, point));
  }
  return known.get(key);
}

/** The components of a function: a reduced problem's, or sums of piecewise Chebyshev series. */
function evaluate({ breaks, curves, weights, problem }, point) {
  if (problem) return combine(reducedResults(problem, point), weights);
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

/** An output, whose components are linear in (1, rates), or are a power's upper triangle. */
function outputAt({ components }, point, rates) {
  const linear = [1, ...rates];
  const pairs = linear.flatMap((x, i) => linear.slice(i).map((y, j) => (j ? 2 : 1) * x * y));
  const weights = components.length === linear.length ? linear : pairs;
  const term = (each, i) => (weights[i] ? weights[i] * evaluate(each, point)[0] : 0);
  return components.reduce((sum, each, i) => sum + term(each, i), 0);
}

/** Whether these rates would change the volume of enclosed fluid, which leaves no flow. */
function changesVolume({ enclosures }, point, rates) {
  if (!enclosures) return false;
  const [swelling, sizes] = [evaluate(enclosures.swelling, point), rates.map(Math.abs)];
  const change = (i) => Math.abs(dot(rates, swelling.subarray(i * rates.length)));
  return enclosures.allowed.some((row, i) => change(i) > dot(row, sizes));
}

/** The weights of the modes, while the parameters change at these rates. */
function coefficientsAt({ coefficients, rateCoefficients }, point, rates) {
  const still = evaluate(coefficients, point);
  if (!rates.length) return still;
  const byRate = { shape: [rates.length, still.length], values: evaluate(rateCoefficients, point) };
  return combine(rates, byRate).map((x, mode) => x + still[mode]);
}

/** The positions, velocity and pressure at the corners of the triangles, on one shape. */
function flowAt(model, point, rates, tiles) {
  const factors = evaluate(model.factors, point);
  const [ratio] = model.viscosityRatio ? evaluate(model.viscosityRatio, point) : [1];
  // The last modes may hold the pressure at rest, which the viscosity does not scale.
  const coefficients = coefficientsAt(model, point, rates).map((x, mode, all) =>
    mode < all.length - model.staticModes ? x : x / ratio,
  );
  const field = ({ mix, modes }) => combine(combine(coefficients, mix), modes);
  const [velocity, pressure] = [field(model.velocity), field(model.pressure)];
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
