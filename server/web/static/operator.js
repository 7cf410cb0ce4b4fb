// The operator's page: it asks for the shared snapshot every two seconds, and keeps the panels in step.

import {devicePanel, showLate, storyPanel} from "./carriers.js";
import {matches} from "./finding.js";
import {byId, duration, fill, get, make, note, rove} from "./parts.js";
import {describe, marksOf, showTiles, showTroubles} from "./plant_now.js";
import {decisionPanel, endsOf, keyOf, linesOf, showCalls} from "./routes.js";
import {advance, asOf, showTime, time, watchTimeControls} from "./time_travel.js";

const POLL_MS = 2000;
const PLAY_MS = 1000;
// The server refuses dry runs that come closer together than this.
const DRY_RUN_MS = 600;
const MOST_RINGS = 20;
const STALE_SECONDS = 10;

const page = {
  now: null, takenAt: null, failure: null,
  map: null, mapId: null, nodes: new Map(), names: new Map(), found: [],
  answer: null, question: null, singled: null, asked: 0, results: null, looked: 0, loading: false, tried: {},
};

async function poll() {
  // The past does not change by itself.
  const still = page.loading || (time.at != null && !time.playing);
  if (!document.hidden && byId("sign-in").hidden && !still) {
    advance();
    await refresh();
  } else if (time.atLogEnd && !page.loading && !document.hidden) {
    await awaitFeed();
  }
  setTimeout(poll, time.playing ? PLAY_MS : POLL_MS);
}

// A page that opened at the end of a log turns to the present when a feed or an MCS starts.
async function awaitFeed() {
  const {content: now, message} = await get("now").catch((error) => error);
  if (!time.atLogEnd) return;
  Object.assign(page, now ? {takenAt: Date.now(), failure: null} : {failure: message});
  if (!now?.seen || now.log_end) return;
  Object.assign(time, {at: null, atLogEnd: false});
  await refresh();
}

async function refresh() {
  const turn = ++page.looked;
  page.loading = time.at != null && !time.playing;
  showFreshness();
  try {
    const {content: now, age} = await get("now", asOf());
    if (turn !== page.looked) return;
    const opening = !page.now;
    Object.assign(page, {now, takenAt: Date.now() - 1000 * age, failure: null, loading: false});
    if (opening && now.log_end) {
      Object.assign(time, {at: now.log_end, atLogEnd: true});
      await refresh();
      return;
    }
    showTime(now);
    showTiles(now);
    showTroubles(now, inspect, () => showList("late"));
    if (page.results) await search();
    showLists();
    if (now.map_id !== page.mapId) await loadMap();
    byId("no-map").hidden = Boolean(page.map);
    byId("no-map").textContent = "There is no map until a model is loaded.";
    const changes = page.answer?.under_way || page.answer?.device || page.answer?.state === "under way";
    if (changes) await ask(...page.question, {quietly: true});
    await draw();
  } catch (error) {
    if (error.status === 401) askForToken(true);
    if (turn === page.looked) Object.assign(page, {failure: error.status === 401 ? null : error.message, loading: false});
  }
  showFreshness();
}

function showFreshness() {
  const {now, failure} = page;
  const age = now && (Date.now() - page.takenAt) / 1000;
  const past = time.at != null;
  const following = now && (time.atLogEnd ? !page.loading : !now.past && !past);
  const lost = following ? age > STALE_SECONDS : Boolean(failure);
  const warnings = page.loading ? [] : !lost ? [...now?.warnings ?? []]
    : [following ? `Stale: this page was last brought up to date ${duration(age)} ago. ${failure ?? ""}` : failure];
  if (time.atLogEnd) warnings.unshift("There is no live feed, so this is the plant at the end of its log.");
  const stale = lost || Boolean(now?.stale && !past);
  const state = page.loading ? "Loading" : stale ? "Stale" : !now ? "Connecting" : now.past ? "Past" : now.replay ? "Replay" : "Live";
  document.body.classList.toggle("past", past);
  Object.assign(byId("freshness"), {textContent: state, className: state.toLowerCase()});
  document.body.classList.toggle("stale", stale);
  document.title = stale ? "Stale · fabroute" : "fabroute";
  fill(byId("warnings"), warnings.map((warning) => make("p", {}, warning)));
  if (now) [byId("time").textContent, byId("date").textContent] = [now.time, now.date];
}

