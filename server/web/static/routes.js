// Decisions: the list, and the one that is open with its other candidates.

import {byId, cell, duration, fill, make, minutes, note, panelTitle} from "./parts.js";

const RIVALS_DRAWN = 3;

export const keyOf = (call) => `${call.called_at} ${call.command_id}`;

function actual(call, written = duration) {
  if (call.actual_seconds == null) return [call.progress];
  const kept = call.actual_seconds <= call.p90_seconds;
  const verdict = call.followed ? (kept ? "✓ kept" : "✗ late") : call.fallback ? "" : "another way";
  return [written(call.actual_seconds), verdict];
}

export function showCalls(calls, picked, open, whenEmpty, offer) {
  const tag = (words) => words && make("span", {className: "tag"}, words);
  const rows = calls.map((call) => make(
    "tr", {className: keyOf(call) === picked ? "picked" : "", onclick: () => open(call)},
    cell(call.time),
    make(
      "td", {}, make("button", {className: "plain", name: keyOf(call)}, call.command_id),
      tag(call.shadow && "shadow"), tag(call.arm === "usual" && "usual arm"),
    ),
    cell(call.carrier_id), cell(call.origin), cell(call.destination),
    call.fallback
      ? call.trial_control
        ? make("td", {colSpan: 2, className: "number"}, "Routed by the MCS")
        : make("td", {colSpan: 2, className: "number fault"}, `Fallback: ${call.fallback}`)
      : [cell(minutes(call.total_seconds), "number"), cell(minutes(call.p90_seconds), "number")],
    cell(actual(call, minutes).join("  "), call.followed && call.actual_seconds > call.p90_seconds ? "fault" : ""),
  ));
  fill(byId("calls"), rows.length ? rows : make("tr", {}, make("td", {colSpan: 8}, note(whenEmpty, "span"), offer)));
}

// `singled` is the other candidate that the pointer or the keyboard is on, if any.
export function linesOf(answer, singled) {
  if (answer?.story) {
    return [{corners: answer.passed, colour: "#0b7a55", width: 4}, {corners: answer.ahead, colour: "#5b3fc4", width: 4, dash: "dash"}];
  }
  if (!answer?.routes) return [];
  const [chosen, rivals] = [true, false].map((wanted) => answer.routes.filter((route) => route.chosen === wanted));
  const drawn = singled == null ? rivals.slice(0, RIVALS_DRAWN) : answer.routes.slice(singled, singled + 1);
  return [
    ...(answer.taken ? [{corners: answer.taken.corners, colour: "#0b7a55", width: 3, dash: "dot"}] : []),
    ...chosen.map(({corners}) => ({corners, colour: "#5b3fc4", width: 5})),
    ...drawn.map(({corners}) => ({corners, colour: "#4b5866", width: singled == null ? 2 : 3.5, dash: "dash"})),
  ];
}

export function endsOf(answer) {
  const corners = answer?.story ? [...answer.passed, ...answer.ahead] : (answer?.routes?.[0] ?? answer?.taken)?.corners ?? [];
  const end = (at, inside, name) => (
    {at, inside, size: 19, colour: "#5b3fc4", label: name, strong: true, hover: [name]}
  );
  return corners.length ? [end(corners[0], "A", answer.origin), end(corners.at(-1), "B", answer.destination)] : [];
}

export function decisionPanel(answer, {single, close, follow}) {
  const fact = (title, value, remark) => (
    make("div", {}, make("dt", {}, title), make("dd", {}, value, note(remark, "span")))
  );
  const steps = ({way}) => way.split(/(?<= › )/).map((step) => make("span", {className: "step"}, step));
  const stroke = () => make("td", {}, make("span", {className: "stroke"}));
  const row = (route, index) => {
    const [onmouseenter, onmouseleave] = [() => single(route.chosen ? null : index), () => single(null)];
    const extra = route.total_seconds - answer.total_seconds;
    return make(
      "tr", {className: route.chosen ? "chosen" : "rival", onmouseenter, onmouseleave},
      stroke(),
      make(
        "td", {title: route.nodes},
        make("button", {className: "plain", name: index, onfocus: onmouseenter, onblur: onmouseleave}, steps(route)),
        note(route.remark),
      ),
      make("td", {className: "number"}, route.chosen ? "chosen" : route.total_seconds == null ? "–"
        : answer.fallback ? minutes(route.total_seconds) : `${extra < -0.5 ? "−" : "+"}${minutes(Math.abs(extra))}`),
    );
  };
  const who = answer.command_id ? [answer.command_id, answer.carrier_id] : ["Dry run"];
  return [
    panelTitle(
      `${answer.origin} → ${answer.destination}`,
      [...who, answer.time, answer.shadow && "shadow call"].filter(Boolean).join(" · "), close,
    ),
    answer.fallback
      ? make("p", {className: answer.trial_control ? "" : "fault"}, `No advice (${answer.fallback}). The MCS uses its own routing.`)
      : make(
        "dl", {className: "facts"},
        fact("Expected", duration(answer.total_seconds)),
        fact("Promised", duration(answer.p90_seconds), "for nine in ten"),
        answer.command_id ? fact("Actual", ...actual(answer)) : fact("Of it waiting", duration(answer.queue_seconds)),
      ),
    answer.command_id && make("button", {name: "story", onclick: () => follow(answer.command_id)}, "Where did its time go?"),
    answer.why && make("p", {}, !answer.fallback && make("b", {}, "Why: "), answer.why),
    (answer.routes.length > 0 || answer.taken) && make(
      "table", {}, make("tr", {}, make("th"), make("th", {}, "Route"), make("th", {className: "number"}, "min:s")),
      answer.routes.map(row),
      answer.taken && make(
        "tr", {className: "taken"}, stroke(), make("td", {}, steps(answer.taken)), make("td", {className: "number"}, "taken"),
      ),
    ),
    note(answer.command_id ? "The map shows the queues at the time on the clock, not at this decision's." : answer.summary),
  ];
}
