// The operator's page: it asks for the shared snapshot every two seconds, and keeps the panels in step.

import {byId, duration, fill, get, make} from "./parts.js";
import {marksOf, showTiles, showTroubles} from "./plant_now.js";
import {endsOf, keyOf, linesOf, showAnswer, showCalls} from "./routes.js";

const POLL_MS = 2000;
const STALE_SECONDS = 10;

const page = {
  now: null, takenAt: null, failure: null,
  map: null, mapId: null, nodes: new Map(), found: null,
  answer: null, singled: null, asked: 0, results: null,
};

async function poll() {
  if (!document.hidden && byId("sign-in").hidden) await refresh();
  setTimeout(poll, POLL_MS);
}

async function refresh() {
  try {
    const {content: now, age} = await get("now");
    Object.assign(page, {now, takenAt: Date.now() - 1000 * age, failure: null});
    showTiles(now);
    showTroubles(now, locate);
    // Rows must not move from under the pointer.
    if (!byId("calls").matches(":hover")) listCalls();
    if (now.map_id !== page.mapId) await loadMap();
    byId("no-map").hidden = Boolean(page.map);
    byId("no-map").textContent = "There is no map until a model is loaded.";
    if (page.answer?.under_way) await open(page.answer, {quietly: true});
    await draw();
  } catch (error) {
    if (error.status === 401) askForToken(true);
    page.failure = error.status === 401 ? null : error.message;
  }
  showFreshness();
}

function showFreshness() {
  const {now, failure} = page;
  const age = now && (Date.now() - page.takenAt) / 1000;
  const lost = now ? age > STALE_SECONDS : Boolean(failure);
  const warnings = !lost ? now?.warnings ?? []
    : [now ? `Stale: this page was last brought up to date ${duration(age)} ago. ${failure ?? ""}` : failure];
  const stale = lost || Boolean(now?.stale);
  const state = stale ? "Stale" : !now ? "Connecting" : now.replay ? "Replay" : "Live";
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
  Object.assign(page, {mapId: plan.map_id, nodes: new Map(plan.nodes), found: null});
  const options = (names) => names.map((value) => make("option", {value}));
  const nodes = [...page.nodes.keys()];
  byId("nodes").replaceChildren(...options(nodes));
  const devices = plan.devices.map(({name}) => name).filter((name) => !name.includes(">"));
  byId("names").replaceChildren(...options([...new Set([...devices, ...plan.places.map(({name}) => name), ...nodes])]));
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
  const ends = endsOf(page.answer).filter(isClear(urgent));
  const ring = page.found ? [{...page.found, symbol: "circle-open", size: 44, colour: "#5b3fc4", strong: true, hover: [page.found.label]}] : [];
  const rest = marks.filter((mark) => !mark.strong).filter(isClear(ends));
  return page.map.show([...urgent, ...ends, ...rest, ...ring], linesOf(page.answer, page.singled));
}

// Ring a device or a point, and bring it into view.
function locate({device, at = page.map?.devices.get(device)?.at, label = ""}) {
  if (!at || !page.map) return;
  page.found = String(page.found?.at) === String(at) && !label ? null : {at, label};
  if (page.map.crowded || page.map.view) page.map.zoomTo(page.found && [at]);
  draw();
}

// A click on the map fills the dry run's ends in turn.
function pick({device, at = page.map.devices.get(device).at}) {
  const here = [...page.nodes].find(([, point]) => String(point) === String(at));
  if (!here) return;
  const [origin, destination] = [byId("origin"), byId("destination")];
  if (origin.value && !destination.value) {
    destination.value = here[0];
    byId("try").requestSubmit();
  } else {
    [origin.value, destination.value] = [here[0], ""];
  }
}

function listCalls() {
  const picked = page.answer?.command_id && keyOf(page.answer);
  const whenEmpty = page.results ? "No call matches." : page.now?.pulse ? "No call has been logged yet." : "Not known.";
  showCalls(page.results ?? page.now?.calls ?? [], picked, open, whenEmpty);
}

const open = (call, options) => ask("decision", {command: call.command_id, called_at: call.called_at}, options);

async function ask(path, parameters, {quietly = false} = {}) {
  const turn = quietly ? page.asked : ++page.asked;
  const shown = page.answer;
  const answer = await get(path, parameters).then(({content}) => content, ({message}) => ({error: message}));
  if (turn !== page.asked || (quietly && (answer.error || page.answer !== shown))) return;
  setAnswer(answer, quietly);
}

function setAnswer(answer, quietly = false) {
  page.answer = answer;
  const single = (index) => {
    page.singled = index;
    draw();
  };
  const close = () => {
    page.asked += 1;
    setAnswer(null);
  };
  showAnswer(answer, {single, close});
  if (quietly) return;
  Object.assign(page, {singled: null, found: null});
  listCalls();
  if (page.map?.crowded || page.map?.view) page.map.zoomTo(linesOf(answer).flatMap(({corners}) => corners));
  draw();
}

async function search() {
  const text = byId("search").value.trim();
  const found = text && await get("search", {text}).catch((error) => error);
  if (text !== byId("search").value.trim()) return;
  page.results = text ? found.content ?? [] : null;
  byId("list-note").textContent = !text ? "" : found.message ?? "Matches, as of the search. Enter searches again.";
  listCalls();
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
onSubmit("try", () => ask("dry-run", {
  origin: byId("origin").value, destination: byId("destination").value, carrier_type: byId("carrier-type").value,
}));
let typing;
byId("search").oninput = byId("search").onsearch = () => {
  clearTimeout(typing);
  typing = setTimeout(search, 350);
};
byId("find").onchange = ({target}) => {
  const label = target.value.trim();
  const named = page.map?.devices.get(label) ?? page.map?.plan.places.find(({name}) => name === label);
  const at = named?.at ?? page.nodes.get(label);
  target.setCustomValidity(at || !label ? "" : "The map has no device or node of this name.");
  target.reportValidity();
  page.found = null;
  return at ? locate({at, label}) : draw();
};
byId("zoom-in").onclick = () => page.map?.zoomBy(0.6);
byId("zoom-out").onclick = () => page.map?.zoomBy(1 / 0.6);
byId("zoom-all").onclick = () => page.map?.zoomTo(null);
document.onvisibilitychange = () => document.hidden || !byId("sign-in").hidden || refresh();
setInterval(showFreshness, 1000);
setAnswer(null);
poll();
