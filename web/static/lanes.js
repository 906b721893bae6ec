"use strict";
// Draws the part of a session that is in view: its rate, and below that its RMSSD or, from close enough, its ECG.

const ECG_UNDER_S = 40, BEATS_UNDER_S = 1200;
const TICKS_S = [0.2, 1, 2, 5, 10, 30, 60, 120, 300, 600, 1800, 3600, 7200, 21600, 86400, 604800];
let session = null, view = null, loaded = null; // `view` is [from, to], and `loaded` has the beats and the ECG around it

const aheadAt = (t) => (session.clock.findLast(([since]) => since <= t) ?? session.clock[0])?.[1];

// A time of day names its day, and a time since the start its units, so that neither can pass for the other.
function momentOf(t, step = 1, withDay = true) {
  if (!session.clock.length) {
    const s = Math.floor(t + 1e-3), tenths = step < 1 ? `.${Math.round(10 * (t - s))}` : "";
    const seconds = step < 60 || s < 60 ? `${s < 60 ? s : two(s % 60)}${tenths} s` : "";
    return `${s < 60 ? "" : lengthOf(s - (s % 60))} ${seconds}`.trim();
  }
  const wall = t + aheadAt(t);
  return `${withDay ? `${weekdayOf(wall)} ` : ""}${step < 86400 ? timeOf(wall, step < 1 ? 10 : step < 60 ? 8 : 5) : dayOf(wall)}`;
}

function drawTimes(ctx, x, [from, to], top, bottom, width) {
  const step = TICKS_S.find((each) => x(from + each) - x(from) > (each < 60 ? 105 : 70)) ?? (to - from) / 4, ahead = aheadAt(from) ?? 0;
  let day = null;
  for (let t = Math.ceil((from + ahead) / step) * step - ahead; t <= to; t += step) {
    stroke(ctx, "--rule", 1, (point) => { point(x(t), top); point(x(t), bottom); });
    const own = Math.floor((t + (aheadAt(t) ?? 0) + 1e-3) / 86400), text = momentOf(t, step, own !== day);
    if (x(t) + ctx.measureText(text).width / 2 < width) write(ctx, text, x(t), bottom + 12, "center");
    day = own;
  }
}

function drawSpans(ctx, x, [from, to], top, bottom) {
  const episodes = session.episodes.filter((each) => each.kind !== "unusable").map((each) => [each.start, each.stop]);
  for (const [spans, ink, least] of [[session.unusable, "--unusable", 0], [episodes, "--episode", 3]]) {
    ctx.fillStyle = colour(ink);
    for (const [start, stop] of spans.filter(([start, stop]) => start < to && stop > from)) {
      const left = x(Math.max(start, from));
      ctx.fillRect(left, top, Math.max(x(Math.min(stop, to)) - left, least), bottom - top);
    }
  }
}

const indicesIn = (times, from, to) => [...times.keys()].filter((i) => times[i] >= from && times[i] <= to);

function within(ctx, top, bottom, width, draw) {
  ctx.save();
  ctx.beginPath();
  ctx.rect(LEFT, top, width - LEFT, bottom - top);
  ctx.clip();
  draw();
  ctx.restore();
}

function drawTrend(ctx, x, trend, title, ink, [top, bottom], width) {
  const shown = indicesIn(trend.time, view[0] - trend.window, view[1] + trend.window), values = shown.map((i) => trend.value[i]);
  write(ctx, `${title}, for each ${lengthOf(trend.window)}`, LEFT, top - 10);
  if (!values.some(Number.isFinite)) return write(ctx, "Withheld here.", (LEFT + width) / 2, (top + bottom) / 2, "center");
  const y = upright(ctx, values, top, bottom, width, 20);
  within(ctx, top, bottom, width, () => {
    stroke(ctx, ink, shown.length > width ? 1 : 1.6, (to) => shown.forEach((i) => to(x(trend.time[i]), y(trend.value[i]))));
    ctx.fillStyle = colour(ink);
    if (shown.length < width / 6) shown.forEach((i) => dot(ctx, x(trend.time[i]), y(trend.value[i]), 2));
  });
}

function drawIntervals(ctx, x, [top, bottom], width) {
  const shown = indicesIn(loaded.time, ...view).filter((i) => loaded.rr[i]), inks = {};
  write(ctx, "Heart rate of each beat, bpm", LEFT, top - 10);
  if (!shown.length) return;
  const y = upright(ctx, shown.map((i) => 60 / loaded.rr[i]), top, bottom, width, 20);
  for (const i of shown) {
    const ink = (loaded.usable[i] && KIND_COLOURS[loaded.kind[i]]) || "--soft";
    ctx.fillStyle = inks[ink] ??= colour(ink);
    dot(ctx, x(loaded.time[i]), y(60 / loaded.rr[i]), shown.length > width / 2 ? 1.5 : 3);
  }
}

// Large squares are 0.2 s wide. Each is 0.5 mV high where that fits, or else a round number.
function drawGrid(ctx, x, y, middle, square, [top, bottom], width) {
  for (const [parts, ink] of [[5, "--fine-grid"], [1, "--grid"]]) {
    const across = 0.2 / parts, up = square / parts;
    if (x(across) - x(0) < 4) continue;
    stroke(ctx, ink, 1, (to) => {
      for (let t = Math.ceil(view[0] / across) * across; t < view[1]; t += across) { to(x(t), top); to(x(t), bottom); to(); }
      for (let i = -Math.floor((bottom - top) / 2 / (y(0) - y(up))); y(middle + i * up) >= top; i++) { to(LEFT, y(middle + i * up)); to(width, y(middle + i * up)); to(); }
    });
  }
}

