// Numbers and elements.

function clamp(value, low, high) {
  return Math.min(Math.max(value, low), high);
}

function extent(values) {
  let [low, high] = [Infinity, -Infinity];
  for (const value of values) {
    if (value < low) low = value;
    if (value > high) high = value;
  }
  return [low, high];
}

function format(value, digits) {
  const rounded = Number(value.toPrecision(digits));
  const size = Math.abs(rounded);
  return size && (size < 1e-3 || size >= 1e6) ? rounded.toExponential() : String(rounded);
}

/** The significant digits that labels need on a scale from `low` to `high`. */
function digitsToTellApart(low, high) {
  return clamp(3 + Math.floor(Math.log10(Math.max(-low, high) / (high - low))), 3, 15);
}

/** The label of a value on a scale from `low` to `high`, where what is all but zero is zero. */
function scaleLabel(value, low, high) {
  return Math.abs(value) < 1e-4 * (high - low) ? "0" : format(value, digitsToTellApart(low, high));
}

/** Text with its unit, if there is one, after it. */
function withUnit(text, unit) {
  return unit ? `${text} ${unit}` : text;
}

/** A name with its unit, if there is one, in brackets. */
function titled(name, unit) {
  return unit ? `${name} (${unit})` : name;
}

/** An axis from `low` to `high`: the `share` of it at which a value lies, and the inverse. */
function axisScale(low, high, isLog) {
  const distance = isLog ? (value) => Math.log(value / low) : (value) => value - low;
  const length = distance(high);
  const value = (share) => (isLog ? low * Math.exp(share * length) : low + share * length);
  return {
    share: (value) => distance(value) / length,
    value: (share) => (share < 1 ? clamp(value(share), low, high) : high),
  };
}

/** The powers of ten, or their negatives, between two numbers of one sign. */
function decades(low, high) {
  const [first, last] = extent([low, high].map((x) => Math.log10(Math.abs(x))));
  const length = Math.ceil(last) - Math.floor(first) - 1;
  return Array.from({ length }, (_, i) => Math.sign(low) * 10 ** (Math.floor(first) + 1 + i));
}

function byId(id) {
  return document.getElementById(id);
}

/** Strings among the children become text, never markup. */
function filled(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children);
  return node;
}

function element(tag, attributes, ...children) {
  return filled(document.createElement(tag), attributes, children);
}

function graphic(tag, attributes, ...children) {
  return filled(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
}