async function loadMap() {
  const {content: plan} = await get("map");
  if (!plan) return;
  page.map?.remove();
  page.map = new PlantMap(byId("map"), plan, {onPick: pick, wheelZooms: true});
  Object.assign(page, {mapId: plan.map_id, nodes: new Map(plan.nodes), found: []});
  const options = (names) => names.map((value) => make("option", {value}));
  const nodes = [...page.nodes.keys()];
  byId("nodes").replaceChildren(...options(nodes));
  const named = [...plan.places, ...plan.devices.filter(({name}) => !name.includes(">"))];
  page.names = new Map([...plan.nodes, ...named.map(({name, at}) => [name, at])]);
  byId("names").replaceChildren(...options([...page.names.keys()].reverse()));
  byId("carrier-type").replaceChildren(
    make("option", {value: ""}, "Any type"), ...plan.carrier_types.map((value) => make("option", {value}, value)),
  );
  byId("carrier-type").hidden = plan.carrier_types.length < 2;
}

function draw() {
  if (!page.map) return null;
  const marks = marksOf(page.now, page.map);
  // Where a route begins or ends at a device in trouble, the trouble shows.
  const urgent = marks.filter((mark) => mark.strong);
  const isClear = (others) => ({at}) => !others.some((other) => String(other.at) === String(at));
  // A click on a mark that covers a device means the device.
  const over = (mark) => ({...mark, pick: marks.find(({at, pick}) => pick && String(at) === String(mark.at))?.pick});
  const ends = endsOf(page.answer).filter(isClear(urgent)).map(over);
  const ring = page.found.map((found) => over(
    {...found, symbol: "circle-open", size: 44, colour: "#5b3fc4", strong: true, hover: [found.label || found.name]},
  ));
  const rest = marks.filter((mark) => !mark.strong).filter(isClear(ends));
  return page.map.show([...urgent, ...ends, ...rest, ...ring], linesOf(page.answer, page.singled));
}

// Ring some points, and bring them into view.
function locate(found) {
  page.found = found.filter(({at}) => at);
  if (page.found.length && (page.map.crowded || page.map.view)) page.map.zoomTo(page.found.map(({at}) => at));
  return draw();
}

// Show a place on the map, and if it is a device, who is there.
async function inspect({device, at = page.map?.devices.get(device)?.at}) {
  if (device) await ask("device", {name: device});
  if (page.map) locate([{at, name: device}]);
}

// A click on the map fills the dry run's ends in turn. On a device, it also names the carriers there.
function pick({device, at = page.map.devices.get(device).at}) {
  const here = [...page.nodes].find(([, point]) => String(point) === String(at));
  const [origin, destination] = [byId("origin"), byId("destination")];
  if (here && origin.value && origin.value !== here[0] && !destination.value) {
    destination.value = here[0];
    return byId("try").requestSubmit();
  }
  if (here) [origin.value, destination.value] = [here[0], ""];
  return device && ask("device", {name: device});
}

function showList(which) {
  for (const [name, table] of [["calls", "call-table"], ["late", "late-table"]]) {
    byId(`show-${name}`).ariaPressed = String(name === which);
    byId(table).hidden = name !== which;
  }
  byId("filters").hidden = which !== "calls";
}

function showLists({asked = false} = {}) {
  // Rows must not move from under the pointer.
  const paused = !asked && time.at == null && Boolean(byId("list").querySelector("tbody:hover"));
  byId("paused").hidden = !paused;
  if (paused) return;
  const picked = page.answer?.command_id && keyOf(page.answer);
  const whenEmpty = page.results ? "No call matches. " : page.now?.pulse ? "No call has been logged yet." : "Not known.";
  const text = byId("search").value.trim();
  const offer = text && make("button", {className: "plain link", name: text, onclick: () => follow(text)}, `Show the moves of ${text}`);
  showCalls(page.results ?? page.now?.calls ?? [], picked, open, whenEmpty, offer);
  if (page.now) showLate(page.now.late, follow);
}

const open = (call) => ask("decision", {command: call.command_id, called_at: call.called_at});
const follow = (id) => ask("carrier", {id});

async function ask(path, parameters, {quietly = false} = {}) {
  const turn = quietly ? page.asked : ++page.asked;
  const shown = page.answer;
  const answer = await get(path, {...parameters, ...asOf()}).then(({content}) => content, ({message}) => ({error: message}));
  if (turn !== page.asked || (quietly && (answer.error || page.answer !== shown))) return;
  page.question = [path, parameters];
  setAnswer(answer, quietly);
}

