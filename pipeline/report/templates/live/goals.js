// The live page's list of goals. Each line keeps its elements, so that typing is never disturbed.

const MARKS = { met: "✓", acceptable: "△", missed: "✗", unknown: "?" };
const TEXT_FIELDS = ["structure", "goal", "priority", "acceptable"];

// A field takes the server's value, unless the user is in the middle of typing another.
function fill(input, value) {
  if (!(input === document.activeElement && input.value !== input.dataset.known)) input.value = value;
  input.dataset.known = value;
}

class GoalList {
  constructor(list, act) {
    Object.assign(this, { list, act, rows: new Map() });
  }

  draw({ lines, hasPriors, compareWith }) {
    const keys = lines.map((line) => line.key), focused = document.activeElement;
    for (const [key, row] of this.rows) {
      if (!keys.includes(key)) this.rows.delete(key), row.element.remove();
    }
    lines.forEach((line, n) => {
      if (!this.rows.has(line.key)) this.rows.set(line.key, this.newRow(line.key));
      const row = this.rows.get(line.key);
      this.update(row, line, hasPriors, compareWith);
      row.element.classList.toggle("first-of-level", n > 0 && line.priority !== lines[n - 1].priority);
      if (this.list.children[n] !== row.element) this.list.insertBefore(row.element, this.list.children[n] ?? null);
    });
    if (focused !== document.activeElement && this.list.contains(focused)) focused.focus();
  }

  update(row, line, hasPriors, compareWith) {
    for (const name of TEXT_FIELDS) {
      fill(row.inputs[name], `${line[name]}`);
      row.inputs[name].ariaInvalid = name in line.faults;
    }
    row.inputs.total.checked = line.total === true;
    row.inputs.structure.disabled = row.inputs.total.disabled = row.inputs.acceptable.disabled = line.isModel;
    row.inputs.priority.placeholder = line.points === "" ? "" : `${line.points} pt`;
    row.fault.textContent = Object.values(line.faults).join(" ");
    row.element.style.borderColor = line.goals[0]?.colour ?? "transparent";
    row.total.hidden = line.isModel || !(hasPriors || line.total);
    row.level.hidden = !(byId("levels").checked || line.acceptable !== "");
    row.more.hidden = row.total.hidden && row.level.hidden;
    row.achieved.replaceChildren(...line.goals.flatMap(({ result, other }) => [
      result && make("span", { className: `result ${result.state}`, title: `Margin ${result.margin}` }, `${MARKS[result.state]} ${result.achieved}`),
      other && make("small", { className: "other" }, `${compareWith}: ${MARKS[other.state]} ${other.achieved}`),
    ].filter(Boolean)));
  }

  newRow(key) {
    const fault = make("p", { className: "fault", id: `fault-${key}`, role: "alert" });
    const inputs = Object.fromEntries(TEXT_FIELDS.map((name) => [name, make("input", { name, ariaLabel: name, autocomplete: "off", spellcheck: false })]));
    for (const input of Object.values(inputs)) input.setAttribute("aria-describedby", fault.id);
    inputs.structure.setAttribute("list", "structure-names");
    inputs.total = make("input", { type: "checkbox", name: "total" });
    const button = (text, title, action, more) => make("button", { type: "button", title, ariaLabel: title, onclick: () => this.act(action, { key, ...more }) }, text);
    const moves = make("span", { className: "moves" },
      button("↑", "Make it more important", "move", { up: true }),
      button("↓", "Make it less important", "move", { up: false }),
      button("×", "Remove it", "remove"));
    const level = make("label", {}, "Acceptable ", inputs.acceptable), total = make("label", {}, inputs.total, " With the prior courses");
    const achieved = make("span", { className: "achieved" }), more = make("p", { className: "more" }, level, total);
    const element = make("div", { className: "line" }, inputs.structure, inputs.goal, inputs.priority, achieved, moves, more, fault);
    element.addEventListener("change", () => {
      for (const name of TEXT_FIELDS) inputs[name].dataset.known = inputs[name].value;
      this.act("line", { key, total: inputs.total.checked, ...Object.fromEntries(TEXT_FIELDS.map((name) => [name, inputs[name].value])) });
    });
    return { element, inputs, achieved, fault, level, total, more };
  }
}
