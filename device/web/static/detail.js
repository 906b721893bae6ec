"use strict";
// One stream: its trace, live or paused, its intervals and trend, and downloads.

const KIND_COLOURS = { N: "--good", S: "--noisy", V: "--beat", P: "--paced" }, TREND_MS = 3000;
const span = () => (innerWidth < 600 ? 4 : 8);
let detail, paused = null, drawn = { beats: [], kinds: [], waves: [] }, trendAt = 0;

function ago(t, unit) {
  const [size, name] = unit >= 1800 ? [3600, "h"] : unit >= 60 ? [60, "min"] : [1, "s"];
  return t ? `${+(t / size).toFixed(1)} ${name}` : paused ? "paused" : "now";
}

function axis(extra) {
  const rule = { stroke: () => colour("--rule"), width: 1 };
  return { stroke: () => colour("--soft"), grid: rule, ticks: rule, ...extra };
}

function plot(id, height, series, extra) {
  const incrs = [1, 2, 5, 10, 30, 60, 120, 300, 600, 1800, 3600, 7200, 21600];
  const times = axis({ size: 32, incrs, values: (_, ticks, _i, _space, unit) => ticks.map((t) => ago(t, unit)) });
  const chart = new uPlot({
    width: 300, height, legend: { show: false }, cursor: { show: false }, padding: [8, 24, 0, extra.y.show === false ? 16 : 0],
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
    y: { range: (_, low, high) => (high > low ? [low - 0.08 * (high - low), high + 0.2 * (high - low)] : [low - 1, low + 1]) },
  },
  y: { show: false }, hooks: { drawClear: [drawWaves], draw: [drawBeats] },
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
}

async function showTrend(name) {
  trendAt = Date.now();
  const rows = await ask("page/trend", [name]);
  if (rows && name === detail?.name) trend.setData(rows);
}

function showDetail(latest) {
  if (latest?.name !== detail?.name) { setPaused(null); trend.setData([[], [], []]); trendAt = 0; }
  detail = latest;
  $("detail").hidden = !detail;
  if (!detail) return;
  const stream = detail.tile;
  $("detail").classList.toggle("old", stream.age > OLD_S && !paused);
  setText($("name"), stream.name);
  showState($("state"), stream);
  setText($("rate"), whole(stream.rate));
  setText($("rhythm"), stream.rhythm ?? "–");
  setText($("rmssd"), whole(detail.rmssd));
  setText($("dfa"), detail.dfa_a1?.toFixed(2) ?? "–");
  ["rmssd-span", "dfa-span"].forEach((id, i) => setText($(id), detail.spans[i] ? `, last ${Math.round(detail.spans[i])} s` : ""));
  setText($("delay"), milliseconds(stream.delay));
  if (paused) return;
  $("key").hidden = !detail.waves.length;
  drawTrace(detail);
  intervals.setData([detail.beats.map(([time]) => time), detail.beats.map(([, rr]) => rr && 1000 * rr)]);
  if (Date.now() - trendAt > TREND_MS) showTrend(detail.name);
}

function setPaused(past) {
  paused = past;
  setText($("pause"), past ? "Go live" : "Pause");
  $("back").hidden = !past;
  if (!past) return;
  Object.assign($("back"), { min: Math.min(Math.floor(span() - past.samples.length / past.fs), 0), value: 0 });
  const beats = past.beats.map(([sample]) => [(sample + 1 - past.end) / past.fs]);
  drawTrace({ trace: past.samples, step: 1 / past.fs, beats, kinds: past.beats.map((beat) => beat[3]), waves: [] });
}

async function pastOfDetail() {
  const name = detail.name, past = await ask("page/past", [name]);
  return name === detail?.name ? past : null;
}

async function download(what, header, rowsOf) {
  const name = detail.name, past = paused ?? (await pastOfDetail());
  if (!past) return;
  const text = [header, ...rowsOf(past).map((row) => row.join(","))].join("\n") + "\n", link = document.createElement("a");
  link.href = URL.createObjectURL(new Blob([text], { type: "text/csv" }));
  link.download = `${name.replace(/[^\p{L}\p{N}]+/gu, "-")}-${what}.csv`;
  link.click();
  setTimeout(() => URL.revokeObjectURL(link.href), 60000);
}

$("pause").onclick = async () => setPaused(paused ? null : await pastOfDetail());
$("back").oninput = () => drawTrace(drawn);
$("save-beats").onclick = () => download("beats", "sample,time,rr,kind,nn", (past) => past.beats);
$("save-ecg").onclick = () => download("ecg", "time (s),ecg", (past) =>
  past.samples.map((value, i, all) => [(past.time + (i - all.length) / past.fs).toFixed(6), value]));
