// The live page's two charts: the DVHs, whose goals can be dragged, and a trade-off.

const MARGIN = { left: 46, right: 12, top: 12, bottom: 34 };
const MARK_PATHS = { down: "M-6,-10h12l-6,10z", up: "M-6,10h12l-6,-10z", left: "M10,-6v12l-10,-6z", right: "M-10,-6v12l10,-6z" };
const KEY_STEPS = { ArrowRight: 1, ArrowUp: 1, ArrowLeft: -1, ArrowDown: -1 };

function shape(tag, attributes = {}, ...children) {
  const element = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...children);
  return element;
}

function ticksOf([low, high], most) {
  const rough = (high - low) / most, decade = 10 ** Math.floor(Math.log10(rough));
  const step = [1, 2, 5, 10].map((each) => each * decade).find((each) => each >= rough);
  const first = Math.ceil(low / step);
  return Array.from({ length: Math.floor(high / step) - first + 1 }, (_, n) => (first + n) * step);
}

// Maps between values and pixels, with the grid and the titles that go with them.
function axesOf(svg, across, along, titles) {
  const { width, height } = svg.getBoundingClientRect();
  const right = width - MARGIN.right, foot = height - MARGIN.bottom;
  const line = (from, to) => (value) => to[0] + (value - from[0]) / (from[1] - from[0]) * (to[1] - to[0]);
  const x = line(across, [MARGIN.left, right]), y = line(along, [foot, MARGIN.top]);
  const text = (words, attributes) => shape("text", { "text-anchor": "middle", ...attributes }, words);
  const parts = [
    ...ticksOf(across, Math.max(width / 70, 2)).flatMap((at) => [
      shape("path", { class: "grid", d: `M${x(at)},${MARGIN.top}V${foot}` }), text(rounded(at), { x: x(at), y: foot + 14 }),
    ]),
    ...ticksOf(along, 6).flatMap((at) => [
      shape("path", { class: "grid", d: `M${MARGIN.left},${y(at)}H${right}` }),
      text(rounded(at), { x: MARGIN.left - 4, y: y(at) + 4, "text-anchor": "end" }),
    ]),
    text(titles[0], { x: (MARGIN.left + right) / 2, y: height - 4 }),
    text(titles[1], { transform: `translate(10,${(MARGIN.top + foot) / 2}) rotate(-90)` }),
  ];
  return { x, y, across: line([MARGIN.left, right], across), along: line([foot, MARGIN.top], along), parts };
}

class DvhChart {
  // `moved` is told a mark, and where it was dropped: at a dose, or at a share of the volume.
  constructor(svg, moved) {
    Object.assign(this, { svg, moved, back: shape("g"), front: shape("g"), marks: new Map(), topGy: 0 });
    svg.append(this.back, this.front);
    svg.addEventListener("pointermove", (event) => this.read(event));
    svg.addEventListener("pointerleave", () => { if (!this.held) byId("dvh-readout").textContent = ""; });
    new ResizeObserver(() => this.state && this.draw(this.state)).observe(svg);
  }

  draw(state) {
    this.state = state;
    const goals = state.lines.flatMap((line) => line.goals.map((goal, at) => ({ ...goal, line, at }))).filter((goal) => goal.mark);
    const highestGy = Math.max(1, ...[...state.curves, ...state.otherCurves].map(({ gy }) => gy.at(-1)), ...goals.map(({ mark }) => mark.gy));
    // The axis stands still unless it has to move, so that the curves can be seen to.
    if (!this.held && !(highestGy > 0.8 * this.topGy && highestGy < 0.98 * this.topGy)) this.topGy = 1.1 * highestGy;
    this.axes = axesOf(this.svg, [0, this.topGy], [0, 104], [`Dose (${this.unit = state.plan?.unit ?? this.unit ?? "Gy"})`, "Volume (%)"]);
    const asked = new Set(state.lines.flatMap((line) => line.goals.map((goal) => goal.roi))), { x, y } = this.axes;
    const curve = (kind) => ({ name, number, colour, gy, percent }) => shape("path", {
      id: `${kind}-structure-${number ?? name}`, class: `curve ${kind}`, stroke: colour,
      "stroke-width": asked.has(name) ? 1.8 : 0.7, "stroke-dasharray": kind === "other" ? "5 4" : "",
      d: `M${x(0)},${y(100)}${gy.map((each, n) => `L${x(each).toFixed(1)},${y(percent[n]).toFixed(1)}`).join("")}`,
    });
    this.back.replaceChildren(...this.axes.parts, ...state.otherCurves.map(curve("other")), ...state.curves.map(curve("plan")));
    const names = goals.map((goal) => this.drawMark(goal));
    for (const [name, element] of this.marks) {
      if (!names.includes(name)) this.marks.delete(name), element.remove();
    }
  }