function panelOf(answer) {
  const single = (index) => {
    page.singled = index;
    draw();
  };
  const close = () => {
    page.asked += 1;
    setAnswer(null);
  };
  if (!answer) return note("Pick a decision from the list, click a device on the map, or try a route.");
  if (answer.error) return make("p", {className: "fault", role: "alert"}, answer.error);
  if (answer.story) return storyPanel(answer, {follow, close});
  if (!answer.device) return decisionPanel(answer, {single, follow, close});
  return devicePanel(answer, describe(page.now.devices.find(({device}) => device === answer.device)), {follow, close});
}

function setAnswer(answer, quietly = false) {
  page.answer = answer;
  fill(byId("answer"), panelOf(answer));
  if (quietly) return;
  byId("answer").scrollTop = 0;
  Object.assign(page, {singled: null, found: []});
  showLists({asked: true});
  if (!answer?.device && (page.map?.crowded || page.map?.view)) page.map.zoomTo(linesOf(answer).flatMap(({corners}) => corners));
  draw();
}

function tryRoute() {
  const ends = {origin: byId("origin").value, destination: byId("destination").value, carrier_type: byId("carrier-type").value};
  const [question, wait] = [JSON.stringify(ends), (page.tried.at ?? 0) + DRY_RUN_MS - Date.now()];
  // The second click of a double click asks nothing new, and a new question waits for its turn.
  if (wait > 0 && question === page.tried.question) return;
  clearTimeout(page.tried.timer);
  const delay = Math.min(Math.max(wait, 0), DRY_RUN_MS);
  page.tried = {question, at: Date.now() + delay, timer: setTimeout(() => ask("dry-run", ends), delay)};
}

const filters = () => (
  {text: byId("search").value.trim(), node: byId("via").value.trim(), fallbacks: byId("fallbacks").checked ? "1" : ""}
);

async function search() {
  const wanted = filters();
  const found = Object.values(wanted).some(Boolean) && await get("search", {...wanted, ...asOf()}).catch((error) => error);
  if (JSON.stringify(wanted) !== JSON.stringify(filters())) return;
  page.results = found ? found.content ?? [] : null;
  byId("list-note").textContent = found.message ?? "";
}

function find({target}) {
  const typed = target.value.trim();
  const names = typed && page.map ? matches(typed, [...page.map.devices.keys()].filter((name) => page.names.has(name)), [...page.names.keys()]) : [];
  target.setCustomValidity(names.length || !typed ? "" : "No device or node on the map has this in its name.");
  target.reportValidity();
  const points = new Map(names.map((name) => [String(page.names.get(name)), {at: page.names.get(name), label: name}]));
  return page.map && locate([...points.values()].slice(-MOST_RINGS));
}

function moveMap(event) {
  const step = {ArrowLeft: [-0.15, 0], ArrowRight: [0.15, 0], ArrowUp: [0, 0.15], ArrowDown: [0, -0.15]}[event.key];
  const factor = {"+": 0.6, "=": 0.6, "-": 1 / 0.6}[event.key];
  if (!page.map || !(step || factor) || event.ctrlKey || event.metaKey || event.altKey) return;
  event.preventDefault();
  if (step) page.map.pan(...step);
  else page.map.zoomBy(factor);
}

function askForToken(needed) {
  byId("wrong-token").hidden = !sessionStorage.getItem("token");
  byId("sign-in").hidden = !needed;
  document.querySelector("main").hidden = needed;
  if (needed) byId("token").focus();
}

function onSubmit(id, act) {
  byId(id).onsubmit = (event) => {
    event.preventDefault();
    act();
  };
}

onSubmit("sign-in", () => {
  sessionStorage.setItem("token", byId("token").value.trim());
  byId("token").value = "";
  askForToken(false);
  refresh();
});
onSubmit("try", tryRoute);
let typing;
byId("filters").oninput = () => {
  clearTimeout(typing);
  typing = setTimeout(() => search().then(() => showLists({asked: true})), 350);
};
byId("search").addEventListener("keydown", ({key, target}) => key === "Enter" && target.value.trim() && follow(target.value.trim()));
byId("show-calls").onclick = () => showList("calls");
byId("show-late").onclick = () => showList("late");
byId("list").onmouseleave = () => showLists({asked: true});
["calls", "late", "troubles"].map(byId).forEach(rove);
byId("find").onchange = find;
byId("map").onkeydown = moveMap;
watchTimeControls(refresh);
byId("zoom-in").onclick = () => page.map?.zoomBy(0.6);
byId("zoom-out").onclick = () => page.map?.zoomBy(1 / 0.6);
byId("zoom-all").onclick = () => page.map?.zoomTo(null);
document.onvisibilitychange = () => document.hidden || !byId("sign-in").hidden || refresh();
setInterval(showFreshness, 1000);
setAnswer(null);
poll();
