// What the report and the live page share, besides the viewer.
"use strict";
const byId = (id) => document.getElementById(id);
const switches = [...document.querySelectorAll("#switches input")];

// An element. Its children are elements or plain text, so a user's words are never read as HTML.
function make(tag, properties = {}, ...children) {
  const element = Object.assign(document.createElement(tag), properties);
  element.append(...children);
  return element;
}

// The share of a DVH's volume that gets a dose.
function percentAt({ gy, percent }, doseGy) {
  const above = gy.findIndex((knotGy) => knotGy >= doseGy);
  if (above <= 0) return above === 0 ? 100 : 0;
  const along = (doseGy - gy[above - 1]) / (gy[above] - gy[above - 1]);
  return percent[above - 1] + along * (percent[above] - percent[above - 1]);
}

function setUpSwitches() {
  const apply = () => {
    byId("switched-off").textContent = switches
      .map((box, n) => box.checked ? "" : `[id$="-structure-${n}"] { display: none; }`)
      .join("");
  };
  switches.forEach((box) => box.addEventListener("change", apply));
  for (const id of ["all", "none"]) {
    byId(id)?.addEventListener("click", () => {
      switches.forEach((box) => { box.checked = id === "all"; });
      apply();
    });
  }
}

setUpSwitches();
