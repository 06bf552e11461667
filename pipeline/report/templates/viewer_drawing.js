// Draws one plane into the panels of all rows that are shown.

const SHARPNESS = 2, WASH_OPACITY = 0.42, MAP_OPACITY = 0.8, LOWEST_WASH = 0.1, LINE_PIXELS = 3, GAMMA_STEP = 0.02;
const isDose = (row) => ["dose", "sum"].includes(row.kind);
const rgbOf = (hex) => [1, 3, 5].map((at) => parseInt(hex.slice(at, at + 2), 16));

// How a panel's pixels lie in the patient.
function frameOf(plane, view, width, height) {
  const mm = (pixel, count, axis, sign) => view.centre[axis] + sign * (pixel - count / 2) * view.mmPerPixel;
  const centres = (count, axis, sign, every) => Array.from(
    { length: Math.ceil(count / every) + (every > 1) }, (_, i) => mm(i * every + 0.5, count, axis, sign),
  );
  return {
    width,
    height,
    axes: (every) => [centres(width, plane.across, 1, every), centres(height, plane.along, plane.down, every)],
    toMm: (x, y) => [mm(x, width, plane.across, 1), mm(y, height, plane.along, plane.down)],
    x: (across) => width / 2 + (across - view.centre[plane.across]) / view.mmPerPixel,
    y: (along) => height / 2 + plane.down * (along - view.centre[plane.along]) / view.mmPerPixel,
  };
}

function rowValues(row, volumes, ...where) {
  const [values, others] = row.sources.map((name) => sample(volumes[name], ...where, ["gamma", "let"].includes(row.kind)));
  return others ? values.map((value, i) => value - others[i]) : values;
}

// The place of a value among the row's colours, or -1 to leave the anatomy clear.
function shadeOf({ kind, scale }, value) {
  const count = scale.colours.length;
  if (!(Math.abs(value) >= (["gamma", "let"].includes(kind) ? GAMMA_STEP / 2 : LOWEST_WASH * scale.high))) return -1;
  if (kind === "gamma") value -= 1.5 * GAMMA_STEP;
  const shade = Math.ceil((value - scale.low) / (scale.high - scale.low) * count) - 1;
  return Math.min(Math.max(shade, 0), count - 1);
}

function paint(frame, greys, row, values) {
  const image = new ImageData(frame.width, frame.height), { data } = image;
  const colours = row.scale.colours.map(rgbOf), opacity = isDose(row) ? WASH_OPACITY : MAP_OPACITY;
  for (let i = 0; i < greys.length; i++) {
    const shade = values ? shadeOf(row, values[i]) : -1;
    // Failing gamma is hatched, so that colour is not its only sign.
    const hatch = row.kind === "gamma" && shade >= colours.length / 2
      && (i % frame.width + Math.floor(i / frame.width)) % 5 === 0;
    for (let part = 0; part < 3; part++) {
      const ink = shade < 0 ? greys[i] : hatch ? 0 : colours[shade][part];
      data[4 * i + part] = greys[i] + opacity * (ink - greys[i]);
    }
    data[4 * i + 3] = 255;
  }
  const buffer = Object.assign(document.createElement("canvas"), { width: frame.width, height: frame.height });
  buffer.getContext("2d").putImageData(image, 0, 0);
  return buffer;
}

function pathOf(frame, segments) {
  const path = new Path2D();
  for (let i = 0; i < segments.length; i += 4) {
    path.moveTo(frame.x(segments[i]), frame.y(segments[i + 1]));
    path.lineTo(frame.x(segments[i + 2]), frame.y(segments[i + 3]));
  }
  return path;
}

// A dark edge keeps a line in sight on bone and on any wash.
function strokeAll(pen, lines, width, edge) {
  for (const dark of [true, false]) {
    for (const { path, colour } of lines) {
      Object.assign(pen, { strokeStyle: dark ? edge : colour, lineWidth: width + 1.2 * dark, lineCap: "round" });
      pen.stroke(path);
    }
  }
}

