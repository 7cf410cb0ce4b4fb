// How the plant stands: the tiles, the map's marks, and the list of what needs attention.

import {byId, counted, duration, fill, make, note} from "./parts.js";

const LONG_WAIT_SECONDS = 90;
const MOST_LISTED = 30;
const FEEDS = {edge_traversal: "moves", transport_command: "commands", telemetry_event: "telemetry"};
const VERDICTS = {
  too_early: "Too early to say", undecided: "Not decided yet", better: "fabroute is better",
  worse: "fabroute is worse", no_difference: "No difference",
};

const isStopped = (view) => view.out_chance >= 0.5;
const isDoubted = (view) => view.out_chance >= 0.2 && !isStopped(view);
const isSlow = (view) => view.wait_seconds >= LONG_WAIT_SECONDS;
const byUrgency = (a, b) => isStopped(b) - isStopped(a) || b.wait_seconds - a.wait_seconds || b.present - a.present;
const sentence = (words) => words && `${words[0].toUpperCase()}${words.slice(1).replace(/\.$/, "")}.`;

function load(view) {
  const bound = view.bound >= 0.5 ? `, ${Math.round(view.bound)} more on the way` : "";
  return `${view.present ? counted(view.present, "carrier") : "No carrier"} there${bound}. It moves ${view.servers} at a time.`;
}

const queue = (view) => view.queued_since && `It has had a queue since ${view.queued_since}.`;
const since = (view) => (view.out_since ? ` since ${view.out_since} (${duration(view.out_for)})` : "");

export const describe = (view) => (view
  ? [load(view), `A carrier would wait ${duration(view.wait_seconds)}.`, queue(view), evidence(view), sentence(view.blocked)]
  : ["Idle."]);

function evidence(view) {
  if (!view.evidence) return "";
  const left = isStopped(view) && view.out_seconds ? `, for about ${duration(view.out_seconds)} more` : "";
  const chance = `${Math.min(99, Math.round(100 * view.out_chance))}% likely to be out${left}.`;
  return `Evidence: ${view.evidence}. ${chance}`;
}

const period = (closure) => (
  `${closure.holds ? "Until" : `From ${closure.starts} until`} ${closure.ends ?? "further notice"}.`
);

export function marksOf(now, map) {
  const marks = [];
  const closed = now.closures.filter((closure) => closure.holds && closure.at);
  for (const closure of closed) {
    marks.push({
      at: closure.at, symbol: "square", size: 19, colour: "#1d2733", inside: "×", strong: true,
      label: `${closure.what} closed`, hover: [`${closure.what} is closed`, sentence(closure.reason), period(closure)],
    });
  }
  const active = now.devices.filter(({device}) => map.devices.has(device)).sort(byUrgency);
  for (const view of active) {
    const {at, minor} = map.devices.get(view.device);
    const size = view.present ? Math.min(30, (map.crowded ? 11 : 14) + 3 * Math.sqrt(view.present)) : 9;
    const mark = {
      at, size, colour: view.present ? "#1f6f8b" : "#fff", edge: view.present ? "#fff" : "#1f6f8b",
      inside: view.present || "", label: !minor || map.roomy ? view.device : "", pick: {device: view.device},
      halo: view.bound >= 0.5 && !map.crowded && Math.min(54, size + 7 * Math.sqrt(view.bound)),
      hover: [view.device, ...describe(view)],
    };
    if (isStopped(view)) {
      Object.assign(mark, {
        symbol: "octagon", size: 27, colour: "#b3261e", edge: "#fff", inside: "!", strong: true,
        label: `${view.device} stopped`,
      });
    } else if (isDoubted(view) || view.blocked) {
      Object.assign(mark, {size: 18, colour: "#fff", edge: "#b3261e", ink: "#b3261e", inside: "?", label: view.device});
    } else if (isSlow(view)) {
      Object.assign(mark, {
        symbol: "diamond", size: Math.max(size, 14), colour: "#f2b13c", edge: "#8a5a00", ink: "#1d2733",
        label: `${view.device} ${duration(view.wait_seconds)}`, strong: marks.length < 8,
      });
    }
    if (view.present || mark.ink || mark.symbol || !map.crowded) marks.push(mark);
  }
  const shown = new Set(active.map(({device}) => device));
  for (const {name, at, minor} of map.crowded ? [] : map.devices.values()) {
    if (shown.has(name)) continue;
    const label = !minor || map.roomy ? name : "";
    marks.push({at, size: label ? 9 : 7, colour: "#fff", edge: "#1f6f8b", label, hover: [name, "Idle."], pick: {device: name}});
  }
  // A closure's mark stands in for its device's.
  const covered = new Set(closed.map(({at}) => String(at)));
  return marks.filter((mark, index) => index < closed.length || !covered.has(String(mark.at)));
}

