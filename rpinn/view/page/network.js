// A network in the page: what `Model.__call__` and `Model.evaluate` compute, from network.py's data.
// A point has the coordinates, and then the values of the family's parameters.

function erfc(x) {
  if (x < 0) return 2 - erfc(-x);
  const bell = Math.exp(-x * x) / Math.sqrt(Math.PI);
  if (x < 2) {
    let sum = x;
    for (let n = 1, term = x; term > 1e-17 * sum; n++) sum += term *= (2 * x * x) / (2 * n + 1);
    return 1 - 2 * bell * sum;
  }
  let fraction = x;
  for (let n = 60; n > 0; n--) fraction = x + n / 2 / fraction;
  return bell / fraction;
}

const tanh = (z) => 1 - 2 / (Math.exp(2 * z) + 1);
const ACTIVATIONS = {
  tanh,
  sin: Math.sin,
  sigmoid: (z) => (1 + tanh(z / 2)) / 2,
  silu: (z) => (z * (1 + tanh(z / 2))) / 2,
  softplus: (z) => Math.max(z, 0) + Math.log1p(Math.exp(-Math.abs(z))),
};

function along(slope, origin, point) {
  let sum = 0;
  for (let i = 0; i < slope.length; i++) sum += slope[i] * (point[i] - origin[i]);
  return sum;
}

function level({ constant, origin, slope, curvature }, point) {
  let sum = constant + along(slope, origin, point);
  curvature.forEach((row, i) => (sum += (point[i] - origin[i]) * along(row, origin, point)));
  return sum;
}

const times = ([a, b], [c, d]) => [a * c - b * d, a * d + b * c];

// A corner's functions. The logarithm alone gives only its angle, unless they are direct.
function singular(corner, point) {
  const { origin, pole, bend } = corner;
  const [first, last] = corner.ends;
  const apart = (a, b) => Math.hypot(...a.map((x, axis) => x - b[axis]));
  const bent = first ? bend * (apart(first, point) + apart(last, point) - apart(first, last)) : 0;
  const [p, q] = [along(corner.along, origin, point) + bent, along(corner.across, origin, point)];
  const below = (1 + pole * p) ** 2 + (pole * q) ** 2;
  const z = [(p + pole * (p * p + q * q)) / below, q / below];
  const log = [Math.log(Math.sqrt(z[0] ** 2 + z[1] ** 2)), Math.atan2(z[1], z[0])];
  const found = [];
  for (const [a, b, conjugates, logarithms] of corner.powers) {
    const [size, angle] = times([a, b], log);
    let value = [Math.exp(size) * Math.cos(angle), Math.exp(size) * Math.sin(angle)];
    if (conjugates) value = times(value, [z[0], -z[1]]);
    if (logarithms) value = times(value, log);
    if (a || b || conjugates || corner.kind === "direct") found.push(value[0]);
    found.push(value[1]);
  }
  return p * p + q * q > 1e-28 ? found : found.fill(0);
}

// Each kind of network/features.py appends its inputs.
const FEATURES = {
  level: (feature, point, inputs) => inputs.push(level(feature, point)),
  range({ axis, low, high, logarithmic }, point, inputs) {
    const scale = logarithmic ? Math.log : Number;
    inputs.push((2 * (scale(point[axis]) - scale(low))) / (scale(high) - scale(low)) - 1);
  },
  product: ({ first, second }, _, inputs) => inputs.push(inputs[first] * inputs[second]),
  wave({ origin, wavenumbers }, point, inputs) {
    const phase = along(wavenumbers, origin, point);
    inputs.push(Math.cos(phase), Math.sin(phase));
  },
  corner: (corner, point, inputs) => inputs.push(...singular(corner, point)),
  direct() {},
  pole({ origin, axes, reach, directions }, point, inputs) {
    const ys = axes.map((axis) => along(axis, origin, point));
    const r = Math.max(Math.hypot(...ys), 1e-6);
    inputs.push(ys.length === 2 ? Math.log(r) / Math.log(reach) : 1 / r);
    for (const power of [ys.length, 1].slice(0, directions))
      inputs.push(...ys.map((y) => y / r ** power));
  },
  front(front, point, inputs) {
    const s = Math.sqrt(Math.max((point[front.origin.length] - front.start) / front.span, 1e-30));
    const xi = level(front, point) / s;
    let [before, integral] = [(2 * Math.exp(-xi * xi)) / Math.sqrt(Math.PI), erfc(xi)];
    let [gammaBefore, gamma] = [Math.sqrt(Math.PI), 1]; // of n/2 + 1, for n - 1 and n
    for (let n = 0; n <= front.order + 1; n++) {
      if (n >= front.order) inputs.push(gamma * (2 * s) ** n * integral);
      [before, integral] = [integral, (before - 2 * xi * integral) / (2 * n + 2)];
      [gammaBefore, gamma] = [gamma, (gammaBefore * (n + 1)) / 2];
    }
  },
};

