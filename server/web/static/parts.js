// What the page's panels share: elements, numbers in words, and requests.

export const byId = (id) => document.getElementById(id);

// Strings become text nodes, never markup.
export function make(tag, properties = {}, ...children) {
  const element = Object.assign(document.createElement(tag), properties);
  element.append(...children.flat().filter((child) => child || child === 0));
  return element;
}

export const note = (words, tag = "p") => words && make(tag, {className: "note"}, words);

const filled = new WeakMap();

// It leaves alone what has not changed, and keeps the keyboard's place in what has.
export function fill(parent, ...children) {
  const fresh = make("div", {}, ...children);
  if (fresh.innerHTML === filled.get(parent)) return;
  filled.set(parent, fresh.innerHTML);
  const focused = parent.contains(document.activeElement) && document.activeElement.name;
  parent.replaceChildren(...fresh.childNodes);
  if (focused) [...parent.querySelectorAll("button")].find(({name}) => name === focused)?.focus({preventScroll: true});
}

export function duration(seconds) {
  if (seconds == null) return "–";
  const whole = Math.round(Math.max(seconds, 0));
  if (whole < 100) return `${whole}\u00a0s`;
  if (whole < 600) return `${Math.floor(whole / 60)}\u00a0min\u00a0${String(whole % 60).padStart(2, "0")}\u00a0s`;
  if (whole < 7200) return `${Math.round(whole / 60)}\u00a0min`;
  return whole < 172800 ? `${Math.round(whole / 3600)}\u00a0h` : `${Math.round(whole / 86400)}\u00a0days`;
}

// For a column, whose times must all have one unit.
export function minutes(seconds) {
  if (seconds == null) return "–";
  const whole = Math.round(Math.max(seconds, 0));
  return `${Math.floor(whole / 60).toLocaleString("en")}:${String(whole % 60).padStart(2, "0")}`;
}

export const cell = (words, className = "") => make("td", {title: words ?? "", className}, words ?? "–");

export const panelTitle = (title, remark, close) => make(
  "div", {className: "title"}, make("div", {}, make("h3", {}, title), note(remark)),
  make("button", {name: "close", onclick: close}, "Clear"),
);

// A long list is one stop for the Tab key. The arrow keys move within it.
export function rove(list) {
  const buttons = () => [...list.querySelectorAll("button")];
  const mark = () => {
    const stop = list.contains(document.activeElement) ? document.activeElement : buttons()[0];
    buttons().forEach((button) => (button.tabIndex = button === stop ? 0 : -1));
  };
  new MutationObserver(mark).observe(list, {childList: true});
  list.addEventListener("focusin", mark);
  list.onkeydown = (event) => {
    const step = {ArrowDown: 1, ArrowUp: -1}[event.key];
    if (!step) return;
    event.preventDefault();
    buttons()[buttons().indexOf(document.activeElement) + step]?.focus();
  };
}

export const counted = (count, noun) => `${count.toLocaleString("en")} ${noun}${count === 1 ? "" : "s"}`;

export async function get(path, parameters = {}) {
  const token = sessionStorage.getItem("token");
  // The first look at the past loads the model.
  const patience = "at" in parameters ? 120000 : 8000;
  const response = await fetch(`api/${path}?${new URLSearchParams(parameters)}`, {
    headers: token ? {Authorization: `Bearer ${token.replace(/[^!-~]/g, " ")}`} : {},
    signal: AbortSignal.timeout(patience),
  }).catch(() => {
    throw new Error("fabroute does not answer.");
  });
  const content = await response.json().catch(() => ({error: `fabroute answered with status ${response.status}.`}));
  if (!response.ok) throw Object.assign(new Error(content.error), {status: response.status});
  return {content, age: Number(response.headers.get("Age"))};
}