export function showTroubles(now, locate, showLate) {
  const item = (kind, sign, where, headline, ...details) => make("li", {}, make(
    "button", {className: "plain", name: `${kind} ${where.device ?? where.at}`, onclick: () => (where.late ? showLate() : locate(where))},
    make("i", {className: kind, ariaHidden: "true"}, sign),
    make("span", {}, make("b", {}, headline), details.map((detail) => note(detail, "span"))),
  ));
  const devices = now.devices.toSorted(byUrgency);
  const closure = (each) => item(
    each.holds ? "closed" : "planned", "×", {at: each.at}, `${each.what} ${each.holds ? "is closed" : "will be closed"}`,
    [sentence(each.reason), period(each), !each.at && "The map does not have it."].filter(Boolean).join(" "),
  );
  const held = (view) => view.present + view.bound;
  const slow = devices.filter((each) => !isStopped(each) && (isDoubted(each) || isSlow(each)));
  // Gravest first: what is stopped, then by the waiting that it causes, and last what was planned.
  const items = [
    ...devices.filter(isStopped).sort((a, b) => held(b) - held(a)).map((each) => (
      item("stopped", "!", {device: each.device}, `${each.device} is believed stopped${since(each)}`, evidence(each), load(each))
    )),
    ...devices.filter((each) => each.blocked && !isStopped(each)).map((each) => (
      item("stopped", "!", {device: each.device}, `${each.device} works, but one edge is believed blocked`, sentence(each.blocked))
    )),
    ...(now.late.count ? [item("late", "!", {late: true}, `${counted(now.late.count, "carrier")} late or held up`)] : []),
    ...slow.sort((a, b) => b.wait_seconds * (1 + held(b)) - a.wait_seconds * (1 + held(a))).map((each) => (isDoubted(each)
      ? item("doubted", "?", {device: each.device}, `${each.device} may be stopped${since(each)}`, evidence(each), load(each))
      : item("queue", "", {device: each.device}, `${each.device}: wait of ${duration(each.wait_seconds)}`, `${load(each)} ${queue(each) ?? ""}`, evidence(each))
    )),
    ...now.closures.filter((each) => each.holds).map(closure),
    ...now.closures.filter((each) => !each.holds).map(closure),
  ];
  const calm = now.seen ? "No stoppage, closure or long wait." : "The plant's state cannot be read just now.";
  const more = items.length > MOST_LISTED && `And ${items.length - MOST_LISTED} more.`;
  byId("trouble-count").textContent = items.length ? counted(items.length, "item") : "";
  fill(byId("troubles"), items.slice(0, MOST_LISTED), note(items.length ? more : calm, "li"));
}

export function showTiles({pulse, stale_feeds: staleFeeds, model_id: modelId, trial}) {
  const tile = (title, value, detail, bad, onclick) => {
    const figure = make("b", {}, value);
    return make(
      "div", {className: bad ? "bad" : ""}, make("dt", {}, title),
      make("dd", {}, onclick ? make("button", {className: "plain", name: title, onclick}, figure) : figure,
        make("small", {title: detail}, detail)),
    );
  };
  const lags = Object.entries(FEEDS).map(([feed, name]) => [name, pulse?.feed_lags[feed]]).filter(([, lag]) => lag != null);
  const share = pulse?.calls ? pulse.fallbacks / pulse.calls : null;
  fill(
    byId("tiles"),
    tile(
      "Feed lag", lags.length ? duration(lags[0][1]) : "–",
      lags.map(([name, lag]) => `${name} ${duration(lag)}`).join(" · ") || (pulse ? "no rows yet" : "not known"), staleFeeds.length,
    ),
    tile(
      "Fallbacks, last hour", share == null ? "–" : `${(100 * share).toFixed(1)}%`,
      pulse ? `${pulse.fallbacks.toLocaleString("en")} of ${counted(pulse.calls, "call")}` : "not known", share > 0.05,
    ),
    tile("Model age", modelId ? duration(pulse?.model_age) : "No model", modelId ? `model ${modelId}` : "run fabroute rebuild", !modelId),
    trial?.trial_id
      ? tile(
        `Trial ${trial.trial_id}, ${trial.state}`, VERDICTS[trial.verdict] ?? trial.verdict, progress(trial),
        trial.holding_usual || trial.verdict === "worse", () => byId("trial").showModal(),
      )
      : tile("Trial", trial?.unknown ? "–" : "None", trial?.unknown ?? "fabroute trial start begins one"),
  );
  if (!trial?.trial_id) return;
  const row = (tag, cells) => make("tr", {}, cells.map((cell) => make(tag, {}, cell)));
  fill(
    byId("trial-results"), make("h2", {}, trial.headline),
    trial.table.length > 0 && make("table", {}, trial.table.map((cells, index) => row(index ? "td" : "th", cells))),
    trial.sentences.map((words) => make("p", {}, words)),
  );
}

function progress({days_run: run, days_left: left, arm, state}) {
  return [
    `${run.toFixed(1)} days run`, state === "running" && left != null && `about ${Math.ceil(left)} to go`,
    arm && `now: ${arm === "usual" ? "control arm" : arm}`,
  ].filter(Boolean).join(" · ");
}
