"use strict";
// A tile for each stream. Only those in sight are given a trace.

const SMALL_TRACE_MS = 400, MOST_TRACES = 100, LONGEST_QUERY = 6000, MANY = 4;
const tiles = new Map(), inSight = new Set();
let streams = [];
const watcher = new IntersectionObserver((entries) => {
  for (const { target, isIntersecting } of entries) inSight[isIntersecting ? "add" : "delete"](target.title);
});
const inTrouble = (stream) => stream.age > OLD_S || !["good", "starting"].includes(stream.state);
const isIrregular = (stream) => !inTrouble(stream) && stream.rhythm === "irregular";
const urgency = (stream) => 2 * inTrouble(stream) + isIrregular(stream);

function newTile(name) {
  const element = $("tile").content.firstElementChild.cloneNode(true);
  const selectors = [".state", ".rate b", ".facts", "canvas", ".choose", ".dismiss"];
  const [state, rate, facts, canvas, choose, dismiss] = selectors.map((part) => element.querySelector(part));
  element.querySelector(".name").textContent = element.title = name;
  choose.onclick = () => { location.hash = linkTo({ stream: name }); setTimeout(() => $("detail").scrollIntoView({ behavior: "smooth", block: "nearest" }), 300); };
  dismiss.onclick = () => request("dismiss", { stream: name }, { method: "POST" }).catch(() => null);
  watcher.observe(element);
  tiles.set(name, { element, state, rate, facts, canvas, choose, dismiss });
  return tiles.get(name);
}

function showTiles(latest = streams) {
  streams = latest;
  const names = new Set(streams.map((stream) => stream.name)), wanted = $("filter").value.trim().toLowerCase();
  for (const [name, { element }] of tiles) {
    if (!names.has(name)) { watcher.unobserve(element); element.remove(); tiles.delete(name); inSight.delete(name); }
  }
  let next = $("tiles").firstElementChild;
  for (const stream of [...streams].sort((a, b) => urgency(b) - urgency(a))) {
    const { element, state, rate, facts, choose, dismiss } = tiles.get(stream.name) ?? newTile(stream.name), old = stream.age > OLD_S;
    if (element === next) next = next.nextElementSibling;
    else $("tiles").insertBefore(element, next);
    element.toggleAttribute("hidden", !stream.name.toLowerCase().includes(wanted) || ($("only-trouble").checked && !urgency(stream)));
    element.classList.toggle("old", old);
    element.classList.toggle("trouble", inTrouble(stream));
    element.classList.toggle("irregular", isIrregular(stream));
    dismiss.toggleAttribute("hidden", stream.state !== "silent");
    const pressed = String(stream.name === chosen);
    if (choose.ariaPressed !== pressed) choose.setAttribute("aria-pressed", pressed);
    showState(state, stream);
    setText(rate, whole(stream.rate));
    const timing = old ? `${lengthOf(stream.age)} ago` : `delay ${milliseconds(stream.delay)} ms`;
    setText(facts, stream.state === "unknown" ? "" : `${stream.ecg === false ? "no ECG · " : ""}${timing} · ${counted(stream.gaps, "gap")}${stream.battery == null ? "" : ` · battery ${stream.battery}%`}`);
  }
  document.body.classList.toggle("many", streams.length >= MANY);
  for (const [id, test, words] of [["trouble", inTrouble, "in trouble"], ["irregular", isIrregular, "irregular"]]) {
    const count = streams.filter(test).length;
    setText($(id), `${count} ${words}`);
    $(id).classList.toggle("some", count > 0);
  }
  $("counts").hidden = !streams.length || (streams.length < 2 && $("live").hidden);
  $("finder").hidden = streams.length < 2 && !wanted && !$("only-trouble").checked;
}

// With a bar of a round height, and that height.
function drawSmall(canvas, small, ink) {
  const ctx = canvas.getContext("2d"), { width, height } = canvas;
  ctx.clearRect(0, 0, width, height);
  if (!small?.trace.some((value) => value != null)) return;
  const values = small.trace, middle = (Math.max(...values) + Math.min(...values)) / 2, bar = roundBelow(small.height);
  Object.assign(ctx, { strokeStyle: ink, fillStyle: colour("--soft"), lineWidth: 2, lineJoin: "round", font: "18px system-ui, sans-serif" });
  ctx.beginPath();
  values.forEach((value, i) => {
    if (value != null) ctx[values[i - 1] == null ? "moveTo" : "lineTo"]((i * width) / values.length, height / 2 + (middle - value) * (height - 4));
  });
  ctx.stroke();
  ctx.fillRect(0, 2, 3, ((height - 4) * bar) / small.height);
  ctx.fillText(`${bar} ${small.unit.slice(0, 8)}`, 8, 16);
}

async function keepSmallTraces() {
  const names = document.hidden || $("live").hidden ? [] : [...inSight].slice(0, MOST_TRACES), ink = colour("--line");
  while (address("", ofStreams(names)).length > LONGEST_QUERY && names.length) names.pop();
  const traces = names.length ? await askOf("traces", names) : null;
  traces?.forEach((small, i) => tiles.has(names[i]) && drawSmall(tiles.get(names[i]).canvas, small, ink));
  for (const name of names) if (inSight.delete(name)) inSight.add(name); // so that any beyond the limit get their turn
  setTimeout(keepSmallTraces, SMALL_TRACE_MS);
}

$("filter").oninput = $("only-trouble").onchange = () => showTiles();
keepSmallTraces();
