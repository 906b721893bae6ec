"use strict";
// The feed, and the state of the gateway.

const STALE_MS = 2000, RETRY_MS = 1500;
let chosen = new URLSearchParams(location.hash.slice(1)).get("stream");
let feed, heardAt = null, triedAt = 0;

function choose(name) {
  chosen = name;
  history.replaceState(null, "", `#${new URLSearchParams({ stream: name })}`);
  connect();
  $("detail").scrollIntoView({ behavior: "smooth", block: "nearest" });
}

function showGateway({ source, sinks, drops, problems }, count) {
  const waiting = (sink) => (sink.waiting > (sink.up ? 100 : 0) ? `, ${counted(sink.waiting, "event")} waiting` : "");
  const cause = (part) => (!part.up && part.problem ? ` · ${part.problem}` : "");
  const parts = [
    [`From ${source.name}: ${source.up ? "up" : "down"}${cause(source)}`, !source.up, ""],
    ...sinks.map((sink) => [`To ${sink.name}: ${sink.up ? "up" : "down"}${waiting(sink)}${cause(sink)}`, !sink.up, sink.problem]),
    ...problems.map((problem) => [problem, true, ""]),
    ...drops.map((drop) => [`${drop.count} ${drop.name}`, true, drop.meaning]),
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

function show(frame) {
  heardAt = Date.now();
  document.body.classList.remove("stale");
  showGateway(frame.gateway, frame.streams);
  setText($("empty"), frame.streams ? "That stream has ended. Choose another." : "Waiting for a stream.");
  $("empty").hidden = Boolean(frame.detail);
  showDetail(frame.detail);
  if (frame.tiles) showTiles(frame.tiles);
  if (frame.detail && chosen == null) { chosen = frame.detail.name; connect(); } // never slip to another person's trace
}

function connect() {
  feed?.close();
  triedAt = Date.now();
  feed = new EventSource(`${address("feed", chosen == null ? [] : [chosen])}&lean`);
  feed.onmessage = (message) => show(JSON.parse(message.data));
}

setInterval(() => {
  if (heardAt != null && Date.now() - heardAt < STALE_MS) return;
  document.body.classList.add("stale");
  if (heardAt != null) setText($("link"), `Stale for ${whole((Date.now() - heardAt) / 1000)} s · reconnecting`);
  if (Date.now() - triedAt > RETRY_MS * (feed.readyState === EventSource.CONNECTING ? 2 : 1)) connect();
}, 250);
connect();
