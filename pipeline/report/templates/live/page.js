// The live page. The server holds all the state: this sends it actions, and draws what it answers.

const TOKEN = new URLSearchParams(location.search).get("token");
const TRADEOFF_POINTS = 5, RETRY_MS = 1000;
const address = (path, more = {}) => `${path}?${new URLSearchParams({ token: TOKEN, ...more })}`;
const page = { state: { version: -1 }, refusal: "", drawn: new Map(), sending: Promise.resolve(), unanswered: 0 };

async function ask(path, more, options) {
  const response = await fetch(address(path, more), options), answer = await response.json();
  if (!response.ok) throw new Error(answer.error);
  return answer;
}

// Actions go one at a time, so that they arrive in their order.
function act(action, body = {}) {
  page.unanswered += 1;
  document.body.dataset.busy = "";
  page.sending = page.sending.then(async () => {
    let { state } = page;
    try {
      state = await ask(`api/${action}`, {}, { method: "POST", body: JSON.stringify(body) });
      page.refusal = "";
    } catch (error) {
      page.refusal = error instanceof TypeError ? "" : error.message;
    }
    page.unanswered -= 1;
    draw(state.version >= page.state.version ? state : page.state);
  });
}

async function follow() {
  for (;;) {
    try {
      const state = await ask("api/state", { after: page.lost ? -1 : page.state.version });
      page.lost = false;
      // An answer from before an action would put the old text back into its field.
      if (state.version >= page.state.version && !page.unanswered) draw(state);
      else await page.sending;
    } catch (error) {
      page.lost = true;
      byId("error").textContent = error instanceof TypeError ? "The program does not answer. If it was ended, run dvsf open again." : error.message;
      await new Promise((done) => setTimeout(done, RETRY_MS));
    }
  }
}

// Only if its data have changed, so that a button is not replaced under the pointer.
function drawPart(id, data, children) {
  const text = JSON.stringify(data);
  if (page.drawn.get(id) === text) return;
  page.drawn.set(id, text);
  byId(id).replaceChildren(...children(data));
}

const button = (text, action, body) => make("button", { type: "button", onclick: () => act(action, body) }, text);
const listOf = (texts) => make("ul", {}, ...texts.map((text) => make("li", {}, text)));
const tableOf = ([titles, ...rows]) => make("table", { className: "dense" },
  make("thead", {}, make("tr", {}, ...titles.map((text) => make("th", {}, text)))),
  make("tbody", {}, ...rows.map((row) => make("tr", {}, ...row.map((text) => make("td", {}, text))))));

function statusOf({ job, plan, started, lines, fault, error, beams }) {
  if (job) return [`${job.title}${job.note && `: ${job.note}`}…`, "busy"];
  if (plan) return [`${MARKS[plan.state]} ${plan.headline}${plan.early ? " (stopped early)" : ""}`, plan.state];
  if (!started) return ["Choose what to start from.", ""];
  if (beams.length && lines.length) return ["Choose the beams, above the goals.", ""];
  if (fault || lines.some((line) => Object.keys(line.faults).length)) return ["The goals have a fault, so there is no plan for them.", "missed"];
  if (!lines.length) return ["Add a goal for the target, such as D95% >= 57 Gy.", ""];
  return [error ? "There is no plan for these goals." : "Stopped before there was a plan for these goals.", "missed"];
}

function draw(state) {
  const justStarted = state.started && !page.state.started, { job, plan } = state;
  page.state = state;
  document.body.toggleAttribute("data-busy", Boolean(job || page.unanswered));
  [byId("status").textContent, byId("status").className] = statusOf(state);
  byId("error").textContent = page.refusal || (!state.beams?.length && state.error) || state.fault || "";
  byId("message").textContent = state.message;
  drawPart("contents", state.contents, (pairs) => pairs.flatMap(([name, text]) => [make("dt", {}, name), make("dd", {}, text)]));
  for (const each of document.querySelectorAll("[data-source]")) each.hidden = !state.sources.includes(each.dataset.source);
  document.querySelector("[data-needs]").hidden = !state.sources.includes("reference");
  for (const each of document.querySelectorAll("[data-started]")) each.hidden = !state.started;
  if (justStarted) byId("folder").open = false;
  if (!state.started) return;

  byId("to-conflicts").hidden = !state.conflicts.length;
  byId("stop").disabled = !job?.canStop;
  byId("solve").hidden = Boolean(job) || (plan ? !plan.early : !state.lines.some((line) => line.goals.length));
  byId("undo").disabled = !state.canUndo;
  byId("save").disabled = state.saved;
  byId("export").disabled = byId("keep").lastElementChild.disabled = byId("trade").lastElementChild.disabled = !plan;
  Object.assign(byId("report"), { hidden: !state.hasReport, href: address("results/report.html") });
  byId("report").textContent = state.isExported ? "Open the exported report" : "Open an earlier plan's report";
  fill(byId("fractions"), `${state.fractions}`);
  goalList.draw(state);
  dvhChart.draw(state);
  drawFindings(state);
  drawPlans(state);
  drawTradeoffPart(state);
  showDoses();
}

