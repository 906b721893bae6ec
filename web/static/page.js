"use strict";
// Which view the address stands for.

let parts = null, turn = 0;

function reveal(view, tab, notice = "") {
  for (const main of document.querySelectorAll("main")) main.hidden = main.id !== view;
  for (const link of $("views").children) link.ariaCurrent = link.id === tab ? "page" : null;
  setText($("notice"), notice);
  $("notice").hidden = !notice;
}

const isSending = () => streams.some((stream) => stream.age <= OLD_S);

async function showRoom() {
  const notices = await ask("notices").catch(() => []);
  setText($("room"), notices.map((text) => `${text[0].toUpperCase()}${text.slice(1)}.`).join(" "));
  $("room").hidden = !notices.length || !$("live").hidden;
}

async function route() {
  const wanted = place(), own = ++turn, isFirstPage = ![...wanted].length;
  const goLive = () => { reveal("live", "to-live"); $("room").hidden = true; showLive(wanted.get("stream")); };
  if (!parts.history || (parts.live && (wanted.has("live") || wanted.has("stream") || (isFirstPage && isSending())))) return goLive();
  try {
    if (!$("session").hidden && wanted.get("session") === session.id) return goTo(wanted, true);
    const rows = await ask("sessions");
    if (own !== turn) return;
    showRoom();
    $("to-history").hidden = $("to-last").hidden = !parts.live && rows.length < 2;
    if (!rows.length) return isFirstPage && parts.live ? goLive() : reveal(null, "to-history", "No session has been kept yet. One appears half a minute after its first beat.");
    withUsualRanges(rows);
    if (wanted.has("history")) { reveal("history", "to-history"); return showHistory(rows, wanted); }
    const last = rows.at(-1).id, id = (wanted.get("session") ?? "last").replace(/^last$/, last), tab = id === last ? "to-last" : null;
    reveal(null, tab, "Opening the session…");
    const opened = await ask("session", { session: id });
    if (own !== turn) return;
    reveal("session", tab);
    showSession({ ...opened, id }, rows, wanted);
  } catch (problem) {
    if (own === turn) reveal(null, null, problem.message);
  }
}

async function begin() {
  try {
    parts = await ask("parts");
  } catch (problem) {
    setText($("link"), problem.message);
    return setTimeout(begin, 1000);
  }
  $("to-live").hidden = !(parts.live && parts.history);
  $("link").hidden = !parts.live;
  if (parts.live) { await nextFrame(); watchGateway(); }
  $("to-history").hidden = $("to-last").hidden = !parts.history;
  addEventListener("hashchange", route);
  // The first page gives way to a stream that starts, but not the other way round: a ward must stay in sight.
  setInterval(() => !location.hash && $("live").hidden && isSending() && route(), 500);
  route();
}

begin();
