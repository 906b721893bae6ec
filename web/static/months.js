"use strict";
// The list of sessions, and their figures across weeks and months.

// For each trend: the least reach of a usual range, and the least height of its chart.
const TRENDS = { lowest_rate: [1, 10], mean_rate: [1, 10], rmssd: [1, 10], v_percent: [0.1, 1], s_percent: [0.1, 1] };
const USUAL_OF = 30, FEWEST_FOR_USUAL = 5, ROWS_AT_ONCE = 100, DAY_S = 86400;
const whoseOf = (row) => row.person ?? row.stream;
const isDated = (row) => row.start && row.dated_by !== "import";
const isOnePerson = (row) => row.person || row.source !== "hl7"; // a bed has many patients
const isLike = (a, b) => a.seconds < 3 * b.seconds && b.seconds < 3 * a.seconds; // a run is not a night
let charted = [];

const median = (values) => [...values].sort((a, b) => a - b)[values.length >> 1];

// Of that person's last sessions of about the same length. Medians keep a week's illness from widening it.
function withUsualRanges(rows) {
  const earlier = new Map();
  for (const row of rows.filter((each) => isOnePerson(each) && isDated(each))) {
    const own = earlier.get(whoseOf(row)) ?? earlier.set(whoseOf(row), []).get(whoseOf(row));
    const like = own.slice(-10 * USUAL_OF).filter((each) => isLike(each, row)).slice(-USUAL_OF);
    row.usual = {};
    for (const [key, [leastReach]] of Object.entries(TRENDS)) {
      const values = like.map((each) => each[key]).filter(Number.isFinite), middle = median(values);
      const reach = Math.max(3 * median(values.map((value) => Math.abs(value - middle))), leastReach);
      if (values.length >= FEWEST_FOR_USUAL) row.usual[key] = [Math.max(middle - reach, 0), middle + reach];
    }
    own.push(row);
  }
}

function drawMonths(canvas) {
  const { ctx, width, height } = cleared(canvas), key = canvas.dataset.figure, rows = charted.filter((row) => row[key] != null);
  if (!rows.length) return write(ctx, "No session has this figure.", width / 2, height / 2, "center");
  const [first, last] = [wallOf(charted[0].start) - DAY_S / 2, wallOf(charted.at(-1).start) + DAY_S / 2];
  const x = (wall) => LEFT + ((wall - first) / (last - first)) * (width - LEFT - 8), at = (row) => x(wallOf(row.start));
  const y = upright(ctx, rows.flatMap((row) => [row[key], ...(row.usual?.[key] ?? [])]), 8, height - 22, width, TRENDS[key][1]);
  const days = Math.ceil((last - first) / DAY_S / ((width - LEFT) / 80));
  for (let wall = Math.ceil(first / DAY_S) * DAY_S; x(wall) < width - 22; wall += days * DAY_S) write(ctx, dayOf(wall), x(wall), height - 8, "center");
  const banded = rows.filter((row) => row.usual?.[key] && isLike(row, charted.typical));
  ctx.fillStyle = colour("--usual");
  ctx.beginPath();
  for (const row of banded) ctx.lineTo(at(row), y(row.usual[key][0]));
  for (const row of banded.reverse()) ctx.lineTo(at(row), y(row.usual[key][1]));
  ctx.fill();
  for (const row of rows) {
    const [low, high] = row.usual?.[key] ?? [], isUnusual = row[key] < low || row[key] > high;
    ctx.fillStyle = colour(!isLike(row, charted.typical) ? "--soft" : isUnusual ? "--noisy" : "--line");
    dot(ctx, at(row), y(row[key]), rows.length > 120 ? 2 : 3);
  }
  const nearest = (event) => rows.reduce((a, b) => (Math.abs(at(a) - event.offsetX) < Math.abs(at(b) - event.offsetX) ? a : b));
  canvas.onclick = (event) => { location.hash = linkTo({ session: nearest(event).id }); };
  canvas.onmousemove = (event) => { canvas.title = `${startOf(nearest(event))}: ${nearest(event)[key]}`; };
}

function startOf(row) {
  if (!isDated(row)) return `No date (${row.id})`;
  const wall = wallOf(row.start);
  return `${weekdayOf(wall)} ${dayOf(wall)} ${row.start.slice(0, 4)} ${timeOf(wall, 5)}`;
}

const withShare = (n, percent) => (percent ? `${n} (${percent < 0.05 ? "<0.1" : percent.toFixed(1)}%)` : whole(n));

function listMore(rows) {
  const body = $("list").tBodies[0], figures = ["lowest_rate", "mean_rate", "rmssd"];
  for (const row of rows.slice(body.rows.length, body.rows.length + ROWS_AT_ONCE)) {
    const lacks = row.ecg === false ? " (no ECG)" : row.dropped?.length ? " (ECG dropped)" : "";
    const whose = (row.person ? `${row.person}, at ${row.stream}` : row.stream) + lacks;
    const cells = [startOf(row), whose, lengthOf(row.seconds), `${Math.floor(100 * row.usable)}%`, ...figures.map((key) => whole(row[key]))];
    cells.push(withShare(row.ventricular, row.v_percent), withShare(row.supraventricular, row.s_percent), whole(row.episodes));
    body.append(rowOf($("list"), linkTo({ session: row.id }), cells));
  }
  Object.assign($("more"), { hidden: body.rows.length >= rows.length, onclick: () => listMore(rows) });
}

function showHistory(rows, wanted) {
  const people = [...new Set(rows.map(whoseOf))].sort(), whose = wanted.get("of") ?? (people.length > 1 ? null : people[0]);
  $("whose").replaceChildren(new Option("Everyone", ""), ...people.map((name) => new Option(name, name)));
  Object.assign($("whose"), { value: whose ?? "", hidden: people.length < 2 });
  $("since").value = wanted.get("days") ?? "92";
  const own = rows.filter((row) => whose == null || whoseOf(row) === whose), dated = own.filter(isDated);
  const since = dated.length ? wallOf(dated.at(-1).start) - DAY_S * (+$("since").value || Infinity) : 0;
  const shown = own.filter((row) => !isDated(row) || wallOf(row.start) >= since), isOne = whose != null && own.every(isOnePerson);
  charted = isOne ? shown.filter(isDated) : [];
  charted.typical = [...charted].sort((a, b) => a.seconds - b.seconds)[Math.floor(0.7 * charted.length)];
  $("months").querySelector(".pair").hidden = charted.length < 2;
  setText($("usual-note"), whose == null ? "Choose a stream or a person to see their trend."
    : !isOne ? "This bed's sessions may be of different patients, so they have no trend. With --person or --person-key-file each patient has their own."
    : charted.length < 2 ? "A trend takes two sessions with dates."
    : `The band is this person's usual range, from up to ${USUAL_OF} earlier sessions of a like length; it takes ${FEWEST_FOR_USUAL}. Amber lies outside it, as some do by chance. Grey is a session of another length.`);
  if (charted.length > 1) $("months").querySelectorAll("canvas").forEach(drawMonths);
  $("list").tBodies[0].replaceChildren();
  listMore(shown.reverse());
}

$("whose").onchange = $("since").onchange = () => {
  location.hash = linkTo({ history: "", ...($("whose").value && { of: $("whose").value }), days: $("since").value });
};
for (const canvas of $("months").querySelectorAll("canvas")) onRedraw(canvas, () => drawMonths(canvas));