  // A mark's element lasts, so that it keeps the focus and the pointer.
  drawMark(goal) {
    const name = `${goal.line.key}-${goal.at}`, { mark } = goal;
    if (!this.marks.has(name)) this.marks.set(name, this.front.appendChild(this.newMark()));
    const element = this.marks.get(name), number = this.state.curves.find((each) => each.name === goal.roi)?.number;
    const way = mark.mean ? (mark.upper ? "left" : "right") : (mark.upper ? "down" : "up");
    Object.assign(element, { goal, id: `mark-${name}-structure-${number}` });
    element.setAttribute("class", `mark${mark.vertical ? " vertical" : ""}`);
    element.setAttribute("aria-label", `${goal.line.structure}: ${goal.line.goal}`);
    element.setAttribute("aria-valuenow", mark.vertical ? mark.percent : mark.gy);
    const missed = goal.result && goal.result.state !== "met";
    element.lastChild.replaceWith(shape("path", { d: MARK_PATHS[way], stroke: goal.colour, "stroke-width": 1.5, fill: missed ? "#fff" : goal.colour }));
    if (this.held !== element) this.place(element, mark.vertical ? mark.percent : mark.gy);
    return name;
  }

  place(element, value) {
    const { mark } = element.goal;
    element.value = mark.vertical ? Math.min(Math.max(value, 0), 100) : Math.max(value, 0);
    const [gy, percent] = mark.vertical ? [mark.gy, element.value] : [element.value, mark.percent];
    element.setAttribute("transform", `translate(${this.axes.x(gy)},${this.axes.y(percent)})`);
    return `${element.goal.name}, at ${gy.toFixed(1)} ${this.unit} and ${percent.toFixed(1)}%.`;
  }

  newMark() {
    const element = shape("g", { tabindex: 0, role: "slider" }, shape("circle", { r: 12, fill: "transparent" }), shape("path"));
    const valueAt = (event) => this.pointedAt(event)[element.goal.mark.vertical ? 1 : 0];
    const moveTo = (value) => { byId("dvh-readout").textContent = this.place(element, value); };
    const drop = () => {
      if (this.held !== element) return; // it may lose the focus to a mark that has just been gripped
      const { mark } = element.goal;
      this.held = null;
      if (element.value !== (mark.vertical ? mark.percent : mark.gy)) this.moved(element.goal, element.value);
    };
    let grip = null;
    element.addEventListener("pointerdown", (event) => {
      element.setPointerCapture(event.pointerId);
      [this.held, grip] = [element, element.value - valueAt(event)];
    });
    element.addEventListener("pointermove", (event) => {
      event.stopPropagation();
      if (grip === null) byId("dvh-readout").textContent = `${element.getAttribute("aria-label")}.`;
      else moveTo(valueAt(event) + grip);
    });
    element.addEventListener("pointerup", () => { grip = null; drop(); });
    element.addEventListener("pointercancel", () => { [grip, this.held] = [null, null]; this.draw(this.state); });
    element.addEventListener("keydown", (event) => {
      if (!(event.key in KEY_STEPS)) return;
      event.preventDefault();
      this.held = element;
      moveTo(element.value + KEY_STEPS[event.key] * (element.goal.mark.vertical ? 1 : this.topGy >= 20 ? 0.5 : 0.1));
    });
    for (const type of ["keyup", "blur"]) element.addEventListener(type, () => { if (grip === null) drop(); });
    return element;
  }

  pointedAt(event) {
    const box = this.svg.getBoundingClientRect();
    return [this.axes.across(event.clientX - box.left), this.axes.along(event.clientY - box.top)];
  }

  read(event) {
    const [gy, percent] = this.pointedAt(event), reachGy = this.topGy / 200;
    const gap = (curve) => Math.max(percentAt(curve, gy + reachGy) - percent, percent - percentAt(curve, gy - reachGy));
    const [nearest] = this.state.curves.filter(({ number }) => switches[number]?.checked ?? true).sort((a, b) => gap(a) - gap(b));
    byId("dvh-readout").textContent = nearest && gy > 0 && gap(nearest) < 4
      ? `${nearest.name}: ${percentAt(nearest, gy).toFixed(1)}% at ${gy.toFixed(1)} ${this.unit}.` : "";
  }
}

function drawTradeoff(svg, { titles, atMost, points, chosen }) {
  const span = (values) => {
    const low = Math.min(...values), high = Math.max(...values), room = 0.1 * (high - low) || 0.02 * high || 1;
    return [low - room, high + room];
  };
  const proved = points.filter(({ bound }) => bound !== null);
  const across = span(points.flatMap(({ vary, limit }) => [vary, limit]));
  const along = span([...points.map(({ against }) => against), ...proved.map(({ bound }) => bound)]);
  const { x, y, parts } = axesOf(svg, across, along, titles);
  const [tight, beyond] = [x(across[atMost[0] ? 0 : 1]), y(along[atMost[1] ? 0 : 1])];
  svg.replaceChildren(
    ...proved.map(({ limit, bound }) => shape("path", { fill: "#c9ced4", d: `M${tight},${beyond}H${x(limit)}V${y(bound)}H${tight}z` })),
    ...parts,
    shape("path", { class: "curve", stroke: "#0072b2", d: `M${points.map(({ vary, against }) => `${x(vary)},${y(against)}`).join("L")}` }),
    ...points.map(({ vary, against }, n) => shape("circle", { cx: x(vary), cy: y(against), r: n === chosen ? 7 : 3.5, fill: "#0072b2" })),
  );
}
