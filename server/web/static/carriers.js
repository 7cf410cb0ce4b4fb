// Carriers: the late ones, those at a device, and the story of one.

import {byId, cell, counted, duration, fill, make, minutes, note, panelTitle} from "./parts.js";

const nameOf = (carrier) => carrier.carrier_id ?? carrier.command_id;
const link = (id, words, follow) => make("button", {className: "plain link", name: id, onclick: () => follow(id)}, words);

export function showLate({count, listed}, follow) {
  byId("late-count").textContent = count;
  byId("late-count").classList.toggle("some", count > 0);
  const rows = listed.map((each) => make(
    "tr", {onclick: () => follow(each.command_id)},
    make("td", {}, make("button", {className: "plain", name: each.command_id}, nameOf(each))),
    cell(each.device ? `${each.node}, for ${each.device}` : each.node), cell(minutes(each.seconds_there), "number"),
    cell(each.destination), cell(each.promised ?? "nothing"), cell(each.expected ?? "not known"),
    each.seconds_late > 0 ? cell(minutes(each.seconds_late), "number fault") : cell(null, "number"),
  ));
  const remark = count > listed.length ? `And ${count - listed.length} more.` : !count && "No carrier is late.";
  fill(byId("late"), rows, remark && make("tr", {}, make("td", {colSpan: 7}, note(remark, "span"))));
}

export function devicePanel({device, there, coming}, about, {follow, close}) {
  const table = (title, carriers, last) => [
    make("h3", {}, `${counted(carriers.length, "carrier")} ${title}`),
    carriers.length > 0 && make(
      "table", {}, make("tr", {}, make("th", {}, "Carrier"), make("th", {}, "At"), make("th", {className: "number"}, last)),
      carriers.map((each) => make(
        "tr", {}, make("td", {}, link(each.command_id, nameOf(each), follow)), cell(each.node),
        cell(minutes(each.seconds_there), "number"),
      )),
    ),
  ];
  return [
    panelTitle(device, "Device", close), about.map((words) => words && make("p", {}, words)),
    table("there", there, "For (min:s)"), table("on the way", coming, "For (min:s)"),
  ].flat();
}

export function storyPanel(story, {follow, close}) {
  const against = (title, [seconds, usual]) => (
    seconds != null && `${title} ${duration(seconds)}${usual == null ? "" : ` (usual ${duration(usual)})`}`
  );
  const bar = ([ready, started, completed]) => make("div", {className: "bar", ariaHidden: "true"}, [
    ["", ready], ["waiting", started - ready], ["moving", completed - started],
  ].map(([className, share]) => make("span", {className, style: `width: ${(100 * share).toFixed(1)}%`})));
  const entry = (each) => make(
    "li", {className: each.advice ? "advice" : ""}, make("time", {}, each.time),
    each.advice ? make("div", {}, each.advice) : make(
      "div", {}, make("b", {}, each.device ?? each.edge), each.device && note(` ${each.edge}`, "span"), bar(each.shares),
      [against("Wait", each.wait), against("move", each.move)].filter(Boolean).join(", "),
      each.remarks.map((words) => note(words)),
    ),
  );
  const who = [story.story, story.carrier_id, story.state].filter(Boolean).join(" · ");
  return [
    panelTitle(`${story.origin} → ${story.destination}`, who, close),
    make("p", {className: "verdict"}, story.verdict), story.outlook && make("p", {}, story.outlook),
    make("ol", {className: "timeline"}, story.entries.map(entry)),
    note("Amber is waiting and blue is moving. Usual is the median of that edge over 24 hours."),
    story.earlier.length > 0 && make(
      "p", {}, "Earlier commands: ", story.earlier.flatMap((each) => [link(each.command_id, each.time, follow), " "]),
    ),
  ];
}