function drawFindings({ beams, conflicts, plan, warnings }) {
  drawPart("beams", beams, (kinds) => kinds.length
    ? ["This folder has no beams. Have some chosen:", ...kinds.map((kind) => button(kind, "beams", { kind }))] : []);
  drawPart("conflicts", conflicts, (groups) => groups.length ? [make("h2", {}, "Conflicts"), ...groups.map(({ sentence, members, outcome }) => (
    make("div", { className: "conflict" }, make("p", {}, make("strong", {}, sentence)),
      make("ul", {}, ...members.map(({ text, offer }) => make("li", {}, text, ...offer ? [button(offer.label, "limit", offer)] : []))),
      ...outcome.map((text) => make("p", {}, text)))
  ))] : []);
  drawPart("verdict", plan, () => plan ? [
    make("h2", {}, "This plan"), make("p", {}, plan.lines.join(" ")), ...plan.tables.map(tableOf),
    ...plan.notes.map((text) => make("p", { className: "note" }, text)),
  ] : []);
  drawPart("warnings", warnings, () => warnings.length ? [make("h2", {}, "Warnings"), listOf(warnings)] : []);
}

function drawPlans({ kept, comparable, compareWith, otherCurves }) {
  drawPart("kept", kept, () => kept.map((name) => (
    make("li", {}, name, button("Go back to it", "restore", { name }), button("Drop it", "drop", { name }))
  )));
  drawPart("compare", comparable, () => [new Option("nothing", ""), ...comparable.map((name) => new Option(name, name))]);
  byId("compare").value = compareWith ?? "";
  byId("dashes").textContent = otherCurves.length ? `Dashed lines are ${compareWith}.` : "";
}

function drawTradeoffPart({ lines, tradeoff }) {
  const goals = lines.flatMap((line) => line.goals.map((goal, at) => ({ name: goal.name, value: `${line.key} ${at}`, upper: goal.upper })));
  for (const select of byId("trade").querySelectorAll("select")) {
    const { value } = select, usual = goals.find((goal) => goal.upper === (select.name === "vary"));
    drawPart(select.id, goals, () => goals.map((goal) => new Option(goal.name, goal.value)));
    select.value = goals.some((goal) => goal.value === value) ? value : usual?.value;
  }
  byId("frontier").hidden = !tradeoff;
  if (!tradeoff) return;
  drawTradeoff(byId("frontier").querySelector("svg"), tradeoff);
  const slider = byId("point"), last = tradeoff.points.length - 1;
  // The points come from the loosest limit to the tightest, and the slider follows the chart's axis.
  Object.assign(slider, { max: last, dir: tradeoff.atMost[0] ? "rtl" : "ltr" });
  if (tradeoff.chosen !== null && !page.unanswered) slider.value = tradeoff.chosen;
  slider.nextElementSibling.textContent = `Move the slider to take a plan, with the goals that it was made for in the place of yours. ${tradeoff.note}`;
}

// One fetch at a time, always for the newest state, so that a slow drawing never falls behind.
async function showDoses() {
  if (page.fetching) return;
  page.fetching = true;
  try {
    const viewer = await viewerReady;
    for (let { doses, preview } = page.state; `${doses} ${preview}` !== page.shown; { doses, preview } = page.state) {
      const inPlace = preview && viewer.view && page.shown?.startsWith(`${doses} `) && doses !== "0 0";
      const data = await ask(inPlace ? "api/preview" : "api/doses");
      if (data) await (inPlace ? viewer.replace("dose-0", data) : viewer.show(data));
      page.shown = `${doses} ${inPlace || doses === "0 0" ? preview : 0}`;
      byId("viewer").dataset.shown = page.shown;
    }
    byId("viewer").hidden = !viewer.view;
    viewer.redraw();
  } catch (error) {
    if (!(error instanceof TypeError)) byId("error").textContent = error.message;
  } finally {
    page.fetching = false;
  }
}

function onSubmit(id, send) {
  byId(id).addEventListener("submit", (event) => {
    event.preventDefault();
    send(Object.fromEntries(new FormData(event.target)), event.target);
  });
}

const viewerReady = setUpViewer();
const goalList = new GoalList(byId("lines-of-goals"), act);
const dvhChart = new DvhChart(byId("dvh").querySelector("svg"), ({ line, at }, to) => act("drag", { key: line.key, at, to }));
for (const id of ["stop", "solve", "undo", "save", "export"]) byId(id).addEventListener("click", () => act(id));
for (const each of document.querySelectorAll("[data-source]")) {
  each.addEventListener("click", () => { act("start", { source: each.dataset.source }); byId("folder").open = !page.state.started; });
}
byId("fractions").addEventListener("change", ({ target }) => { target.dataset.known = target.value; act("fractions", { value: target.value }); });
byId("levels").addEventListener("change", () => draw(page.state));
byId("compare").addEventListener("change", ({ target }) => act("compare", { name: target.value }));
byId("point").addEventListener("input", ({ target }) => act("point", { number: target.valueAsNumber }));
onSubmit("add", (values, form) => { act("line", values); form.reset(); form.structure.focus(); });
onSubmit("keep", (values, form) => { act("keep", values); form.reset(); });
onSubmit("trade", ({ vary, against }) => {
  const [[varyKey, varyAt], [againstKey, againstAt]] = [vary, against].map((text) => `${text}`.split(" ").map(Number));
  act("tradeoff", { vary_key: varyKey, vary_at: varyAt, against_key: againstKey, against_at: againstAt, points: TRADEOFF_POINTS });
});
addEventListener("resize", () => page.state.started && drawTradeoffPart(page.state));
follow();
