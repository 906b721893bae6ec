"use strict";
// A tile for each stream. Only those in sight are given a trace.

const SMALL_TRACE_MS = 400, MOST_TRACES = 100, LONGEST_QUERY = 6000, MANY = 4;
const tiles = new Map(), inSight = new Set();
let streams = [];
const watcher = new IntersectionObserver((entries) => {
  for (const { target, isIntersecting } of entries) inSight[isIntersecting ? "add" : "delete"](target.title);
});
const inTrouble = (stream) => stream.age > OLD_S || !["good", "starting"].includes(stream.state);

function newTile(name) {
  const element = $("tile").content.firstElementChild.cloneNode(true);
  const [state, rate, facts, canvas] = [".state", ".rate b", ".facts", "canvas"].map((part) => element.querySelector(part));
  element.querySelector(".name").textContent = element.title = name;
  element.onclick = () => choose(name);
  watcher.observe(element);
  tiles.set(name, { element, state, rate, facts, canvas });
  return tiles.get(name);
}

function showTiles(latest = streams) {
  streams = latest;
  const names = new Set(streams.map((stream) => stream.name)), wanted = $("filter").value.trim().toLowerCase();
  for (const [name, { element }] of tiles) {
    if (!names.has(name)) { watcher.unobserve(element); element.remove(); tiles.delete(name); inSight.delete(name); }
  }
  let next = $("tiles").firstElementChild;
  for (const stream of [...streams].sort((a, b) => inTrouble(b) - inTrouble(a))) {
    const { element, state, rate, facts } = tiles.get(stream.name) ?? newTile(stream.name), old = stream.age > OLD_S;
    if (element === next) next = next.nextElementSibling;
    else $("tiles").insertBefore(element, next);
    element.toggleAttribute("hidden", !stream.name.toLowerCase().includes(wanted) || ($("only-trouble").checked && !inTrouble(stream)));
    element.classList.toggle("old", old);
    element.classList.toggle("trouble", inTrouble(stream));
    const pressed = String(stream.name === detail?.name);
    if (element.ariaPressed !== pressed) element.setAttribute("aria-pressed", pressed);
    showState(state, stream);
    setText(rate, whole(stream.rate));
    const timing = old ? `${whole(stream.age)} s ago` : `delay ${milliseconds(stream.delay)} ms`;
    setText(facts, `${timing} · ${counted(stream.gaps, "gap")}${stream.battery == null ? "" : ` · battery ${stream.battery}%`}`);
  }
  document.body.classList.toggle("many", streams.length >= MANY);
  const troubled = streams.filter(inTrouble).length;
  setText($("trouble"), `${troubled} in trouble`);
  $("trouble").classList.toggle("bad", troubled > 0);
  $("finder").hidden = streams.length < 2 && !wanted && !$("only-trouble").checked;
}

function drawSmall(canvas, values, ink) {
  const ctx = canvas.getContext("2d"), top = Math.max(...values);
  ctx.clearRect(0, 0, canvas.width, canvas.height);
  Object.assign(ctx, { strokeStyle: ink, lineWidth: 2, lineJoin: "round" });
  ctx.beginPath();
  values.forEach((value, i) => {
    if (value != null) ctx[values[i - 1] == null ? "moveTo" : "lineTo"]((i * canvas.width) / values.length, 2 + (top - value) * (canvas.height - 4));
  });
  ctx.stroke();
}

async function keepSmallTraces() {
  const names = document.hidden ? [] : [...inSight].slice(0, MOST_TRACES), ink = colour("--line");
  while (address("", names).length > LONGEST_QUERY && names.length) names.pop();
  const traces = names.length ? await ask("page/traces", names) : null;
  traces?.forEach((values, i) => tiles.has(names[i]) && drawSmall(tiles.get(names[i]).canvas, values, ink));
  for (const name of names) if (inSight.delete(name)) inSight.add(name); // so that any beyond the limit get their turn
  setTimeout(keepSmallTraces, SMALL_TRACE_MS);
}

$("filter").oninput = $("only-trouble").onchange = () => showTiles();
keepSmallTraces();
