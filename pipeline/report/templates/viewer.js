// The viewer's controls. All panels share one point, and each plane goes through it.

const PLANES = [
  { name: "Axial", normal: 2, across: 0, along: 1, down: 1, sides: "RLAP" },
  { name: "Coronal", normal: 1, across: 0, along: 2, down: -1, sides: "RLSI" },
  { name: "Sagittal", normal: 0, across: 1, along: 2, down: -1, sides: "APSI" },
];
const LEAST_HEIGHT = 150, ZOOM_STEP = 1.4, WHEEL_ZOOM_STEP = 1.15, CLOSE_ZOOM = 2;
// A notch of a wheel scrolls about this far, and a touchpad sends it in many small parts.
const WHEEL_NOTCH = 50;
// The wheel is left to the page for this long after it scrolled, or an image would catch it in passing.
const SCROLLING_MS = 300;
const SLICE_KEYS = { ArrowUp: 1, ArrowDown: -1, PageUp: 1, PageDown: -1, End: Infinity, Home: -Infinity };
const signed = (value, decimals) => value.toFixed(decimals).replace(/^-(?=[0.]*$)/, "").replace("-", "−");
const rounded = (value) => `${Number(value.toPrecision(4))}`.replace("-", "−");

class Viewer {
  // `anatomy` is what stays: the CT and the structures. `show` takes the doses.
  constructor(anatomy, volumes) {
    Object.assign(this, { anatomy, volumes, section: byId("viewer"), zoom: 1, frames: [], rows: [], scrolledAt: -Infinity });
    this.sliders = [...this.section.querySelectorAll(".slice input")];
    this.listen();
  }

  async show(doses) {
    const asked = this.asked = doses, volumes = await unpackAll(doses.packed);
    if (asked !== this.asked) return;
    Object.assign(this.volumes, volumes);
    const same = this.doses && `${this.doses.box}${this.doses.focus}` === `${doses.box}${doses.focus}`;
    this.doses = doses;
    this.buildRows();
    if (!this.view || !(same || this.moved)) {
      this.view = { at: doses.focus.map((mm, axis) => this.sliceMm(axis, this.sliceOf(axis, mm))) };
      this.resetView();
    }
    this.goTo(this.view.at);
    this.draw();
  }

  // For a plan that is still being solved.
  async replace(name, packed) {
    const asked = this.asked, volume = await unpack(packed);
    if (asked !== this.asked || !this.view) return;
    this.volumes[name] = volume;
    this.goTo(this.view.at);
  }

  // A row that was there before stays shown or hidden.
  buildRows() {
    const { rows, levels, sumLevels = [], places, notes } = this.doses, focused = document.activeElement;
    const before = new Map(this.rows.map((row) => [`${row.sources}`, row]));
    this.rows = rows.map((row, n) => {
      const old = before.get(`${row.sources}`);
      const box = make("input", { type: "checkbox", id: `show-${n}`, checked: old?.box.checked ?? row.shown });
      const canvases = old?.canvases ?? PLANES.map((_, plane) => this.listenTo(make("canvas", { tabIndex: 0, role: "img" }), plane));
      canvases.forEach((canvas, plane) => { canvas.ariaLabel = `${PLANES[plane].name} plane of ${row.title}`; });
      const bar = make("span", { className: "bar" }, ...row.scale.colours.map((colour) => make("i", { style: `background: ${colour}` })));
      const scale = make("span", { className: "scale" }, rounded(row.scale.low), bar, `${rounded(row.scale.high)} ${row.unit}`);
      const title = make("p", { className: "title" }, make("b", {}, row.title + row.remark), scale);
      return { ...row, box, canvases, element: make("div", { className: "row" }, title, ...canvases) };
    });
    byId("rows").replaceChildren(...this.rows.map((row) => row.element));
    // Moving an image takes the keys from it, and a new plan can come at any time.
    if (byId("rows").contains(focused)) focused.focus({ preventScroll: true });
    byId("row-switches").replaceChildren(...this.rows.map((row) => make("label", {}, row.box, ` ${row.title}`)));
    byId("places").replaceChildren(...places.flatMap(({ what, xyz_mm: at, structure }) => {
      const link = make("a", { className: "go", href: "#viewer" }, what);
      Object.assign(link.dataset, { at: JSON.stringify(at), what, structure });
      return [link, " "];
    }));
    const entry = ({ colour, text }) => make("span", {}, make("i", { className: "swatch thin", style: `color: ${colour}` }), text);
    const ofSums = sumLevels.length ? [make("b", {}, "Prior and total"), ...sumLevels.map(entry)] : [];
    this.section.querySelector(".key").replaceChildren(...levels.map(entry), ...ofSums);
    byId("viewer-notes").textContent = [...this.anatomy.notes, ...notes].join(" ");
  }

