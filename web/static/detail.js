"use strict";
// One stream: its trace, live or paused, its intervals and trend, and downloads.

const TREND_MS = 3000;
const span = () => (innerWidth < 600 ? 4 : 8);
let detail, paused = null, drawn = { beats: [], kinds: [], waves: [], height: 1 }, trendAt = 0;

function showState(element, stream) {
  const isIrregular = stream.rhythm === "irregular", state = isIrregular ? "irregular" : stream.state;
  setText(element, isIrregular ? "irregular" : stream.words);
  if (element.dataset.state !== state) element.dataset.state = state;
}

function ago(t, unit) {
  const [size, name] = unit >= 1800 ? [3600, "h"] : unit >= 60 ? [60, "min"] : [1, "s"];
  return t ? `${+(t / size).toFixed(1)} ${name}` : paused ? "0 s" : "now";
}

function axis(extra) {
  const rule = { stroke: () => colour("--rule"), width: 1 };
  return { stroke: () => colour("--soft"), grid: rule, ticks: rule, ...extra };
}

function plot(id, height, series, extra) {
  const incrs = [1, 2, 5, 10, 30, 60, 120, 300, 600, 1800, 3600, 7200, 21600];
  const times = axis({ size: 32, incrs, values: (_, ticks, _i, _space, unit) => ticks.map((t) => ago(t, unit)) });
  const chart = new uPlot({
    width: 300, height, legend: { show: false }, cursor: { show: false }, padding: [8, 24, 0, 0],
    series: [{}, ...series.map((each) => ({ stroke: () => colour("--line"), width: 1.5, points: { show: false }, ...each }))],
    ...extra, axes: [times, axis(extra.y)],
  }, [[], ...series.map(() => [])], $(id));
  new ResizeObserver(() => chart.setSize({ width: $(id).clientWidth || 300, height })).observe($(id));
  return chart;
}

function drawWaves(chart) {
  const { left, top, height } = chart.bbox;
  for (const [kind, onset, offset] of drawn.waves) {
    const from = Math.max(chart.valToPos(onset, "x", true), left), to = chart.valToPos(offset, "x", true);
    chart.ctx.fillStyle = colour(`--${kind}`);
    if (to > from) chart.ctx.fillRect(from, top, to - from, height);
  }
}

function drawBeats(chart) {
  const { ctx, scales } = chart;
  Object.assign(ctx, { font: `bold ${13 * devicePixelRatio}px system-ui, sans-serif`, textAlign: "center", textBaseline: "top" });
  drawn.beats.forEach(([time], i) => {
    const value = chart.data[1][chart.valToIdx(time)], x = chart.valToPos(time, "x", true);
    if (time < scales.x.min || time > scales.x.max || value == null) return;
    ctx.fillStyle = colour(KIND_COLOURS[drawn.kinds[i]] ?? "--soft");
    ctx.beginPath();
    ctx.arc(x, chart.valToPos(value, "y", true), 4 * devicePixelRatio, 0, 7);
    ctx.fill();
    ctx.fillText(drawn.kinds[i] ?? "", x, chart.bbox.top + 3 * devicePixelRatio);
  });
}

const traceEnd = () => (paused ? +$("back").value : 0);
const trace = plot("trace", 220, [{}], {
  scales: {
    x: { time: false, range: () => [traceEnd() - span(), traceEnd()] },
    y: { range: (_, low, high) => { const size = Math.max(high - low, drawn.height), middle = (low + high) / 2 || 0; return [middle - 0.58 * size, middle + 0.7 * size]; } },
  },
  y: { size: 56, values: (_, ticks) => ticks.map((value) => +value.toPrecision(6)) }, hooks: { drawClear: [drawWaves], draw: [drawBeats] },
});
const intervals = plot("rr", 140, [{ points: { show: true, size: 5, fill: () => colour("--line") } }], {
  scales: {
    x: { time: false, range: (_, first) => [Math.max(Math.min(first ?? 0, -30), -180), 0] },
    y: { range: (_, low, high) => [(low ?? 800) - 40, (high ?? 800) + 40] },
  },
  y: { size: 48 },
});
const trend = plot("trend", 140, [{}, { stroke: () => colour("--good") }], {
  scales: { x: { time: false, range: (_, first) => [Math.min(first ?? 0, -60), 0] }, y: { range: (_, _low, high) => [0, 1.15 * (high ?? 100)] } },
  y: { size: 48 },
});

