// Choose: a slider or typed settings, with what they would do beside what the present ones do.

import { Chart, COLOURS } from "./chart.js";
import { bullets, button, figure, fill, go, h, notice, parseNumber, select, setText, show, table } from "./dom.js";
import { begin, isRunning, reportLink } from "./job.js";
import { get, post } from "./server.js";
import { legend } from "./trends.js";

const USUAL_MS = 1.7;

/** The plant's latest run that has a model. */
export async function latestRun(key) {
  const { entries } = await get(`plants/${key}/history`);
  const latest = entries.find((entry) => entry.run && entry.has_model && entry.command !== "restore");
  if (latest) return { redirect: `run/${latest.run}` };
  const test = button("Go to Test", () => go(`plant/${key}/test`), ".primary");
  const node = h(".page", h("h1", "Choose"), notice("open", "There is no model yet", "A test gives one.", test));
  return { title: "Choose", node };
}

function details(run) {
  return [
    run.warnings.length > 0 &&
      h("details.card", h("summary", `Notes from the run (${run.warnings.length})`), bullets(run.warnings)),
    run.elements.length > 0 &&
      h(
        "details.card",
        h("summary", "The model, with 95 % limits; times in seconds"),
        table(run.elements, "The model"),
      ),
  ];
}

function tiles(figures, was) {
  return figures.map(({ label, hint, change, present, new: value }) =>
    h(
      ".tile.card",
      { title: hint },
      h("span", label),
      h("p", h("b", value), change && h(`small.${change.startsWith("-") ? "better" : "change"}`, change)),
      h("small", present ? `${was} ${present}` : hint),
    ),
  );
}

class Responses {
  #charts = new Map();
  node = h(".responses");

  draw({ time, curves }, loops) {
    for (const [kind, all] of Object.entries(curves)) {
      for (const [k, curve] of all.entries()) {
        const { name, pv_unit, output_unit } = loops[curve.loop];
        const [caption, chart] = this.#figure(kind, k);
        const unit = curve.signal === "pv" ? pv_unit : output_unit;
        setText(
          caption,
          `${k > 1 ? "Effect on " : ""}${name}: ${curve.signal === "pv" ? "PV" : "output"}${unit && ` (${unit})`}`,
        );
        const target = kind === "setpoint" &&
          !k && { low: time.map(() => curve.step), colour: COLOURS.setpoint, thin: true };
        const lines = [
          target,
          curve.present && { low: curve.present, colour: COLOURS.present, dashed: true, name: "present" },
          curve.new && { low: curve.new, colour: COLOURS.pv, name: "new" },
        ];
        chart.draw({ time, lines: lines.filter(Boolean), includes: [0] });
      }
    }
    this.node.hidden = !time;
  }

  #figure(kind, k) {
    if (!this.#charts.has(kind)) {
      const title = kind === "load" ? "After a load step of 1 % at the valve" : "After a setpoint step of 1 % of span";
      this.#charts.set(kind, this.node.appendChild(h("section", h("h2", title))));
    }
    if (!this.#charts.has(kind + k)) {
      const [caption, chart] = [h("figcaption"), new Chart(`Predicted response to a ${kind} step`)];
      this.#charts.get(kind).append(h("figure", caption, chart.node));
      this.#charts.set(kind + k, [caption, chart]);
    }
    return this.#charts.get(kind + k);
  }
}

function settingsTable(loops, inputs, was) {
  const heading = ({ name, meaning, unit }) => [name, h("small", [meaning, unit].filter(Boolean).join(", "))];
  const kindOf = (loop) => JSON.stringify(loop?.terms.map(({ present, ...term }) => term));
  const rows = loops.map((loop, k) => [
    kindOf(loop) !== kindOf(loops[k - 1]) &&
      h(
        "tr",
        h("td"),
        loop.terms.map((term) => h("th", { scope: "col" }, heading(term))),
      ),
    h(
      "tr",
      h("th", { scope: "row" }, loop.name),
      loop.terms.map((term, j) => h("td", inputs[k][j], term.present && h("small", `${was} ${term.present}`))),
    ),
  ]);
  return h("table.settings", { "aria-label": "Settings" }, h("tbody", rows));
}

