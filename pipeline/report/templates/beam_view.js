(() => {
  const section = document.getElementById("delivery");
  const { targets, plans } = JSON.parse(document.getElementById("beam-data").textContent);
  const figures = section.querySelectorAll("figure");
  const choice = section.querySelector("select"), slider = section.querySelector("input");
  const apart = (a, b) => Math.abs(((a - b + 540) % 360) - 180);
  const nearest = (items, distance) =>
    items.reduce((best, item, at) => (distance(item) < distance(items[best]) ? at : best), 0);

  // Half the side of the view: the widest that the new plan opens, and a rim.
  let half = 0;
  for (const beam of plans[0]) {
    for (const row of [...beam.leaves, beam.jaws[0].slice(2)]) half = Math.max(half, ...row.map(Math.abs));
  }
  half += 150;

  function draw(figure, beam, at) {
    const canvas = figure.querySelector("canvas"), pen = canvas.getContext("2d");
    const scale = canvas.width / 2 / half, [x1, x2, y1, y2] = beam.jaws[at], axes = beam.axes[at];
    pen.setTransform(scale, 0, 0, -scale, canvas.width / 2, canvas.height / 2);
    pen.fillStyle = "#4a515a";
    pen.fillRect(-half, -half, 2 * half, 2 * half);
    pen.lineWidth = 1 / scale;
    pen.strokeStyle = "#8d959e";
    beam.sides.forEach(([from, to], pair) => {
      const low = Math.max(from, y1), height = Math.min(to, y2) - low;
      if (height <= 0) return;
      pen.fillStyle = "#b9c0c8";
      pen.fillRect(x1, low, x2 - x1, height);
      pen.strokeRect(x1, low, x2 - x1, height);
      const left = Math.max(beam.leaves[at][2 * pair], x1), right = Math.min(beam.leaves[at][2 * pair + 1], x2);
      pen.fillStyle = "#fff";
      if (right > left) pen.fillRect(left, low, right - left, height);
    });
    pen.fillStyle = "rgba(200, 30, 30, 0.35)";
    for (const point of targets) {
      const [x, y, depth] = [0, 3, 6].map((row) =>
        point.reduce((sum, value, axis) => sum + (value - beam.isocentre[axis]) * axes[row + axis], 0));
      const shrink = beam.source / (beam.source + depth), size = 4 / scale;
      pen.fillRect(x * shrink - size / 2, y * shrink - size / 2, size, size);
    }
    pen.fillStyle = "#000";
    pen.fillRect(-100, -1.5 / scale, 200, 3 / scale);
    pen.fillRect(-1.5 / scale, -100, 3 / scale, 200);
    figure.querySelector("span").textContent =
      `${beam.name}, control point ${at} of ${beam.mu.length - 1}: gantry ${beam.gantry[at]}°, couch ${beam.couch[at]}°, ` +
      `collimator ${beam.collimator[at]}°, ${beam.mu[at]} MU so far`;
  }

  function show() {
    const ours = plans[0][choice.selectedIndex];
    slider.max = ours.mu.length - 1;
    const at = Number(slider.value), share = ours.mu[at] / (ours.mu.at(-1) || 1);
    draw(figures[0], ours, at);
    if (!plans[1]) return;
    // The clinic's beam from the same side: at that angle of an arc, or that share of a field's MU.
    const theirs = plans[1][nearest(plans[1], (beam) =>
      apart(beam.gantry[0], ours.gantry[0]) + apart(beam.gantry.at(-1), ours.gantry.at(-1)) +
      1000 * (beam.arc !== ours.arc) + Math.hypot(...beam.axes[0].map((value, i) => value - ours.axes[0][i])))];
    draw(figures[1], theirs, theirs.arc
      ? nearest(theirs.gantry, (angle) => apart(angle, ours.gantry[at]))
      : nearest(theirs.mu, (mu) => Math.abs(mu / theirs.mu.at(-1) - share)));
  }

  for (const beam of plans[0]) choice.add(new Option(beam.name));
  slider.max = plans[0][0].mu.length - 1;
  slider.value = Math.floor(slider.max / 2);
  choice.addEventListener("input", show);
  slider.addEventListener("input", show);
  show();
})();