function drawTrace(signal) {
  drawn = signal;
  trace.setData([signal.trace.map((_, i) => (i + 1 - signal.trace.length) * signal.step), signal.trace]);
  setText($("trace-title"), `ECG, ${signal.unit || "in the sender's units"}`);
}

async function showTrend(name) {
  trendAt = Date.now();
  const rows = await askOf("trend", [name]);
  if (rows && name === detail?.name) trend.setData(rows);
}

function showFigures({ tile, rmssd, dfa_a1, spans }) {
  $("detail").classList.toggle("old", tile.age > OLD_S && !paused);
  $("now").hidden = $("lately").hidden = Boolean(paused); // they would pass for those of the strip
  if (paused) return showState($("state"), { state: "paused", words: `paused at ${paused.when}` });
  showState($("state"), { ...tile, rhythm: null });
  setText($("rate"), whole(tile.rate));
  setText($("rhythm"), tile.rhythm ?? "–");
  $("rhythm").dataset.state = tile.rhythm;
  setText($("rmssd"), whole(rmssd));
  setText($("dfa"), dfa_a1?.toFixed(2) ?? "–");
  ["rmssd-span", "dfa-span"].forEach((id, i) => setText($(id), spans[i] ? `, last ${Math.round(spans[i])} s` : ""));
  setText($("delay"), milliseconds(tile.delay));
}

// A paused strip stays until another stream is chosen, even if its own has gone.
function showDetail(latest, name) {
  if (paused && name === detail.name) return;
  if (latest?.name !== detail?.name) { setPaused(null); trend.setData([[], [], []]); trendAt = 0; }
  detail = latest;
  $("detail").hidden = !detail;
  if (!detail) return;
  setText($("name"), detail.name);
  showFigures(detail);
  for (const what of detail.tile.ecg ? ["ECG", "beats"] : []) setText($(`save-${what.toLowerCase()}`), `Download ${what}, last ${lengthOf(detail.kept)}`);
  const hasEcg = detail.tile.ecg;
  for (const id of ["trace", "pause", "save-ecg"]) $(id).hidden = !hasEcg;
  $("key").hidden = !detail.waves.length;
  if (hasEcg) drawTrace({ ...detail, trace: detail.trace.map((share) => share && share * detail.height) });
  if (!hasEcg) { setText($("trace-title"), "No ECG: this strap sends only the intervals between its beats"); setText($("save-beats"), "Download the last beats"); }
  intervals.setData([detail.beats.map(([time]) => time), detail.beats.map(([, rr]) => rr && 1000 * rr)]);
  if (Date.now() - trendAt > TREND_MS) showTrend(detail.name);
}

function setPaused(past) {
  paused = past && { ...past, when: new Date().toLocaleTimeString() };
  setText($("pause"), past ? "Go live" : "Pause");
  $("back").hidden = !past;
  if (!past) return;
  Object.assign($("back"), { min: Math.min(Math.floor(span() - past.samples.length / past.fs), 0), value: 0 });
  const beats = past.beats.map(([sample]) => [(sample + 1 - past.end) / past.fs]), kinds = past.beats.map((beat) => beat[3]);
  showFigures(detail);
  $("key").hidden = true;
  drawTrace({ ...drawn, trace: past.samples, step: 1 / past.fs, beats, kinds, waves: [] });
}

async function pastOfDetail() {
  const name = detail.name, past = await askOf("past", [name]);
  if (!past || name !== detail?.name) return null;
  return { ...past, samples: Array.from(samplesOf(past.samples), (value) => (Number.isFinite(value) ? +value.toPrecision(7) : null)) };
}

async function download(what, header, rowsOf) {
  const name = detail.name, past = paused ?? (await pastOfDetail());
  if (!past) return;
  const text = [header, ...rowsOf(past).map((row) => row.join(","))].join("\n") + "\n";
  save(new Blob([text], { type: "text/csv" }), `${name.replace(/[^\p{L}\p{N}]+/gu, "-")}-${what}.csv`);
}

$("pause").onclick = async () => setPaused(paused ? null : await pastOfDetail());
$("back").oninput = () => drawTrace(drawn);
$("save-beats").onclick = () => download("beats", "sample,time,rr,kind,nn", (past) => past.beats);
$("save-ecg").onclick = () => download("ecg", "time (s),ecg", (past) =>
  past.samples.map((value, i, all) => [(past.time + (i - all.length) / past.fs).toFixed(6), value]));
