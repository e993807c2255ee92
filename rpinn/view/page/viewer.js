// The answer under its sliders: a picture, a cross-section, a solid, and the outputs.

const SLICE = 25; // milliseconds of work before the page may answer again
const MOST_PIXELS = 250000;
const LOCAL = "The ± includes the digits that this page loses. rpinn predict gives them all.";

// An output at any place of the sliders: cubic in time, and a Chebyshev series in the family.
function outputAt(scene, { instants, orders, series }, unit) {
  const first = scene.axes.length - orders[0].length;
  const angles = unit.slice(first).map((x) => Math.acos(2 * x - 1));
  const terms = orders.map((order) => order.reduce((p, n, i) => p * Math.cos(n * angles[i]), 1));
  const at = (row) =>
    terms.reduce((sum, term, k) => sum + term * series[row * terms.length + k], 0);
  if (instants === 1) return at(0);
  const place = unit[scene.time] * (instants - 1);
  const start = Math.min(Math.max(Math.floor(place) - 1, 0), instants - 4);
  const rows = [0, 1, 2, 3].map((k) => start + k);
  const weight = (row) => rows.reduce((p, r) => (r === row ? p : (p * (place - r)) / (row - r)), 1);
  return rows.reduce((sum, row) => sum + weight(row) * at(row), 0);
}

class Viewer {
  constructor(root, scene, palette) {
    Object.assign(this, { root, scene, palette, across: 0, up: scene.up, cut: -1, turn: 0 });
    const named = (entry) => {
      const unit = Object.hasOwn(scene.units, entry.name) ? scene.units[entry.name] : "";
      return { ...entry, unit, title: unit ? `${entry.name} (${unit})` : entry.name };
    };
    scene.axes = scene.axes.map(named);
    const functions = (scene.windows ? networkFields : sampledFields)(scene);
    this.all = scene.fields.map((field, i) => ({ ...named(field), ...functions[i] }));
    this.fields = this.all.filter((field) => field.value);
    this.lattice = scene.mesh && new Lattice(scene.mesh);
    this.outputs = scene.outputs.map((o) => ({
      ...named(o),
      series: unpack(Float64Array, o.series),
    }));
    this.point = scene.start.slice();
    this.pace = 0.01; // milliseconds a value, as last measured
    [this.field] = this.fields;
    if (this.field) this.build();
    const lacking = this.all.filter((field) => !field.value).map((field) => field.name);
    const absent = [...new Set([...lacking, ...scene.absent])];
    const textContent = `This page cannot show ${absent.join(", ")}. See solution.vtu.`;
    if (absent.length) element(root, "p", { className: "note absent", textContent });
  }

  unitOf(point) {
    return point.map((value, axis) => toUnit(this.scene.axes[axis], value));
  }

  // Where a point is in the mesh, and in which material; null outside the domain.
  placeOf(point) {
    if (this.lattice) return this.lattice.locate(this.unitOf(point));
    return isInside(this.scene, point) ? { material: 0 } : null;
  }

  build() {
    const { root, scene } = this;
    const [main, side] = ["main", "side"].map((className) => element(root, "div", { className }));
    const chart = (parent, className, ariaLabel) =>
      element(parent, "canvas", { className, role: "img", ariaLabel });
    const controls = element(side, "div");
    if (scene.solid) {
      const canvas = chart(
        main,
        "solid",
        "The solid. Drag it, or press the arrow keys, to turn it.",
      );
      this.solid = new Solid(canvas, scene, this.lattice, () => this.drawSolid());
    }
    if (this.up !== null) this.picture = chart(this.solid ? side : main, "picture", "The answer");
    this.section = chart(this.picture ? side : main, "section", "A cross-section of the answer");
    this.readout = element(main, "p", { className: "readout" });
    if (this.field.is_estimated) element(main, "p", { className: "note", textContent: LOCAL });
    this.sliders = scene.axes.map((scale, axis) =>
      slider(controls, scale, (value) => this.move({ [axis]: value })),
    );
    for (const output of this.outputs) {
      output.readout = element(controls, "p", { className: "readout output" });
      output.canvas = chart(element(root, "div"), "curve", output.name);
    }
    this.choices(element(controls, "div", { className: "choices" }));
    if (this.solid) this.solidChoices(main);
    for (const canvas of [this.picture, this.section].filter(Boolean)) this.listen(canvas);
    let width = 0;
    new ResizeObserver(() => {
      if (width !== (width = root.clientWidth)) requestAnimationFrame(() => this.update());
    }).observe(root);
    new IntersectionObserver((entries) => {
      this.isSeen = entries.at(-1).isIntersecting;
      this.refine(++this.turn);
    }).observe(root);
  }

