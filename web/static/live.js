"use strict";
// Frames from the gateway, and its state. Each is asked for, since a browser has six connections for all its tabs.

const FRAME_MS = 125, SLOW_FRAME_MS = 1000, TILES_MS = 450, STALE_MS = 2500;
let chosen = null, heardAt = null, tilesAt = 0, trouble = null;

function showGateway({ source, sinks, drops, problems }, count) {
  const waiting = (sink) => (sink.waiting > (sink.up ? 100 : 0) ? `, ${counted(sink.waiting, "event")} waiting` : "");
  const cause = (part) => (part.problem ? ` · ${part.problem}` : "");
  const parts = [
    [`From ${source.name}: ${source.up ? "up" : "down"}${cause(source)}`, !source.up, ""],
    ...sinks.map((sink) => [`To ${sink.name}: ${sink.up ? "up" : "down"}${waiting(sink)}${cause(sink)}`, !sink.up || !!sink.problem, sink.problem]),
    ...problems.map((problem) => [problem, true, ""]),
    ...drops.map((drop) => [`${drop.count} ${drop.name}${drop.last ? ` · the last: ${drop.last}` : ""}`, true, drop.meaning]),
  ];
  while ($("parts").children.length > parts.length) $("parts").lastChild.remove();
  parts.forEach(([text, bad, title], i) => {
    const item = $("parts").children[i] ?? $("parts").appendChild(document.createElement("li"));
    setText(item, text);
    item.classList.toggle("bad", bad);
    item.title = title;
  });
  const state = !source.up ? "Source down" : sinks.every((sink) => sink.up) ? "Live" : "Sink down";
  setText($("link"), `${state} · ${counted(count, "stream")}`);
  $("link").classList.toggle("bad", state !== "Live");
}

function showFrame(frame) {
  [heardAt, trouble] = [Date.now(), null];
  document.body.classList.remove("stale");
  showGateway(frame.gateway, frame.streams);
  if (frame.tiles) { tilesAt = Date.now(); showTiles(frame.tiles); }
  if ($("live").hidden) return;
  chosen ??= frame.detail?.name; // never slip to another person's trace
  showDetail(frame.detail, chosen);
  setText($("empty"), chosen == null ? "Waiting for a stream." : `${chosen} is not sending.`);
  $("empty").hidden = !$("detail").hidden;
}

// Nothing that was true a while ago may pass for the present.
function showStale() {
  const unknown = (stream) => ({ name: stream.name, state: "unknown", words: "unknown", age: Infinity });
  document.body.classList.add("stale");
  const since = heardAt == null ? "" : ` for ${lengthOf((Date.now() - heardAt) / 1000)}`;
  setText($("link"), trouble === REFUSED ? REFUSED : `No contact with the gateway${since} · reconnecting`);
  $("link").classList.add("bad");
  $("parts").replaceChildren();
  showTiles(streams.map(unknown));
  $("counts").hidden = true;
  if (detail) showFigures({ tile: unknown(detail.tile), spans: [] });
}

async function nextFrame() {
  const asked = $("live").hidden ? "\0" : chosen, fields = ofStreams(asked == null ? [] : [asked]);
  if (Date.now() - tilesAt > TILES_MS) fields.push(["tiles", ""]);
  try {
    const frame = await ask("frame", fields, { signal: AbortSignal.timeout(2 * STALE_MS) });
    if (asked === ($("live").hidden ? "\0" : chosen)) showFrame(frame);
  } catch (problem) {
    trouble = problem.message;
  }
}

async function followGateway() {
  const started = Date.now();
  await nextFrame();
  const pace = trouble || document.hidden || $("live").hidden ? SLOW_FRAME_MS : FRAME_MS;
  setTimeout(followGateway, started + pace - Date.now());
}

function watchGateway() {
  const started = Date.now();
  setInterval(() => (trouble === REFUSED || Date.now() - (heardAt ?? started) > STALE_MS) && showStale(), 250);
  followGateway();
}

function showLive(name) {
  if (name != null && name !== chosen) { chosen = name; showDetail(null, name); }
  nextFrame();
}