function drawEcg(ctx, x, [top, bottom], width) {
  const say = (text) => write(ctx, text, (LEFT + width) / 2, (top + bottom) / 2, "center");
  const stretches = (loaded?.ecg ?? []).map(([time, fs, samples]) => {
    const [first, last] = view.map((t) => Math.max(Math.round((t - time) * fs), 0));
    return [time + Math.max(first - 1, 0) / fs, fs, samples.subarray(Math.max(first - 1, 0), last ? last + 2 : 0)];
  });
  const [low, high] = extremes(stretches.flatMap(([, , samples]) => extremes(samples)));
  if (!(high >= low)) {
    if (!loaded?.hasEcg || loaded.from > view[0] || loaded.to < view[1]) return say(loaded?.problem ?? "Loading…");
    return say(session.unit == null ? "This file has beats, but no ECG." : "No ECG here: it was dropped for room, or none came.");
  }
  // What is around the view sets the scale too, so that a flat stretch is not blown up.
  const range = Math.max(high - low, loaded.height, (session.millivolt ?? 0) / 2) || 1, middle = (low + high) / 2;
  const side = clamp(x(0.2) - x(0), 24, 60), nSquares = (bottom - top - 50) / side;
  const square = range < 0.5 * nSquares * session.millivolt && range > 0.1 * nSquares * session.millivolt ? session.millivolt / 2 : roundBelow((2.5 * range) / nSquares);
  const y = (value) => (top + bottom) / 2 - ((value - middle) / square) * side;
  const tall = session.millivolt ? `${+(square / session.millivolt).toPrecision(2)} mV` : `${square} ${session.unit || "units"}`;
  write(ctx, `ECG. A large square is 0.2 s by ${tall}`, LEFT, top - 10);
  within(ctx, top, bottom, width, () => {
    drawGrid(ctx, x, y, middle, square, [top, bottom], width);
    stroke(ctx, "--ink", 1.3, (to) => stretches.forEach(([time, fs, samples]) => { samples.forEach((value, i) => to(x(time + i / fs), y(value))); to(); }));
    for (const i of indicesIn(loaded.time, view[0], view[1] + 30)) {
      const gap = x(loaded.rr[i] ?? 0) - x(0);
      if (gap > 50) write(ctx, `${milliseconds(loaded.rr[i])} ms`, x(loaded.time[i]) - gap / 2, bottom - 10, "center");
    }
    ctx.font = "bold 13px system-ui, sans-serif";
    for (const i of indicesIn(loaded.time, ...view)) write(ctx, loaded.kind[i], x(loaded.time[i]), top + 11, "center", (loaded.usable[i] && KIND_COLOURS[loaded.kind[i]]) || "--soft");
  });
}

const placeOn = ([from, to], width) => (t) => LEFT + ((t - from) / (to - from)) * (width - LEFT);

function drawMarkers(ctx, x, top, bottom) {
  let free = 0;
  for (const [text, t] of session.markers.filter(([, t]) => t >= view[0] && t <= view[1])) {
    stroke(ctx, "--soft", 1, (to) => { to(x(t), top); to(x(t), bottom); });
    if (x(t) > free) write(ctx, text.slice(0, 24), x(t) + 4, top + 8, "left", "--ink");
    free = Math.max(free, x(t) + 8 + ctx.measureText(text.slice(0, 24)).width);
  }
}

function drawTimeline() {
  const { ctx, width, height } = cleared($("timeline")), x = placeOn(view, width), seconds = view[1] - view[0];
  // The ECG's lane grows as it comes near.
  const nearness = clamp(Math.log((5 * ECG_UNDER_S) / seconds) / Math.log(5), 0, 1), border = (0.58 - 0.32 * nearness) * height;
  const upper = [22, border - 14], lower = [border + 12, height - 24];
  for (const lane of [upper, lower]) drawSpans(ctx, x, view, ...lane);
  drawTimes(ctx, x, view, seconds <= ECG_UNDER_S ? lower[1] : lower[0], lower[1], width);
  if (seconds <= BEATS_UNDER_S && loaded?.time.length && loaded.from <= view[0] && loaded.to >= view[1]) drawIntervals(ctx, x, upper, width);
  else drawTrend(ctx, x, session.rate, "Heart rate, bpm", "--line", upper, width);
  if (seconds <= ECG_UNDER_S) drawEcg(ctx, x, lower, width);
  else drawTrend(ctx, x, session.rmssd, "RMSSD, ms", "--good", lower, width);
  drawMarkers(ctx, x, upper[0], lower[1]);
}

function drawOverview() {
  const { ctx, width, height } = cleared($("overview")), all = [session.start, session.stop], x = placeOn(all, width);
  const [low, high] = extremes(session.rate.value), y = (value) => (value == null ? NaN : height - 4 - ((value - low) / (high - low || 1)) * (height - 8));
  drawSpans(ctx, x, all, 0, height);
  stroke(ctx, "--soft", 1, (to) => session.rate.time.forEach((t, i) => to(x(t), y(session.rate.value[i]))));
  const left = Math.min(x(view[0]), width - 5), right = Math.min(Math.max(x(view[1]), left + 4), width - 1);
  stroke(ctx, "--line", 2, (to) => [[left, 1], [right, 1], [right, height - 1], [left, height - 1], [left, 1]].forEach((point) => to(...point)));
}
