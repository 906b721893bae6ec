"use strict";
// Stream names come from devices. They only ever reach the page through textContent and title.

const OLD_S = 2.4;
const $ = (id) => document.getElementById(id);
const colour = (name) => getComputedStyle(document.documentElement).getPropertyValue(name);
const whole = (value) => (value == null ? "–" : value.toFixed(0));
const milliseconds = (seconds) => whole(seconds == null ? null : 1000 * seconds);
const counted = (n, noun) => `${n} ${noun}${n === 1 ? "" : "s"}`;

// Touching only what has changed is what keeps a page of hundreds of tiles smooth.
function setText(element, text) {
  if (element.textContent !== text) element.textContent = text;
}

function showState(element, stream) {
  setText(element, stream.rhythm === "irregular" && element.id !== "state" ? "irregular" : stream.words);
  if (element.dataset.state !== stream.state) element.dataset.state = stream.state;
}

function address(route, streams) {
  const query = new URLSearchParams(location.search); // it may hold the token
  query.delete("stream");
  for (const name of streams) query.append("stream", name);
  return `${route}?${query}`;
}

// Null if it fails: the feed is what reports a lost gateway.
const ask = (route, streams) => fetch(address(route, streams)).then((r) => (r.ok ? r.json() : null)).catch(() => null);
