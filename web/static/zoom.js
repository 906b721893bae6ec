"use strict";
// Moves through a session: by dragging, scrolling, pinching, keys, buttons and addresses.

const NEAREST_S = 0.8, GLIDE_MS = 450, SETTLED_MS = 250;
const stripSeconds = () => clamp(($("timeline").clientWidth - LEFT) / 125, 4, 10); // about 25 mm a second
let frameAsked = false, glide = 0, aim = null, addressTimer, isLoading = false;

function allowed(from, to) {
  const seconds = clamp(to - from, NEAREST_S, Math.max(session.stop - session.start, NEAREST_S));
  const start = clamp((from + to - seconds) / 2, session.start, Math.max(session.stop - seconds, session.start));
  return [start, start + seconds];
}

async function loadAround() {
  const [from, to] = aim ?? view, seconds = to - from, hasEcg = seconds <= ECG_UNDER_S, { id } = session;
  const isThere = loaded && loaded.from <= from && loaded.to >= to && (loaded.hasEcg || !hasEcg);
  if (isLoading || isThere || seconds > BEATS_UNDER_S) return;
  const margin = hasEcg ? ECG_UNDER_S : seconds, span = { from: from - margin, to: to + margin };
  isLoading = true;
  const part = await ask("part", { session: id, ...span }).catch((problem) => ({ problem: problem.message }));
  isLoading = false;
  if (id !== session.id) return loadAround();
  if (part.problem) { loaded = { ...part, time: [], from: Infinity }; return drawTimeline(); }
  const ecg = part.ecg.map(([time, fs, samples]) => [time, fs, samplesOf(samples)]);
  const heights = ecg.flatMap(([time, fs, samples]) => part.time.map((t) => {
    const [low, high] = extremes(samples.subarray(...[-0.1, 0.1].map((by) => Math.max(Math.round((t + by - time) * fs), 0))));
    return high - low;
  })).filter((height) => height > 0).sort((a, b) => a - b);
  loaded = { ...part, ...span, ecg, hasEcg, height: heights[heights.length >> 1] ?? 0 };
  redraw();
}

function redraw() {
  if (frameAsked) return;
  frameAsked = true;
  requestAnimationFrame(() => {
    frameAsked = false;
    if ($("session").hidden) return;
    const seconds = view[1] - view[0];
    setText($("shown"), `${momentOf(view[0])} to ${momentOf(view[1])}, ${seconds < 10 ? `${seconds.toFixed(1)} s` : lengthOf(seconds)}`);
    drawTimeline();
    drawOverview();
    loadAround();
  });
}

function noteAddress() {
  clearTimeout(addressTimer);
  addressTimer = setTimeout(() => {
    const [from, to] = aim ?? view, isAll = to - from >= session.stop - session.start;
    if (!$("session").hidden) history.replaceState(null, "", linkTo({ session: session.id, ...(!isAll && { from: from.toFixed(2), to: to.toFixed(2) }) }));
  }, SETTLED_MS);
}

function setView(from, to) {
  [glide, aim, view] = [glide + 1, null, allowed(from, to)];
  redraw();
}

// Its length changes by a steady factor, about the one moment that is at the same place before and after.
function glideTo(from, to) {
  const own = ++glide, started = performance.now(), [first, last] = [view, (aim = allowed(from, to))];
  const [before, after] = [first, last].map(([a, b]) => b - a), isCalm = matchMedia("(prefers-reduced-motion: reduce)").matches;
  const step = () => {
    if (own !== glide) return;
    const done = isCalm ? 1 : Math.min((performance.now() - started) / GLIDE_MS, 1), eased = done * done * (3 - 2 * done);
    const seconds = before * (after / before) ** eased, share = Math.abs(after - before) > 1e-6 ? (seconds - before) / (after - before) : eased;
    view = first.map((t, i) => t + share * (last[i] - t));
    if (done < 1) requestAnimationFrame(step);
    else [view, aim] = [last, null];
    redraw();
  };
  step();
}

function goTo(wanted, smoothly) {
  const [from, to] = ["from", "to"].map((key) => parseFloat(wanted.get(key)));
  clearTimeout(addressTimer);
  (smoothly ? glideTo : setView)(...(from < to ? [from, to] : [session.start, session.stop]));
  if (from < to) $("zoom").scrollIntoView({ behavior: smoothly ? "smooth" : "auto", block: "nearest" });
}

function around(t, seconds) {
  glideTo(t - seconds / 2, t + seconds / 2);
  noteAddress();
}

function press(key) {
  const [from, to] = aim ?? view, seconds = to - from, move = { ArrowLeft: [-0.7, 1], ArrowRight: [0.7, 1], "+": [0, 0.4], "=": [0, 0.4], "-": [0, 2.5] }[key];
  if (move) around((from + to) / 2 + move[0] * seconds, move[1] * seconds);
  return move;
}

const shareAt = (event) => { const box = event.currentTarget.getBoundingClientRect(); return (event.clientX - box.left - LEFT) / (box.width - LEFT); };
const timeAt = (share) => view[0] + share * (view[1] - view[0]);

// The moment `t` comes to lie at this share of the width.
function pin(t, share, seconds) {
  const kept = clamp(seconds, NEAREST_S, session.stop - session.start);
  setView(t - share * kept, t + (1 - share) * kept);
  noteAddress();
}

const fingers = new Map(); // the moment that each one holds, and where it is
let travelled = 0;
Object.assign($("timeline"), {
  onpointerdown(event) {
    event.currentTarget.setPointerCapture(event.pointerId);
    travelled = fingers.size ? Infinity : 0;
    fingers.set(event.pointerId, { t: timeAt(shareAt(event)), share: shareAt(event) });
  },
  onpointermove(event) {
    const own = fingers.get(event.pointerId), other = [...fingers.values()].find((each) => each !== own);
    if (!own) return;
    travelled += Math.abs(shareAt(event) - own.share) * event.currentTarget.clientWidth;
    own.share = shareAt(event);
    const pinched = other && (own.t - other.t) / (own.share - other.share);
    if (travelled > 6) pin(own.t, own.share, pinched > 0 ? pinched : view[1] - view[0]);
  },
  onpointerup(event) {
    if (fingers.delete(event.pointerId) && travelled <= 6 && view[1] - view[0] > 1.01 * stripSeconds()) around(timeAt(shareAt(event)), stripSeconds());
  },
  onpointercancel: (event) => fingers.delete(event.pointerId),
  onkeydown: (event) => { if (!event.ctrlKey && !event.metaKey && !event.altKey && press(event.key)) event.preventDefault(); },
});
$("timeline").addEventListener("wheel", (event) => {
  const seconds = view[1] - view[0], lines = event.deltaMode ? 20 : 1, share = shareAt(event);
  if (event.deltaY > 0 && seconds >= session.stop - session.start) return; // so that the page can be scrolled past it
  event.preventDefault();
  pin(timeAt(share + (event.deltaX * lines) / event.currentTarget.clientWidth), share, seconds * Math.exp(event.deltaY * lines * (event.ctrlKey ? 0.01 : 0.003)));
}, { passive: false });
$("overview").onpointerdown = $("overview").onpointermove = (event) => {
  if (event.buttons) pin(session.start + shareAt(event) * (session.stop - session.start), 0.5, view[1] - view[0]);
};
for (const button of $("zoom").querySelectorAll("button")) {
  const { key, seconds } = button.dataset;
  button.onclick = () => (key ? press(key) : around(((aim ?? view)[0] + (aim ?? view)[1]) / 2, Math.min(+seconds || stripSeconds(), session.stop - session.start)));
}
onRedraw($("timeline"), () => session && redraw());
