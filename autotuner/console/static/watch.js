// The frame of Test, Apply and Health: trends on the left, and beside them the job or what can be started.

import { button, confirmed, h, link, notice, show } from "./dom.js";
import { alarm, begin, isRunning, outcome, Progress, question, routeOf } from "./job.js";
import { get, post } from "./server.js";
import { Trends } from "./trends.js";

export function recovery({ key, unfinished }) {
  const forget = async () => {
    const text =
      "Nothing is written, and the loops stay as they are. Do this only if you have put them right yourself.";
    if (await confirmed("Forget the unfinished run?", text, "Forget it")) await begin(`plants/${key}/forget`);
  };
  return notice(
    "bad",
    "A run did not finish",
    `${unfinished.join(", ")} may have left loops in manual, or settings half written.`,
    h(
      ".actions",
      button("Recover\u2026", () => begin(`plants/${key}/recover`), ".primary"),
      button("Forget\u2026", forget),
    ),
  );
}

/**
 * route is this screen's, and plant is null for a job that has none. idle(plant) builds what is shown while no job
 * runs, and result(job) may take the place of the trends once one has ended.
 */
export function watchScreen(title, route, plant, idle = () => null, result = () => null) {
  const [trends, progress] = [new Trends(), new Progress()];
  const [over, ending, trouble, blocked, starter] = [
    h(".over"),
    h("div", { role: "status" }),
    h("div"),
    h("div"),
    h("div"),
  ];
  const calling = h(".calling");
  const side = h(".side.stack", { tabindex: 0, role: "group", "aria-label": "Status" });
  side.append(trouble, ending, blocked, progress.node, starter);
  let [job, other, drawn, isLive] = [null, null, "", false];
  let [lastEnded, plantReadAfter] = ["", ""]; // keys of jobs
  const toLive = h(
    "span.recorded",
    "Recorded, not live",
    button("Show live", () => (isLive = true), ".small"),
  );
  trends.node.firstChild.append(toLive);

  function update(state) {
    const isOwn =
      state.job && (routeOf(state.job) === route || (isRunning(state.job) && state.job.plant === plant?.key));
    [job, other] = isOwn ? [state.job, null] : [null, isRunning(state.job) ? state.job : null];
    if (state.job?.outcome) lastEnded = state.job.key;
    const call = !isRunning(job) && state.alarms.find((one) => one.plant === (plant?.key ?? null));
    const hasCalled = job?.outcome?.tone === "bad"; // then it matters where the plant is now
    if (isRunning(job) || hasCalled) isLive = hasCalled;
    show(calling, call, () => call && alarm(call));
    const covering = job?.question ?? (job?.outcome && result(job) ? job.key : null);
    show(over, covering, () => covering && (job.question ? question(job) : result(job)));
    trends.node.hidden = Boolean(covering) || !(plant || job?.samples);
    show(ending, job?.outcome && !job.outcome.health && !hasCalled && job, (one) => one && outcome(one));
    progress.node.hidden = !job;
    if (job) progress.update(job);
    const isFree = !isRunning(state.job);
    const obstacle = other?.title ?? (isFree && plant && [plant.unfinished, plant.saved, plant.problems.length]);
    show(blocked, obstacle, () => obstacleNotice(isFree));
    starter.hidden = !isFree || Boolean(call) || blocked.hasChildNodes();
    show(starter, plant?.text, () => plant?.problems.length === 0 && idle(plant));
    toLive.hidden = !plant || isLive || !job?.outcome || !job.samples;
  }

  function obstacleNotice(isFree) {
    if (other) return notice("open", `${other.title} is going on`, link("Show it", routeOf(other), ".button"));
    if (!isFree || !plant) return null;
    if (plant.unfinished.length) return recovery(plant);
    if (plant.saved && !plant.problems.length) return null;
    const headline = plant.problems.length ? "The plant file has problems" : "The plant file is not saved";
    return notice("caution", headline, link("Go to Set up", `plant/${plant.key}/setup`, ".button"));
  }

  async function tick() {
    const ended = lastEnded; // another job may begin, or end, while this waits
    if (plant && plantReadAfter !== ended) {
      plant = await get(`plants/${plant.key}`); // it may have left a run unfinished, or recovered one
      plantReadAfter = ended;
    }
    let problem = "";
    if (job?.samples && !isLive) {
      const wanted = `${job.key} ${job.samples} ${trends.seconds} ${isRunning(job)}`;
      trends.isStale = Boolean(job.silence);
      if (wanted !== drawn) {
        const { trend } = await post(`jobs/${job.key}/trend`, { seconds: trends.seconds });
        if (trend) trends.draw(trend, job?.forecast, job?.loop);
      }
      drawn = wanted;
    } else if (plant && !isRunning(job)) {
      const live = await post(`plants/${plant.key}/live`, { seconds: trends.seconds });
      if (live.trend) trends.draw(live.trend);
      drawn = "";
      trends.isStale = !live.is_live;
      if (live.problem !== job?.outcome?.text) problem = live.problem;
    }
    show(trouble, problem, () => problem && notice("caution", "The PLC cannot be read", problem));
  }

  const node = h(".watch", h("h1.unseen", title), h(".main", calling, over, trends.node), side);
  return { title, node, update, tick };
}