  sliceOf(axis, mm) {
    const { origin, spacing, size } = this.anatomy.slices;
    return Math.min(Math.max(Math.round((mm - origin[axis]) / spacing[axis]), 0), size[axis] - 1);
  }

  sliceMm(axis, slice) {
    return this.anatomy.slices.origin[axis] + slice * this.anatomy.slices.spacing[axis];
  }

  goTo(at, what = "") {
    this.view.at = at;
    byId("where").textContent = what || "At the cross";
    byId("at-cross").textContent = this.readout(at);
    PLANES.forEach(({ name, normal }, n) => {
      this.sliders[n].max = this.anatomy.slices.size[normal] - 1;
      this.sliders[n].value = this.sliceOf(normal, at[normal]);
      this.sliders[n].previousElementSibling.textContent = `${name}, ${"xyz"[normal]} = ${signed(at[normal], 1)} mm`;
    });
    this.redraw();
  }

  toSlice(axis, slice) {
    const mm = this.sliceMm(axis, this.sliceOf(axis, this.sliceMm(axis, slice)));
    this.goTo(this.view.at.map((own, each) => each === axis ? mm : own));
  }

  stepSlice(n, steps) {
    const { normal } = PLANES[n];
    this.toSlice(normal, this.sliceOf(normal, this.view.at[normal]) + steps);
  }

  // The point `about` stays where it is on the screen.
  zoomBy(factor, about = this.view.at) {
    const zoom = Math.min(Math.max(this.zoom * factor, 0.2), 20), shrink = this.zoom / zoom;
    this.view.centre = this.view.centre.map((mm, axis) => about[axis] + (mm - about[axis]) * shrink);
    Object.assign(this, { zoom, moved: true });
    this.redraw();
  }

  resetView() {
    const { box } = this.doses;
    this.view.centre = box[0].map((mm, axis) => (mm + box[1][axis]) / 2);
    this.zoom = 1;
    this.redraw();
  }

  readout(at) {
    const where = [PLANES[0], at[2], [at[0]], [at[1]]];
    const first = (kind) => this.rows.find((row) => row.kind === kind);
    const listed = this.rows.filter((row) => ["dose", "sum"].includes(row.kind) || row.box.checked || row === first("gamma"));
    const parts = listed.map((row) => {
      const [value] = rowValues(row, this.volumes, ...where), { step } = this.volumes[row.sources[0]];
      const decimals = Math.max(Math.round(-Math.log10(step)), 0), title = row.title.replace(`, ${row.unit}`, "");
      if (Number.isNaN(value)) return `${title}: outside the grid`;
      if (row.kind === "gamma") return `${title}: ${gammaText(value, row.scale)}`;
      if (row.kind === "let" && !value) return `${title}: too little dose`;
      const plus = row.kind === "difference" && Number(value.toFixed(decimals)) > 0 ? "+" : "";
      return `${title}: ${plus}${signed(value, decimals)} ${row.unit}`;
    });
    const [hu] = this.volumes.ct ? sample(this.volumes.ct, ...where, true) : [NaN];
    const place = `(${at.map((mm) => signed(mm, 1)).join(", ")}) mm`;
    return [...parts, ...Number.isNaN(hu) ? [] : [`${signed(hu, 0)} HU`], place].join(" · ");
  }

  redraw() {
    this.waiting ??= requestAnimationFrame(() => this.draw());
  }

  // The rows that are shown share the height of the window, or of the box that the viewer is in.
  draw() {
    cancelAnimationFrame(this.waiting);
    this.waiting = undefined;
    if (!this.view) return;
    this.rows.forEach((row) => { row.element.hidden = !row.box.checked; });
    const shown = this.rows.filter((row) => row.box.checked), { box } = this.doses;
    if (!shown.length) return;
    const width = Math.max(Math.round(shown[0].canvases[0].clientWidth), 100);
    const [screen, key] = [".screen", ".key"].map((part) => this.section.querySelector(part).offsetHeight);
    const taken = screen + key - shown.reduce((sum, row) => sum + row.canvases[0].clientHeight, 0);
    const stacked = width > this.section.clientWidth / 2;
    const height = Math.floor(stacked ? 0.8 * width : Math.min(Math.max((innerHeight - taken - 4) / shown.length, LEAST_HEIGHT), width));
    const [x, y, z] = box[1].map((mm, axis) => mm - box[0][axis]);
    Object.assign(this.view, {
      mmPerPixel: Math.max(x / width, y / width, Math.min(y, z) / height, Math.max(y, z) / height / 1.5) / this.zoom,
      level: byId("level").valueAsNumber || 0,
      window: Math.max(byId("window").valueAsNumber || 0, 1),
      wash: byId("wash").checked,
      lines: byId("lines").checked,
    });
    PLANES.forEach((plane, n) => {
      this.frames[n] = frameOf(plane, this.view, width, height);
      drawPlane(plane, this.frames[n], shown.map((row) => ({ row, canvas: row.canvases[n] })), this);
    });
    this.section.dataset.ready = "";
  }