// The smooth function of one material in one window of time: (point, unknown) -> value.
function network(piece) {
  const { sizes, activation, theta, centre, half_width, periods, features, offset, size } = piece;
  const weights = unpack(Float64Array, theta);
  const activate = ACTIVATIONS[activation];
  const layers = sizes.slice(1).map((width) => new Float64Array(width));
  const direct = features.filter((feature) => feature.kind === "direct");
  return (point, unknown) => {
    let h = [];
    periods.forEach((period, axis) => {
      const shifted = point[axis] - centre[axis];
      const phase = (2 * Math.PI * shifted) / period;
      if (period) h.push(Math.cos(phase), Math.sin(phase));
      else h.push(shifted / half_width[axis]);
    });
    for (const feature of features) FEATURES[feature.kind](feature, point, h);
    h = Float64Array.from(h);
    let start = 0;
    for (let number = 0; number < layers.length; number++) {
      const z = layers[number];
      const width = z.length;
      const bias = start + h.length * width;
      for (let j = 0; j < width; j++) {
        let sum = weights[bias + j];
        for (let i = 0, w = start + j; w < bias; i++, w += width) sum += h[i] * weights[w];
        z[j] = number + 1 < layers.length ? activate(sum) : sum;
      }
      [h, start] = [z, bias + width];
    }
    let [output, factor] = [h[unknown], size.length];
    for (const feature of direct) {
      for (const value of singular(feature, point))
        output += (feature.unknown === unknown) * value * h[factor++];
    }
    return offset[unknown] + size[unknown] * output;
  };
}

const STEP_SHARES = [0, 1e-6, 3e-5, 3e-4, 1e-3, 3e-3, 5e-3]; // of a side, by the derivative's order

// By central differences. A material's function extends smoothly a little beyond it.
function derivative(smooth, point, unknown, axes, steps) {
  if (!axes.length) return smooth(point, unknown);
  const [axis, ...others] = axes;
  const [ahead, behind] = [1, -1].map((sign) => {
    const moved = point.slice();
    moved[axis] += sign * steps[axis];
    return derivative(smooth, moved, unknown, others, steps);
  });
  return (ahead - behind) / (2 * steps[axis]);
}

// Multilinear, on an even grid of `shape` between `bounds`.
function tabulated({ shape, bounds, values }) {
  const table = unpack(Float64Array, values);
  const at = (args, axis, row) => {
    if (axis === shape.length) return table[row];
    const [low, high] = bounds[axis];
    const place = ((args[axis] - low) / (high - low)) * (shape[axis] - 1);
    const node = Math.max(0, Math.min(shape[axis] - 2, Math.floor(place)));
    const [a, b] = [0, 1].map((next) => at(args, axis + 1, row * shape[axis] + node + next));
    return a + (place - node) * (b - a);
  };
  return (...args) => at(args, 0, 0);
}

const OPERATIONS = {
  ...Object.fromEntries(Object.getOwnPropertyNames(Math).map((name) => [name, Math[name]])),
  "+": (...terms) => terms.reduce((a, b) => a + b),
  "*": (...factors) => factors.reduce((a, b) => a * b),
  "^": Math.pow,
  where: (test, a, b) => (test > 0 ? a : b),
  sech: (a) => 1 / Math.cosh(a),
  erf: (a) => 1 - erfc(a),
  erfc,
};

// A formula as mesh/trees.py stores it.
function treeValue(tree, column, operations = OPERATIONS) {
  if (!Array.isArray(tree)) return tree;
  const [name, ...operands] = tree;
  if (name === "x") return column(operands[0]);
  return operations[name]?.(...operands.map((operand) => treeValue(operand, column, operations)));
}

// With too many coordinates for a mesh, the shapes' own test tells.
function isInside({ shape }, point) {
  const sign = (level) => Number(treeValue(shape.levels[level], (axis) => point[axis]) > 0);
  return !shape || treeValue(shape.inside, sign) > 0;
}

// Each field's functions `value` and `errorAt` of (point, place); or null where the page does not
// compute it as Python did. A tree's leaf is a column of the point, or a jet [unknown, axes].
function networkFields(scene) {
  const windows = scene.windows.map(({ end, pieces }) => ({ end, pieces, made: [] }));
  const operations = { ...OPERATIONS, ...scene.tables.map(tabulated) };
  const features = windows.flatMap((w) => w.pieces.flatMap((piece) => piece.features));
  return scene.fields.map(({ trees, checks, tolerance, error }) => {
    if (!trees) return null;
    const value = (point, { material }) => {
      const { pieces, made } = windows.find((w) => point[scene.time] <= w.end) ?? windows.at(-1);
      const piece = pieces[material] ?? pieces[0];
      const smooth = (made[material] ??= network(piece));
      const jets = {};
      const leaf = (key) => {
        if (!Array.isArray(key)) return point[key];
        const [unknown, axes] = key;
        const steps = axes.length && piece.extent.map((side) => side * STEP_SHARES[axes.length]);
        return (jets[key] ??= derivative(smooth, point, unknown, axes, steps));
      };
      return treeValue(trees[material] ?? trees[0], leaf, operations);
    };
    const agrees = (check, i) =>
      checks[i] === null || Math.abs(value(check.point, check) - checks[i]) <= tolerance;
    const isSound = features.every(({ kind }) => kind in FEATURES) && scene.checks.every(agrees);
    return isSound ? { value, errorAt: () => error + tolerance } : null;
  });
}
