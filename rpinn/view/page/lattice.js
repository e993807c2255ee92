// Lagrange interpolation on the curved cells of lattice.py, in the unit box of space or of time.

const SLACK = 0.004; // of a cell, so that a point on a curved wall counts as inside
const BEND = 0.6; // of a cell: how far a curved one may reach beyond its corners' flat simplex

// The inverse of a matrix of up to three rows, by the adjugate of one that is filled up to three.
function inverted(rows) {
  const at = (i, j) => rows[i % 3]?.[j % 3] ?? Number(i % 3 === j % 3);
  const minor = (i, j) => at(i + 1, j + 1) * at(i + 2, j + 2) - at(i + 1, j + 2) * at(i + 2, j + 1);
  const determinant = at(0, 0) * minor(0, 0) + at(0, 1) * minor(0, 1) + at(0, 2) * minor(0, 2);
  return rows.map((row, i) => row.map((_, j) => minor(j, i) / determinant));
}

class Lattice {
  constructor({ degree, orders, nodes, count, cells, materials }) {
    Object.assign(this, { degree, orders, count, d: orders[0].length - 1, maps: [], last: 0 });
    this.nodes = unpack(Float64Array, nodes);
    this.cells = unpack(count >> 16 ? Int32Array : Uint16Array, cells);
    this.materials = unpack(Int16Array, materials);
    this.corners = orders[0].map((_, i) => orders.findIndex((order) => order[i] === degree));
    // Each box of an even grid lists the cells that reach into it.
    this.side = Math.ceil(this.materials.length ** (1 / (this.d || 1)));
    this.boxes = Array.from({ length: this.side ** this.d }, () => []);
    this.materials.forEach((_, cell) => {
      let boxes = [0];
      for (let axis = 0; axis < this.d; axis++) {
        const places = Array.from(this.nodesOf(cell), (node) => this.nodes[node * this.d + axis]);
        const [low, high] = [Math.min(...places), Math.max(...places)];
        const [first, last] = [low - (high - low) / 20, high + (high - low) / 20].map(
          this.step,
          this,
        );
        const steps = Array.from({ length: last - first + 1 }, (_, k) => first + k);
        boxes = boxes.flatMap((box) => steps.map((step) => box * this.side + step));
      }
      for (const box of boxes) this.boxes[box].push(cell);
    });
  }

  step(x) {
    return Math.min(Math.max(Math.floor(x * this.side), 0), this.side - 1);
  }

  nodesOf(cell) {
    return this.cells.subarray(cell * this.orders.length, (cell + 1) * this.orders.length);
  }

  node(number) {
    return Array.from(this.nodes.subarray(number * this.d, (number + 1) * this.d));
  }

  // The place {nodes, weights, material} of a point, whose first coordinates count; null outside.
  locate(unit) {
    let best = this.within(this.last, unit);
    let box = 0;
    for (let axis = 0; axis < this.d; axis++) box = box * this.side + this.step(unit[axis]);
    for (const cell of this.boxes[box]) {
      if (best?.depth >= 0) break;
      const found = this.within(cell, unit);
      if (found && !(found.depth <= best?.depth)) best = found;
    }
    this.last = best?.cell ?? this.last;
    return best?.depth >= -SLACK ? best : null;
  }

  // Inverts the cell's map by Newton's method, with the slopes of its corners' flat simplex.
  within(cell, unit) {
    const { d, degree } = this;
    const nodes = this.nodesOf(cell);
    if (!this.maps[cell]) {
      const [origin, ...others] = this.corners.map((corner) => this.node(nodes[corner]));
      this.maps[cell] = [origin, inverted(origin.map((x, axis) => others.map((o) => o[axis] - x)))];
    }
    const [origin, inverse] = this.maps[cell];
    const shares = [1, ...origin.map(() => 0)];
    let [reached, weights] = [origin, null];
    for (let round = 0; round < 40; round++) {
      let change = 0;
      for (let i = 0; i < d; i++) {
        let step = 0;
        for (let j = 0; j < d; j++) step += inverse[i][j] * (unit[j] - reached[j]);
        [shares[0], shares[i + 1], change] = [
          shares[0] - step,
          shares[i + 1] + step,
          change + Math.abs(step),
        ];
      }
      const depth = Math.min(...shares);
      if (!(depth > -BEND)) return null;
      if (weights && change < 1e-10)
        return { cell, nodes, weights, depth, material: this.materials[cell] };
      // A node's polynomial is the product of C(degree * share, order) over the corners.
      weights = this.orders.map((order) => {
        let weight = 1;
        for (let i = 0; i <= d; i++)
          for (let k = 0; k < order[i]; k++) weight *= (degree * shares[i] - k) / (k + 1);
        return weight;
      });
      reached = origin.map((_, axis) => {
        let sum = 0;
        for (let k = 0; k < nodes.length; k++) sum += weights[k] * this.nodes[nodes[k] * d + axis];
        return sum;
      });
    }
    return null;
  }
}

// Each field's functions `value` and `errorAt` of a point and its place in the lattice of space.
function sampledFields({ instants, mesh, fields, axes, time }) {
  const [lattice, latest] = [new Lattice(instants), {}];
  const when = (point) => {
    const t = time === null ? 0 : toUnit(axes[time], point[time]);
    if (t !== latest.t) Object.assign(latest, { t }, lattice.locate([t]));
    return latest;
  };
  return fields.map((field) => {
    if (!field.values) return null;
    const [values, errors] = [unpack(Float32Array, field.values), unpack(Int8Array, field.errors)];
    const value = (point, { nodes, weights }) => {
      const step = when(point);
      let sum = 0;
      for (let j = 0; j < step.nodes.length; j++)
        for (let i = 0, row = step.nodes[j] * mesh.count; i < nodes.length; i++)
          sum += step.weights[j] * weights[i] * values[row + nodes[i]];
      return field.span[0] + field.height * sum;
    };
    const errorAt = (point, { nodes }) => {
      const rows = Array.from(when(point).nodes, (instant) => instant * mesh.count);
      const exponents = rows.flatMap((row) => Array.from(nodes, (node) => errors[row + node]));
      return field.height * 2 ** (Math.max(...exponents) / 2);
    };
    return { value, errorAt };
  });
}