function write(pen, text, x, y, colour = "#fff", textAlign = "center") {
  Object.assign(pen, { fillStyle: colour, strokeStyle: "#000", lineWidth: 2.5, lineJoin: "round", textAlign });
  pen.strokeText(text, x, y);
  pen.fillText(text, x, y);
}

function drawIsodoses(pen, frame, levels, values, [columns, rows]) {
  const lines = levels.map((level) => ({ ...level, segments: isoline(values, columns, rows, level.dose_gy * 0.999999) }));
  strokeAll(pen, lines.map((line) => ({ ...line, path: pathOf(frame, line.segments) })), 0.8, "#0007");
  const labels = [];
  for (const { segments, dose_gy: doseGy, colour } of lines.filter((line) => line.segments.length > 160)) {
    for (let i = 0; i < segments.length; i += 28) {
      const x = frame.x(segments[i]), y = frame.y(segments[i + 1]);
      const inside = x > 24 && x < frame.width - 24 && y > 24 && y < frame.height - 24;
      if (!inside || labels.some(([u, v]) => Math.abs(x - u) < 28 && Math.abs(y - v) < 13)) continue;
      write(pen, `${Number(doseGy.toPrecision(3))}`, x, y, colour);
      labels.push([x, y]);
      break;
    }
  }
}

function drawMarks(pen, frame, plane, view) {
  const { width, height } = frame, x = frame.x(view.at[plane.across]), y = frame.y(view.at[plane.along]);
  const marks = new Path2D(`M${x - 16},${y}h11m10,0h11M${x},${y - 16}v11m0,10v11`);
  const barMm = [100, 50, 20, 10, 5, 2].find((mm) => mm / view.mmPerPixel <= width / 5) ?? 1;
  marks.moveTo(8, height - 7);
  marks.lineTo(8 + barMm / view.mmPerPixel, height - 7);
  strokeAll(pen, [{ path: marks, colour: "#fff" }], 1.2, "#000");
  write(pen, `${barMm} mm`, 8, height - 16, "#fff", "left");
  [[9, height / 2], [width - 9, height / 2], [width / 2, 9], [width / 2, height - 9]]
    .forEach((place, side) => write(pen, plane.sides[side], ...place));
}

function drawPlane(plane, frame, panels, { volumes, anatomy, doses, view }) {
  const atMm = view.at[plane.normal], pixels = frame.axes(1), coarse = frame.axes(LINE_PIXELS);
  const greys = new Uint8ClampedArray(frame.width * frame.height), floor = view.level - view.window / 2;
  if (volumes.ct) sample(volumes.ct, plane, atMm, ...pixels).forEach((hu, i) => { greys[i] = (hu - floor) / view.window * 255; });
  const outlines = anatomy.structures.flatMap(({ colour }, number) => (
    switches[number].checked ? [{ colour, path: pathOf(frame, outline(volumes.shapes, number, plane, atMm)) }] : []
  ));
  for (const { canvas, row } of panels) {
    Object.assign(canvas, { width: SHARPNESS * frame.width, height: SHARPNESS * frame.height });
    const pen = canvas.getContext("2d");
    Object.assign(pen, { font: "600 10px system-ui, sans-serif", textBaseline: "middle" });
    pen.scale(SHARPNESS, SHARPNESS);
    const washed = (view.wash || !isDose(row)) && rowValues(row, volumes, plane, atMm, ...pixels);
    pen.drawImage(paint(frame, greys, row, washed), 0, 0);
    strokeAll(pen, outlines, 1.8, "#000");
    if (isDose(row) && view.lines) {
      const levels = row.kind === "sum" ? doses.sumLevels : doses.levels;
      drawIsodoses(pen, frame, levels, rowValues(row, volumes, plane, atMm, ...coarse), coarse);
    }
    drawMarks(pen, frame, plane, view);
  }
}