  pointedAt(event, n) {
    const { across, along } = PLANES[n], frame = this.frames[n], at = [...this.view.at];
    const scale = frame.width / event.target.clientWidth;
    [at[across], at[along]] = frame.toMm(event.offsetX * scale, event.offsetY * scale);
    return at;
  }

  listen() {
    this.sliders.forEach((slider, n) => slider.addEventListener("input", () => this.toSlice(PLANES[n].normal, slider.valueAsNumber)));
    for (const part of this.section.querySelectorAll(".tools, #switches")) {
      part.addEventListener("input", () => this.goTo(this.view.at));
      part.addEventListener("click", () => this.redraw());
    }
    byId("preset").addEventListener("change", ({ target }) => {
      [byId("level").value, byId("window").value] = target.value.split(" ");
      this.redraw();
    });
    byId("zoom-in").addEventListener("click", () => this.zoomBy(ZOOM_STEP));
    byId("zoom-out").addEventListener("click", () => this.zoomBy(1 / ZOOM_STEP));
    byId("reset-view").addEventListener("click", () => this.resetView());
    document.addEventListener("click", ({ target }) => {
      const link = target.closest("[data-at]");
      if (!link || !this.view) return;
      const number = this.anatomy.structures.findIndex(({ name }) => name === link.dataset.structure);
      if (switches[number]?.checked === false) switches[number].click();
      Object.assign(this, { zoom: Math.max(this.zoom, CLOSE_ZOOM), moved: true });
      this.view.centre = JSON.parse(link.dataset.at);
      this.goTo(JSON.parse(link.dataset.at), link.dataset.what);
    });
    addEventListener("wheel", (event) => { if (!event.defaultPrevented) this.scrolledAt = event.timeStamp; }, { passive: true });
    addEventListener("resize", () => { if (!matchMedia("print").matches) this.redraw(); });
  }

  listenTo(canvas, n) {
    const { across, along, down } = PLANES[n];
    let panning = false, turned = 0;
    canvas.addEventListener("pointerdown", (event) => {
      event.preventDefault();
      canvas.focus({ preventScroll: true });
      canvas.setPointerCapture(event.pointerId);
      this.moved = true;
      panning = event.button !== 0 || event.shiftKey;
      if (!panning) this.goTo(this.pointedAt(event, n));
    });
    canvas.addEventListener("pointermove", (event) => {
      if (event.buttons && panning) {
        this.view.centre[across] -= event.movementX * this.view.mmPerPixel;
        this.view.centre[along] -= down * event.movementY * this.view.mmPerPixel;
        return this.redraw();
      }
      byId("at-pointer").textContent = this.readout(this.pointedAt(event, n));
      if (event.buttons === 1) this.goTo(this.pointedAt(event, n));
    });
    canvas.addEventListener("pointerleave", () => { byId("at-pointer").textContent = ""; });
    canvas.addEventListener("contextmenu", (event) => event.preventDefault());
    canvas.addEventListener("wheel", (event) => {
      if (!event.ctrlKey && event.timeStamp - this.scrolledAt < SCROLLING_MS) return;
      event.preventDefault();
      const notches = Math.min(Math.max(event.deltaMode ? event.deltaY : event.deltaY / WHEEL_NOTCH, -1), 1);
      if (event.ctrlKey) return this.zoomBy(WHEEL_ZOOM_STEP ** -notches, this.pointedAt(event, n));
      turned = turned * notches < 0 ? notches : turned + notches;
      if (Math.abs(turned) < 0.999) return;
      this.stepSlice(n, -Math.sign(turned));
      turned = 0;
    }, { passive: false });
    canvas.addEventListener("keydown", (event) => {
      if (event.ctrlKey || event.metaKey || event.altKey) return;
      if (event.key in SLICE_KEYS) this.stepSlice(n, SLICE_KEYS[event.key]);
      else if ("+=-".includes(event.key)) this.zoomBy(event.key === "-" ? 1 / ZOOM_STEP : ZOOM_STEP);
      else if (event.key === "0") this.resetView();
      else return;
      event.preventDefault();
    });
    return canvas;
  }
}

// A gamma is stored one step too high, so that 0 can stand for a voxel that does not count.
function gammaText(stored, scale) {
  if (!stored) return "not counted";
  return stored - GAMMA_STEP > scale.high - GAMMA_STEP / 2 ? `${scale.high} or more` : (stored - GAMMA_STEP).toFixed(2);
}

async function setUpViewer() {
  const { anatomy, doses } = JSON.parse(byId("viewer-data").textContent);
  const viewer = new Viewer(anatomy, await unpackAll(anatomy.packed));
  byId("no-viewer").remove();
  if (doses) await viewer.show(doses);
  return viewer;
}
