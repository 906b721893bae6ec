"use strict";
// Stream names come from devices. They only ever reach the page through textContent and title.

const OLD_S = 2.4;
const KIND_COLOURS = { N: "--good", S: "--noisy", V: "--beat", P: "--paced" };
const $ = (id) => document.getElementById(id);
const colour = (name) => getComputedStyle(document.documentElement).getPropertyValue(name);
const whole = (value) => (value == null ? "–" : value.toFixed(0));
const milliseconds = (seconds) => whole(seconds == null ? null : 1000 * seconds);
const counted = (n, noun) => `${n} ${noun}${n === 1 ? "" : "s"}`;
const clamp = (value, low, high) => Math.max(Math.min(value, high), low);
const two = (n) => String(n).padStart(2, "0");
const place = () => new URLSearchParams(location.hash.slice(1));
const linkTo = (fields) => `#${new URLSearchParams(fields)}`;

// Touching only what has changed is what keeps a page of hundreds of tiles smooth.
function setText(element, text) {
  if (element.textContent !== text) element.textContent = text;
}

function make(tag, properties = {}, ...children) {
  const element = Object.assign(document.createElement(tag), properties);
  element.append(...children);
  return element;
}

function lengthOf(seconds) {
  const s = Math.round(seconds), minutes = Math.floor(s / 60);
  if (s < 60) return `${s} s`;
  return minutes < 60 ? `${minutes} min${s % 60 ? ` ${two(s % 60)} s` : ""}` : `${Math.floor(minutes / 60)} h ${two(minutes % 60)} min`;
}

// The largest of 1, 2, 5, 10 and so on that is not above it.
function roundBelow(value) {
  const power = 10 ** Math.floor(Math.log10(value));
  return +(power * ([5, 2].find((step) => step * power <= value) ?? 1)).toPrecision(1);
}

function samplesOf(base64) {
  return new Float32Array(Uint8Array.from(atob(base64), (letter) => letter.charCodeAt(0)).buffer);
}

function save(blob, name) {
  const link = make("a", { href: URL.createObjectURL(blob), download: name });
  link.click();
  setTimeout(() => URL.revokeObjectURL(link.href), 60000);
}

const address = (route, fields = []) => `page/${route}?${new URLSearchParams(fields)}`;

// A cookie has taken the token's place, so that a bookmark or a copied link does not hold it.
if (location.search) history.replaceState(null, "", location.pathname + location.hash);

const REFUSED = "The token is refused. Load the page again to give the new one.";

// It throws an Error whose message is for people.
async function request(route, fields, options) {
  const response = await fetch(address(route, fields), options).catch(() => null);
  if (response?.ok) return response;
  throw new Error(!response ? "beatgraph does not answer." : response.status === 401 ? REFUSED : await response.text());
}

const ask = async (route, fields, options) => (await request(route, fields, options)).json();
const ofStreams = (names) => names.map((name) => ["stream", name]);
// Null if it fails: the frames are what report a lost gateway.
const askOf = (route, names) => ask(route, ofStreams(names)).catch(() => null);
