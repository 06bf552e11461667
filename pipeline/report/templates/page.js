// The report's read-out of a DVH under the pointer.

function setUpReadout() {
  const data = JSON.parse(byId("dvh-data").textContent), readout = byId("readout");
  const chart = document.querySelector("#dvh svg");
  chart.addEventListener("pointerleave", () => { readout.hidden = true; });
  chart.addEventListener("pointermove", (event) => {
    const box = byId("dvh-area").getBoundingClientRect();
    const x = (event.clientX - box.left) / box.width, y = (box.bottom - event.clientY) / box.height;
    const shown = data.structures.filter((_, n) => switches[n].checked);
    readout.hidden = !(shown.length && x >= 0 && x <= 1 && y >= -0.01 && y <= 1);
    if (readout.hidden) return;
    const decimals = data.topGy >= 10 ? 1 : 2;
    const doseGy = Number((x * data.topGy).toFixed(decimals));
    // A few pixels to either side count too, or a steep curve could not be picked.
    const reachGy = 3 / box.width * data.topGy, pointed = y * data.topPercent;
    const gap = (structure) => Math.min(...structure.curves.filter(Boolean).map((curve) => Math.max(
      percentAt(curve, doseGy + reachGy) - pointed, pointed - percentAt(curve, doseGy - reachGy),
    )));
    const nearest = shown.reduce((best, each) => gap(each) < gap(best) ? each : best);
    const lines = nearest.curves.map((curve, n) => {
      if (!curve) return "";
      const { label, unit } = data.plans[n], percent = percentAt(curve, doseGy);
      const volume = `${percent.toFixed(1)}% (${(percent / 100 * curve.cc).toFixed(1)} cc)`;
      return `\n${label}: ${volume} at ${doseGy.toFixed(decimals)} ${unit}`;
    });
    readout.textContent = nearest.name + lines.join("");
    readout.style.left = `${event.clientX + (x < 0.5 ? 14 : -14 - readout.offsetWidth)}px`;
    readout.style.top = `${event.clientY + 14}px`;
  });
}

setUpReadout();
