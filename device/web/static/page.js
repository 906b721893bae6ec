"use strict";
// Stream names come from devices. They only ever reach the page through textContent and title.

const STALE_MS = 2000, RETRY_MS = 1500, OLD_S = 2.4;
const STATE_WORDS = { absent: "no beats", silent: "no signal" };
const $ = (id) => document.getElementById(id);
const colour = (name) => getComputedStyle(document.documentElement).getPropertyValue(name);
const whole = (value) => (value == null ? "–" : value.toFixed(0));
const milliseconds = (seconds) => whole(seconds == null ? null : 1000 * seconds);

const tiles = new Map();
let chosen = new URLSearchParams(location.hash.slice(1)).get("stream");
let feed, detail, heardAt = null, triedAt = 0;

function axis(extra) {
  const rule = { stroke: () => colour("--rule"), width: 1 };
  return { stroke: () => colour("--soft"), grid: rule, ticks: rule, ...extra };
}

function plot(id, height, series, extra) {
  const seconds = axis({ size: 32, values: (_, ticks) => ticks.map((t) => (t ? `${t} s` : "now")) });
  const chart = new uPlot({
    width: 300, height, legend: { show: false }, cursor: { show: false }, padding: [8, 16, 0, extra.y.show === false ? 16 : 0],
    series: [{}, { stroke: () => colour("--line"), width: 1.5, ...series }],
    ...extra, axes: [seconds, axis(extra.y)],
  }, [[], []], $(id));
  new ResizeObserver(() => chart.setSize({ width: $(id).clientWidth || 300, height })).observe($(id));
  return chart;
}

function drawWaves(chart) {
  const { left, top, height } = chart.bbox;
  for (const [kind, onset, offset] of detail?.waves ?? []) {
    const from = Math.max(chart.valToPos(onset, "x", true), left), to = chart.valToPos(offset, "x", true);
    chart.ctx.fillStyle = colour(`--${kind}`);
    if (to > from) chart.ctx.fillRect(from, top, to - from, height);
  }
}

function drawBeats(chart) {
  chart.ctx.fillStyle = colour("--beat");
  for (const [time] of detail?.beats ?? []) {
    const value = chart.data[1][chart.valToIdx(time)];
    if (time < chart.scales.x.min || value == null) continue;
    chart.ctx.beginPath();
    chart.ctx.arc(chart.valToPos(time, "x", true), chart.valToPos(value, "y", true), 4 * devicePixelRatio, 0, 7);
    chart.ctx.fill();
  }
}

const trace = plot("trace", 220, { points: { show: false } }, {
  scales: {
    x: { time: false, range: () => [innerWidth < 600 ? -4 : -8, 0] },
    y: { range: (_, low, high) => [(low ?? 0) - 0.08, (high ?? 0) + 0.08] },
  },
  y: { show: false }, hooks: { drawClear: [drawWaves], draw: [drawBeats] },
});
const intervals = plot("rr", 140, { points: { show: true, size: 5, fill: () => colour("--line") } }, {
  scales: {
    x: { time: false, range: (_, first) => [Math.max(Math.min(first ?? 0, -30), -180), 0] },
    y: { range: (_, low, high) => [(low ?? 800) - 40, (high ?? 800) + 40] },
  },
  y: { size: 48 },
});

function showState(element, state) {
  element.textContent = STATE_WORDS[state] ?? state;
  element.dataset.state = state;
}

function newTile(name) {
  const tile = $("tile").content.firstElementChild.cloneNode(true);
  tile.querySelector(".name").textContent = tile.title = name;
  tile.onclick = () => {
    chosen = name;
    history.replaceState(null, "", `#${new URLSearchParams({ stream: name })}`);
    connect();
    scrollTo({ top: 0, behavior: "smooth" });
  };
  tiles.set(name, tile);
  return tile;
}

function showTiles(streams) {
  const names = new Set(streams.map((stream) => stream.name));
  for (const [name, tile] of tiles) if (!names.has(name)) { tile.remove(); tiles.delete(name); }
  streams.forEach((stream, place) => {
    const tile = tiles.get(stream.name) ?? newTile(stream.name), old = stream.age > OLD_S;
    if ($("tiles").children[place] !== tile) $("tiles").insertBefore(tile, $("tiles").children[place] ?? null);
    tile.classList.toggle("old", old);
    tile.setAttribute("aria-pressed", stream.name === detail?.name);
    showState(tile.querySelector(".state"), stream.state);
    tile.querySelector(".rate b").textContent = whole(stream.rate);
    const timing = old ? `${whole(stream.age)} s ago` : `delay ${milliseconds(stream.delay)} ms`;
    tile.querySelector(".facts").textContent = `${timing} · ${stream.gaps} ${stream.gaps === 1 ? "gap" : "gaps"}`;
  });
}

function showDetail(stream) {
  $("detail").classList.toggle("old", stream.age > OLD_S);
  $("name").textContent = stream.name;
  showState($("state"), stream.state);
  $("rate").textContent = whole(stream.rate);
  $("rmssd").textContent = whole(stream.rate == null ? null : detail.rmssd);
  $("delay").textContent = milliseconds(stream.delay);
  $("key").hidden = !detail.waves.length;
  trace.setData([detail.trace.map((_, i) => (i + 1 - detail.trace.length) * detail.step), detail.trace]);
  intervals.setData([detail.beats.map(([time]) => time), detail.beats.map(([, rr]) => rr && 1000 * rr)]);
}

function show(frame) {
  heardAt = Date.now();
  detail = frame.detail;
  const stream = frame.tiles.find((tile) => tile.name === detail?.name);
  document.body.classList.remove("stale");
  const count = frame.streams > frame.tiles.length ? `${frame.tiles.length} of ${frame.streams}` : frame.streams;
  $("link").textContent = `Live · ${count} ${frame.streams === 1 ? "stream" : "streams"}`;
  $("empty").textContent = frame.streams ? "That stream has ended. Choose another." : "Waiting for a stream.";
  $("empty").hidden = Boolean(stream);
  $("detail").hidden = !stream;
  showTiles(frame.tiles);
  if (stream) showDetail(stream);
  if (stream && chosen == null) { chosen = stream.name; connect(); } // never slip to another person's trace
}

function connect() {
  feed?.close();
  triedAt = Date.now();
  const query = new URLSearchParams(location.search);
  if (chosen != null) query.set("stream", chosen);
  feed = new EventSource(`feed?${query}`);
  feed.onmessage = (message) => show(JSON.parse(message.data));
}

setInterval(() => {
  if (heardAt != null && Date.now() - heardAt < STALE_MS) return;
  document.body.classList.add("stale");
  if (heardAt != null) $("link").textContent = `Stale for ${whole((Date.now() - heardAt) / 1000)} s · reconnecting`;
  if (Date.now() - triedAt > RETRY_MS * (feed.readyState === EventSource.CONNECTING ? 2 : 1)) connect();
}, 250);
connect();