  choices(parent) {
    const names = this.scene.axes.map((axis) => axis.name);
    const titles = this.fields.map(({ name, mode }) => (mode ? `${name} of ${mode}` : name));
    const show = (number) => {
      this.field = this.fields[number];
      this.update();
    };
    if (titles.length > 1) choice(parent, "Field", titles, 0, show);
    const turn = (one, other) => (axis) => {
      if (axis === this[other]) this[other] = this[one];
      this[one] = axis;
      this.update();
    };
    this.menus = {};
    if (this.picture) this.menus.up = choice(parent, "Up", names, this.up, turn("up", "across"));
    if (names.length > 1)
      this.menus.across = choice(parent, "Across", names, 0, turn("across", "up"));
    this.fit = tickBox(parent, "Fit the scales to this view", false, () => this.update());
  }

  // The cut lies where the slider of its coordinate stands, and the picture then shows its plane.
  solidChoices(main) {
    const parent = element(main, "div", { className: "choices" });
    const names = this.scene.axes.slice(0, 3).map(({ name }) => `at the slider of ${name}`);
    if (!this.field.moves) this.cut = 3 - this.across - this.up;
    choice(parent, "Cut", ["none", ...names], this.cut + 1, (number) => {
      this.cut = number - 1;
      if (number) [this.across, this.up] = [0, 1, 2].filter((axis) => axis !== this.cut);
      this.update();
    });
    if (this.field.moves) this.deformed = tickBox(parent, "Deformed", true, () => this.drawSolid());
    this.hint = element(parent, "small");
  }

  // The pointer shows the value under it. A press takes the sliders there.
  listen(canvas) {
    const under = (event) => {
      const { left, top, width, height } = canvas.box;
      const [x, y] = [(event.offsetX - left) / width, 1 - (event.offsetY - top) / height];
      if (Math.max(Math.abs(x - 0.5), Math.abs(y - 0.5)) > 0.52) return {};
      const at = (axis, unit) => ({ [axis]: rounded(this.scene.axes[axis], unit) });
      return { ...at(this.across, x), ...(canvas === this.picture && at(this.up, y)) };
    };
    canvas.onclick = (event) => canvas.box && this.move(under(event));
    canvas.onpointerleave = () => this.read(this.point);
    canvas.onpointermove = (event) => {
      if (!canvas.box) return;
      if (event.buttons && event.pointerType === "mouse") this.move(under(event));
      else this.read(Object.assign(this.point.slice(), under(event)));
    };
  }

  move(values) {
    Object.assign(this.point, values);
    this.update();
  }

  read(point) {
    const { field, scene } = this;
    const place = this.placeOf(point);
    const value = place && withError(field.value(point, place), field.errorAt(point, place), field);
    const textContent = place ? `${field.name} = ${value}` : "outside the domain";
    const material = scene.materials[place?.material];
    this.readout.replaceChildren();
    element(this.readout, "strong", { textContent });
    const coordinates = scene.axes.map(({ name }, axis) => `${name} = ${point[axis]}`);
    element(this.readout, "span", { textContent: `at ${coordinates.join(", ")}` }).before(" ");
    if (material) element(this.readout, "small", { textContent: ` (in ${material})` });
    if (scene.holds_until !== null && point[scene.time] > scene.holds_until)
      element(this.readout, "mark").append(
        `not to be trusted after t = ${written(scene.holds_until, 4)}`,
      );
  }

  // Fills a row of a raster, at these places of the unit interval along `across` through a point.
  fillRow(raster, row, through, places) {
    const point = through.slice();
    places.forEach((x, column) => {
      point[this.across] = fromUnit(this.scene.axes[this.across], x);
      const place = this.placeOf(point);
      if (!place) return;
      raster.values[row * raster.columns + column] = this.field.value(point, place);
      raster.parts[row * raster.columns + column] = place.material + 1;
    });
  }

  scaleOf(values, { title, span } = this.field) {
    return spanning(title, values, this.fit.checked ? [] : span);
  }

  update() {
    const { across, up, point, scene } = this;
    const unit = this.unitOf(point);
    this.sliders.forEach((show, axis) => show(point[axis]));
    for (const [name, menu] of Object.entries(this.menus)) menu.value = this[name];
    this.read(point);
    const count = Math.min(Math.max(scene.samples, 1200), 8000);
    const line = newRaster(count + 1, 1);
    this.fillRow(
      line,
      0,
      point,
      line.values.map((_, i) => i / count),
    );
    const curve = [this.scaleOf(line.values), line.values, unit[across], this.picture ? 170 : 280];
    this.section.box = drawCurve(this.section, scene.axes[across], ...curve);
    this.outputs.forEach((output) => this.drawOutput(output, unit));
    if (!this.picture) return;
    const fixed = point.filter((_, axis) => axis !== across && axis !== up);
    const key = JSON.stringify([
      this.all.indexOf(this.field),
      across,
      up,
      fixed,
      this.root.clientWidth,
    ]);
    if (key !== this.key) {
      [this.key, this.fine, this.shown] = [
        key,
        null,
        this.raster(Math.max(400, SLICE / this.pace)),
      ];
      this.fill(this.shown, Infinity);
    }
    this.drawPicture();
    this.refine(++this.turn);
    if (this.solid) this.drawSolid();
  }