export async function chooseScreen(key) {
  const run = await get(`runs/${key}`);
  const { tone, headline, text } = run.verdict;
  const isApplied = run.status === "applied";
  const was = isApplied ? "before" : "present";
  const rollBack = isApplied && button("Roll back\u2026", () => begin(`runs/${key}/rollback`), ".primary");
  const frame = { title: run.name, plant: run.plant, step: "choose" };
  if (run.no_choice) {
    const why = notice(tone, headline, text, tone !== "bad" && run.no_choice, h(".actions", rollBack, reportLink(key)));
    return { ...frame, node: h(".page.stack", h("h1", run.name), why, details(run)) };
  }

  // {} asks for the run's own settings. A reload keeps what was chosen.
  let choice = isApplied ? {} : JSON.parse(sessionStorage.getItem(key) ?? "{}");
  let [isAsking, isOutdated, isUsable, isFree] = [false, false, false, true];
  let shownFigures = [];
  const slider = h("input", {
    type: "range",
    id: "ms",
    min: 1.2,
    max: 2.2,
    step: 0.05,
    value: choice.ms ?? run.ms ?? USUAL_MS,
  });
  const limit = h("output", { for: "ms" });
  const kinds = ["pi", "pid"].map((value) =>
    h("input", { type: "radio", name: "controller", value, checked: value === (choice.controller ?? run.controller) }),
  );
  kinds[1].disabled = !run.allows_pid;
  const inputs = run.loops.map((loop, k) =>
    loop.terms.map((term, j) => {
      const value = choice.typed && figure(choice.typed[loop.name][j], 9);
      return h("input", {
        value,
        inputmode: "decimal",
        "aria-label": `${loop.name} ${term.name}`,
        oninput: fromTyping,
      });
    }),
  );
  const stepped = select(
    run.loops.map(({ name }, k) => [k, name]),
    null,
    { onchange: () => isTypedWell() && predict() },
  );
  const [figures, problem, responses] = [h(".tiles"), h("div", { role: "status" }), new Responses()];
  const keep = async () => go(`run/${(await post(`runs/${key}/keep`, choice)).key}`);
  const apply = run.plant_file
    ? button("Apply\u2026", () => begin(`runs/${key}/apply`, choice), ".primary")
    : button("Save with a report", keep, ".primary");
  const results = h(".main.stack");

  const isTypedWell = () => inputs.flat().every((input) => input.ariaInvalid !== "true");

  function refresh() {
    const ms = choice.ms ?? run.ms ?? (!run.has_settings && USUAL_MS);
    setText(limit, choice.typed ? "Typed by hand" : ms ? `Ms up to ${ms.toFixed(2)}` : "The run's own settings");
    results.ariaBusy = isAsking || null;
    results.classList.toggle("stale", !isTypedWell());
    apply.disabled = isAsking || !isUsable || !isTypedWell() || !isFree || Boolean(run.obstacle);
  }

  function fromSlider() {
    const [ms, controller] = [Number(slider.value), kinds.find((kind) => kind.checked).value];
    choice = ms === run.ms && controller === run.controller ? {} : { ms, controller };
    for (const input of inputs.flat()) input.ariaInvalid = null;
    predict();
  }

  function fromTyping() {
    for (const input of inputs.flat()) input.ariaInvalid = Number.isNaN(parseNumber(input.value));
    const numbers = (k) => [0, 1, 2].map((j) => (inputs[k][j] ? parseNumber(inputs[k][j].value) : null));
    if (isTypedWell()) {
      choice = { typed: Object.fromEntries(run.loops.map(({ name }, k) => [name, numbers(k)])) };
      return predict();
    }
    showProblem({ problem: "Give a number, such as 0.25, in each box. Leave out separators for thousands." });
    refresh();
  }

  function showProblem({ problem: refusal, warnings = [] }) {
    show(problem, [refusal, warnings], () =>
      refusal ? notice("bad", null, refusal) : warnings.length > 0 && notice("caution", null, ...warnings),
    );
  }

  /** One request at a time. Whatever changes meanwhile is asked for next. */
  async function predict() {
    sessionStorage.setItem(key, JSON.stringify(choice));
    isOutdated = true;
    if (isAsking) return refresh();
    for (isAsking = true; isOutdated;) {
      isOutdated = false;
      refresh();
      const asked = { ...choice, loop: Number(stepped.value) };
      const answer = await post(`runs/${key}/predict`, asked).catch((error) => ({
        problem: error.message,
        curves: {},
      }));
      if (!isTypedWell()) continue;
      isUsable = !answer.problem;
      showProblem(answer);
      // The tiles stay, so that the charts do not jump.
      shownFigures = answer.figures ?? shownFigures.map((one) => ({ ...one, new: "\u2014", change: "", hint: "" }));
      fill(figures, tiles(shownFigures, was));
      responses.draw(answer, run.loops);
      if (choice.typed) continue;
      for (const [k, row] of inputs.entries())
        for (const [j, input] of row.entries()) input.value = answer.settings?.[k][j] ?? "";
    }
    isAsking = false;
    refresh();
  }

  for (const input of [slider, ...kinds]) input.addEventListener("input", fromSlider);
  const controls = h(
    "fieldset.stack",
    { disabled: isApplied },
    h("legend.unseen", "Settings"),
    h(".between", h("label", { for: "ms" }, h("b", "Robustness")), limit),
    h("div", slider, h(".between.note", h("span", "Calm"), h("span", "Brisk"))),
    h(
      ".between",
      h(
        ".switch",
        kinds.map((kind) => h("label", kind, kind.value.toUpperCase())),
      ),
      h("small", "or type your own below"),
    ),
    settingsTable(run.loops, inputs, was),
  );
  const units = run.plant_file
    ? "As they are typed into the PLC."
    : "Ideal form. Convert them to your block's form and units.";
  const panel = h(
    "section.card.panel",
    h("h1", { title: run.folder }, run.name),
    h(".scrolls", { tabindex: 0, role: "group", "aria-label": "Settings" }, controls, h("p.note", units)),
    problem,
    h(".actions", reportLink(key), rollBack || apply),
  );
  const toolbar = h(
    ".toolbar",
    legend(["pv", "new"], ...(run.plant_file ? [["present", was]] : [])),
    run.loops.length > 1 && h("label", "Step in", stepped),
  );
  fill(
    results,
    run.obstacle
      ? notice("bad", "These settings cannot be applied", run.obstacle)
      : run.status !== "proposed" && notice(tone, headline, text),
    figures,
    h(".card.predicted", toolbar, responses.node),
    details(run),
  );
  Object.assign(results, { tabIndex: 0, role: "group", ariaLabel: "Predictions" });
  predict();

  function update(state) {
    isFree = !isRunning(state.job);
    refresh();
  }

  return { ...frame, node: h(".choose", panel, results), update };
}
