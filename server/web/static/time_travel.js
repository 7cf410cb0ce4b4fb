// The time that this viewer looks at. No other viewer sees it, and it never reaches the routing state.

import {byId} from "./parts.js";

const STEP_MICROSECONDS = 60e6;
const PLAY_MICROSECONDS = 30e6;

// `at` is null for the present. Otherwise it is microseconds, or the site's local time as typed.
export const time = {at: null, playing: false, atLogEnd: false};
export const asOf = () => (time.at == null ? {} : {at: time.at});

let shown = null;

export function showTime(now) {
  shown = now;
  if (now.past) time.at = now.moment;
  if (document.activeElement !== byId("when")) byId("when").value = now.local;
  byId("present").hidden = !now.past;
  Object.assign(byId("play"), {textContent: time.playing ? "Pause" : "Play", disabled: !now.past});
  byId("later").disabled = !now.past;
}

// Playing ends where it catches up with the clock.
export function advance() {
  if (!time.playing || !shown?.past || time.at !== shown.moment) return;
  time.at += PLAY_MICROSECONDS;
  time.atLogEnd = false;
  if (time.at > 1000 * Date.now()) Object.assign(time, {at: null, playing: false});
}

export function watchTimeControls(refresh) {
  const go = (at) => {
    Object.assign(time, {at, atLogEnd: false, playing: time.playing && at != null});
    refresh();
  };
  const step = (direction) => shown && go((Number.isFinite(time.at) ? time.at : shown.moment) + direction * STEP_MICROSECONDS);
  byId("travel").onsubmit = (event) => {
    event.preventDefault();
    go(byId("when").value);
  };
  byId("earlier").onclick = () => step(-1);
  byId("later").onclick = () => step(1);
  byId("present").onclick = () => go(null);
  byId("play").onclick = () => {
    time.playing = !time.playing;
    refresh();
  };
}