  // Once for each frame, however many events there were.
  drawSolid() {
    cancelAnimationFrame(this.frame);
    this.frame = requestAnimationFrame(() => {
      const moves = this.deformed?.checked ? (this.field.moves ?? []).map((i) => this.all[i]) : [];
      const factor = moves.length
        ? `The displacement is drawn ${written(this.field.factor, 1)} times its size.`
        : "";
      this.hint.textContent = `Drag the solid to turn it. ${factor}`;
      this.solid.draw({ ...this, moves, scaleOf: (values) => this.scaleOf(values) });
    });
  }

  get aspect() {
    const [wide, tall] = [this.across, this.up]
      .map((a) => this.scene.axes[a])
      .map((s) => s.high - s.low);
    if (Math.max(this.across, this.up) >= this.scene.space) return 0.7;
    return Math.min(Math.max(tall / wide, 1 / 6), 3);
  }

  raster(pixels) {
    const columns = Math.ceil(Math.sqrt(Math.min(pixels, MOST_PIXELS) / this.aspect));
    return newRaster(columns, Math.ceil(columns * this.aspect));
  }

  fill(raster, milliseconds) {
    const { columns, rows } = raster;
    const [begun, first, point] = [performance.now(), raster.done, this.point.slice()];
    const places = Array.from({ length: columns }, (_, i) => (i + 0.5) / columns);
    while (raster.done < rows && performance.now() - begun < milliseconds) {
      point[this.up] = fromUnit(this.scene.axes[this.up], 1 - (raster.done + 0.5) / rows);
      this.fillRow(raster, raster.done++, point, places);
    }
    if (raster.done > first)
      this.pace = (performance.now() - begun + 1) / (columns * (raster.done - first));
  }

  // A coarse picture follows the sliders at once. The fine one is made while they rest.
  refine(turn) {
    if (!this.picture?.box || this.shown === this.fine) return;
    this.root.ariaBusy = "true";
    setTimeout(() => {
      if (turn !== this.turn || !this.isSeen) return;
      const { width, height } = this.picture.box;
      this.fine ??= this.raster(width * height * Math.max(window.devicePixelRatio, 1.5) ** 2);
      this.fill(this.fine, SLICE);
      if (this.fine.done < this.fine.rows) return this.refine(turn);
      this.shown = this.fine;
      this.drawPicture();
      this.root.ariaBusy = "false";
    });
  }

  drawPicture() {
    const { across, up, shown, palette } = this;
    const axes = [across, up].map((axis) => this.scene.axes[axis]);
    const box = framed(this.picture, ...axes, this.aspect, this.solid ? 220 : 400, 34);
    const scale = this.scaleOf(shown.values);
    const image = painted(shown, scale, palette, shown === this.fine);
    box.pen.drawImage(image, box.left, box.top, box.width, box.height);
    const [x, y] = [across, up].map((axis, i) => toUnit(axes[i], this.point[axis]));
    rule(box, [0, y], [1, y], MARK);
    rule(box, [x, y - 7 / box.height], [x, y + 7 / box.height], MARK);
    drawColourBar(box, box.top + box.height + 42, scale, palette);
    this.picture.box = box;
  }

  // Its curve runs along the axis `across` if it depends on that, or else along the first that it does.
  drawOutput(output, unit) {
    const axis = output.axes.includes(this.across) ? this.across : output.axes[0];
    const count = Math.max(200, 2 * output.instants);
    const at = (x) => outputAt(this.scene, output, Object.assign(unit.slice(), { [axis]: x }));
    const values = Array.from({ length: count + 1 }, (_, i) => at(i / count));
    drawCurve(
      output.canvas,
      this.scene.axes[axis],
      this.scaleOf(values, output),
      values,
      unit[axis],
      120,
    );
    const value = withError(at(unit[axis]), output.error, output);
    output.readout.replaceChildren();
    element(output.readout, "strong", { textContent: `${output.name} = ${value}` });
  }
}

for (const root of document.querySelectorAll(".viewer")) {
  const palette = unpack(Uint8Array, document.getElementById("palette").textContent);
  new Viewer(root, JSON.parse(root.querySelector("script").textContent), palette);
}
