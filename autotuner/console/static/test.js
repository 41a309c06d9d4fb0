// Test, Apply and Health: what each offers beside the trends.

import { bullets, button, h, labelled, link, notice, table } from "./dom.js";
import { begin } from "./job.js";
import { choices, get } from "./server.js";
import { watchScreen } from "./watch.js";

const EXPERIMENTS = {
  mra: ["Standard", "In manual, one loop at a time"],
  quick: ["Quick", "In manual, all loops at once"],
  "closed-loop": ["Stay in auto", "Only the setpoints move"],
  sequential: ["Sequential", "Each loop is closed once it is tested"],
};
const MOST_LOOPS = 8;
const USUAL_SAMPLES = 600;

export async function testScreen(key) {
  const { experiments } = await choices();

  function starter(plant) {
    const loops = plant.keys.loops.map(({ name }, k) =>
      h("input", { type: "checkbox", value: name, checked: k < MOST_LOOPS }),
    );
    const kinds = experiments.map((value, k) => h("input", { type: "radio", name: "experiment", value, checked: !k }));
    const chosen = (inputs) => inputs.filter((input) => input.checked).map((input) => input.value);
    const start = button(
      "Show the plan\u2026",
      () => begin(`plants/${key}/tune`, { experiment: chosen(kinds)[0], loops: chosen(loops) }),
      ".primary",
    );
    const kind = (input) => {
      const [name, hint] = EXPERIMENTS[input.value] ?? [input.value];
      return h("label.option", input, h("span", name, hint && h("small", hint)));
    };
    return h(
      "section.card",
      { onchange: () => (start.disabled = !chosen(loops).length) },
      h("h2", "New test"),
      h(
        "fieldset.wraps",
        h("legend", "Loops to tune"),
        loops.map((input) => h("label.option", input, input.value)),
      ),
      h("fieldset", h("legend", "Kind of test"), kinds.map(kind)),
      start,
      h("p.note", "Nothing is written until you confirm the plan."),
    );
  }

  return watchScreen("Test", `plant/${key}/test`, await get(`plants/${key}`), starter);
}

export async function applyScreen(key) {
  const text = "Settings that you choose are written here, and verified with a small setpoint move.";
  const hint = () => h("section.card", h("p.note", text), link("Choose settings", `plant/${key}/choose`, ".button"));
  return watchScreen("Apply", `plant/${key}/apply`, await get(`plants/${key}`), hint);
}

function healthResult(job) {
  if (!job.outcome.health) return null;
  const { table: rows, advice, notes } = job.outcome.health;
  return h(
    "section.card.stack.scrolls",
    { tabindex: 0, "aria-label": "Loop health" },
    h("h2", "Loop health"),
    table(rows, "Figures of each loop"),
    advice.map((one) => notice(one.tone, `${one.loops.join(", ")}: ${one.verdict}`, one.text, bullets(one.notes))),
    h(".note", bullets(notes)),
  );
}

export async function healthScreen(key) {
  function starter(plant) {
    const seconds = USUAL_SAMPLES * plant.sample_time;
    const duration = h("input", {
      value: seconds < 120 ? `${Math.ceil(seconds)} s` : `${Math.ceil(seconds / 60)} min`,
    });
    return h(
      "section.card.stack",
      h("h2", "Check the loops' health"),
      h(
        "p.note",
        "It records the loops as they run, and looks for oscillation, sticking valves and slow tuning. Nothing is written.",
      ),
      labelled("Record for", duration, "Stop ends it early, with what it has."),
      button("Start recording", () => begin(`plants/${key}/assess`, { duration: duration.value }), ".primary"),
    );
  }

  return watchScreen("Loop health", `plant/${key}/health`, await get(`plants/${key}`), starter, healthResult);
}

export function jobScreen(state) {
  if (!state.job && !state.alarms.length) return { redirect: "start" };
  const screen = watchScreen("Progress", "job", null, undefined, healthResult);
  screen.node.classList.add("alone");
  return screen;
}
