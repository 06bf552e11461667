// The viewer's controls. All panels share one point, and each plane goes through it.

const PLANES = [
  { name: "Axial", normal: 2, across: 0, along: 1, down: 1, sides: "RLAP" },
  { name: "Coronal", normal: 1, across: 0, along: 2, down: -1, sides: "RLSI" },
  { name: "Sagittal", normal: 0, across: 1, along: 2, down: -1, sides: "APSI" },
];
const LEAST_HEIGHT = 150, ZOOM_STEP = 1.4, CLOSE_ZOOM = 2;
const signed = (value, decimals) => value.toFixed(decimals).replace(/^-(?=[0.]*$)/, "").replace("-", "−");

class Viewer {
  constructor(settings, volumes) {
    const middle = settings.focus.map((_, axis) => (settings.box[0][axis] + settings.box[1][axis]) / 2);
    Object.assign(this, { settings, volumes, section: byId("viewer"), zoom: 1, frames: [] });
    this.view = { at: [...settings.focus], centre: middle };
    this.sliders = [...this.section.querySelectorAll(".slice input")];
    this.rows = [...this.section.querySelectorAll(".row")].map((element, n) => ({
      ...settings.rows[n], element, box: byId(`show-${n}`), canvases: [...element.querySelectorAll("canvas")],
    }));
    this.listen();
    this.goTo(settings.focus.map((mm, axis) => this.sliceMm(axis, this.sliceOf(axis, mm))));
    this.draw();
  }

  sliceOf(axis, mm) {
    const { origin, spacing, size } = this.settings.slices;
    return Math.min(Math.max(Math.round((mm - origin[axis]) / spacing[axis]), 0), size[axis] - 1);
  }

  sliceMm(axis, slice) {
    return this.settings.slices.origin[axis] + slice * this.settings.slices.spacing[axis];
  }

  goTo(at, what = "") {
    this.view.at = at;
    byId("where").textContent = what || "At the cross";
    byId("at-cross").textContent = this.readout(at);
    PLANES.forEach(({ name, normal }, n) => {
      this.sliders[n].max = this.settings.slices.size[normal] - 1;
      this.sliders[n].value = this.sliceOf(normal, at[normal]);
      this.sliders[n].previousElementSibling.textContent = `${name}, ${"xyz"[normal]} = ${signed(at[normal], 1)} mm`;
    });
    this.redraw();
  }

  toSlice(axis, slice) {
    const mm = this.sliceMm(axis, this.sliceOf(axis, this.sliceMm(axis, slice)));
    this.goTo(this.view.at.map((own, each) => each === axis ? mm : own));
  }

  readout(at) {
    const where = [PLANES[0], at[2], [at[0]], [at[1]]];
    const doses = this.rows.filter((row) => row.kind === "dose" || (row.kind === "difference" && row.box.checked));
    const parts = doses.map((row) => {
      const [gy] = rowValues(row, this.volumes, ...where), decimals = -Math.log10(this.volumes["dose-0"].step);
      const title = row.kind === "dose" ? row.title.replace(`, ${row.unit}`, "") : "difference";
      return `${title}: ${Number.isNaN(gy) ? "outside the grid" : `${signed(gy, Math.max(Math.round(decimals), 0))} ${row.unit}`}`;
    });
    const [hu] = this.volumes.ct ? sample(this.volumes.ct, ...where, true) : [NaN];
    const place = `(${at.map((mm) => signed(mm, 1)).join(", ")}) mm`;
    return [...parts, ...Number.isNaN(hu) ? [] : [`${signed(hu, 0)} HU`], place].join(" · ");
  }

  redraw() {
    this.waiting ??= requestAnimationFrame(() => this.draw());
  }

  // The rows that are shown share the height of the window.
  draw() {
    cancelAnimationFrame(this.waiting);
    this.waiting = undefined;
    this.rows.forEach((row) => { row.element.hidden = !row.box.checked; });
    const shown = this.rows.filter((row) => row.box.checked), { box } = this.settings;
    if (!shown.length) return;
    const width = Math.max(Math.round(shown[0].canvases[0].clientWidth), 100);
    const [screen, key] = [".screen", ".key"].map((part) => this.section.querySelector(part).offsetHeight);
    const taken = screen + key - shown.length * shown[0].canvases[0].clientHeight;
    const height = Math.floor(Math.min(Math.max((innerHeight - taken - 4) / shown.length, LEAST_HEIGHT), width));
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
    for (const { canvases } of this.rows) canvases.forEach((canvas, n) => this.listenTo(canvas, n));
    this.sliders.forEach((slider, n) => slider.addEventListener("input", () => this.toSlice(PLANES[n].normal, slider.valueAsNumber)));
    for (const input of this.section.querySelectorAll(".tools input, #switches")) {
      for (const type of ["input", "click"]) input.addEventListener(type, () => this.redraw());
    }
    byId("preset").addEventListener("change", ({ target }) => {
      [byId("level").value, byId("window").value] = target.value.split(" ");
      this.redraw();
    });
    for (const [id, factor] of [["zoom-in", ZOOM_STEP], ["zoom-out", 1 / ZOOM_STEP]]) {
      byId(id).addEventListener("click", () => {
        this.zoom = Math.min(Math.max(this.zoom * factor, 0.2), 20);
        this.view.centre = [...this.view.at];
        this.redraw();
      });
    }
    for (const link of document.querySelectorAll("[data-at]")) {
      link.addEventListener("click", () => {
        const number = this.settings.structures.findIndex(({ name }) => name === link.dataset.structure);
        if (switches[number]?.checked === false) switches[number].click();
        this.zoom = Math.max(this.zoom, CLOSE_ZOOM);
        this.view.centre = JSON.parse(link.dataset.at);
        this.goTo(JSON.parse(link.dataset.at), link.dataset.what);
      });
    }
    addEventListener("resize", () => { if (!matchMedia("print").matches) this.redraw(); });
  }

  listenTo(canvas, n) {
    const { normal } = PLANES[n];
    canvas.addEventListener("pointerdown", (event) => {
      event.preventDefault();
      this.sliders[n].focus({ preventScroll: true });
      this.goTo(this.pointedAt(event, n));
    });
    canvas.addEventListener("pointermove", (event) => {
      byId("at-pointer").textContent = this.readout(this.pointedAt(event, n));
      if (event.buttons === 1) this.goTo(this.pointedAt(event, n));
    });
    canvas.addEventListener("pointerleave", () => { byId("at-pointer").textContent = ""; });
    // Only after a click, or the images would trap someone scrolling down the page.
    canvas.addEventListener("wheel", (event) => {
      if (!this.sliders.includes(document.activeElement) || event.ctrlKey) return;
      event.preventDefault();
      this.toSlice(normal, this.sliceOf(normal, this.view.at[normal]) - Math.sign(event.deltaY));
    }, { passive: false });
  }
}

async function setUpViewer() {
  const settings = JSON.parse(byId("viewer-data").textContent);
  const volumes = await Promise.all(
    Object.entries(settings.packed).map(async ([name, about]) => [name, await unpack(name, about)]),
  );
  byId("no-viewer").remove();
  new Viewer(settings, Object.fromEntries(volumes));
}
