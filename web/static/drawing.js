"use strict";
// What the charts of the history share. They draw in CSS pixels.

const DAYS = ["Sun", "Mon", "Tue", "Wed", "Thu", "Fri", "Sat"];
const MONTHS = ["Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec"];
const LEFT = 40;
// Times of day are the gateway's own. They are handled as if they were in UTC, so that the browser's zone has no say.
const wallOf = (iso) => Date.parse(`${iso.slice(0, 19)}Z`) / 1000;
const dayOf = (wall) => { const d = new Date(1000 * wall); return `${d.getUTCDate()} ${MONTHS[d.getUTCMonth()]}`; };
const weekdayOf = (wall) => DAYS[new Date(1000 * wall).getUTCDay()];
const timeOf = (wall, letters) => new Date(Math.round(1000 * wall)).toISOString().slice(11, 11 + letters);

function cleared(canvas) {
  const [width, height, ctx] = [canvas.clientWidth, canvas.clientHeight, canvas.getContext("2d")];
  const size = [width, height].map((each) => Math.round(each * devicePixelRatio));
  if (canvas.width !== size[0] || canvas.height !== size[1]) [canvas.width, canvas.height] = size;
  ctx.setTransform(devicePixelRatio, 0, 0, devicePixelRatio, 0, 0);
  ctx.clearRect(0, 0, width, height);
  Object.assign(ctx, { font: "12px system-ui, sans-serif", lineJoin: "round", lineCap: "round", textBaseline: "middle" });
  return { ctx, width, height };
}

function write(ctx, text, x, y, align = "left", ink = "--soft") {
  Object.assign(ctx, { fillStyle: colour(ink), textAlign: align });
  ctx.fillText(text, x, y);
}

// `draw` is given a function that takes each point in turn. One that is not a number breaks the line.
function stroke(ctx, ink, width, draw) {
  let isBroken = true;
  Object.assign(ctx, { strokeStyle: colour(ink), lineWidth: width });
  ctx.beginPath();
  draw((x, y) => {
    if (isBroken && Number.isFinite(y)) ctx.moveTo(x - 0.01, y);
    isBroken = !Number.isFinite(y);
    if (!isBroken) ctx.lineTo(x, y);
  });
  ctx.stroke();
}

function dot(ctx, x, y, radius) {
  ctx.beginPath();
  ctx.arc(x, y, radius, 0, 7);
  ctx.fill();
}

function extremes(values) {
  let [low, high] = [Infinity, -Infinity];
  for (const value of values) if (Number.isFinite(value)) [low, high] = [Math.min(low, value), Math.max(high, value)];
  return [low, high];
}

// Draws the rules and numbers of an upright axis that holds these values, and gives each value's place on it.
function upright(ctx, values, top, bottom, right, leastRange) {
  let [low, high] = extremes(values);
  const margin = Math.max(0.08 * (high - low), (leastRange - (high - low)) / 2);
  [low, high] = [Math.max(low - margin, 0), high + margin];
  const y = (value) => (value == null ? NaN : bottom - ((value - low) / (high - low)) * (bottom - top));
  const step = roundBelow((high - low) / Math.max((bottom - top) / 55, 1.6));
  for (let value = Math.ceil(low / step) * step; value <= high; value += step) {
    stroke(ctx, "--rule", 1, (to) => { to(LEFT, y(value)); to(right, y(value)); });
    write(ctx, `${+value.toPrecision(6)}`, LEFT - 6, y(value), "right");
  }
  return y;
}

function onRedraw(element, draw) {
  const redraw = () => element.clientWidth && draw();
  new ResizeObserver(redraw).observe(element);
  matchMedia("(prefers-color-scheme: dark)").addEventListener("change", redraw);
}

// On a phone each cell stands under its column's name.
function rowOf(table, href, cells) {
  const names = [...table.tHead.rows[0].cells].map((cell) => cell.textContent);
  const row = make("tr", { onclick: (event) => event.target.href || row.querySelector("a").click() });
  cells.forEach((text, i) => { row.appendChild(make("td", {}, i ? text : make("a", { href }, text))).dataset.name = names[i]; });
  return row;
}
