"use strict";
// One session: its figures, its episodes and its downloads.

const LISTED_AS = { rate: "mean_rate" };
const KIND_NAMES = { V: "ventricular", S: "supraventricular" };

function showFiguresIn(list, notes, { figures, reasons }, usual = {}) {
  list.replaceChildren(...figures.map(({ key, name, text, unit, meaning, note }) => {
    const range = usual[LISTED_AS[key] ?? key], remarks = [note, range && `usually ${whole(range[0])} to ${whole(range[1])}`];
    const value = make("b", { className: text.length > 9 ? "long" : "" }, text.replace(/^-$/, "–"));
    value.dataset.figure = key;
    return make("div", {}, make("dt", {}, name), make("dd", {}, value, ` ${unit} `, make("span", { className: "remark" }, remarks.filter(Boolean).join(" · "))), make("dd", { className: "soft" }, meaning));
  }));
  notes.replaceChildren(...reasons.map((reason) => make("p", { className: "reason" }, reason)));
}

// A short one is shown whole, and a long one from just before its start.
function stripOf(start, stop = start) {
  const seconds = stop - start < 15 ? Math.max(stripSeconds(), stop - start + 3) : stripSeconds();
  const from = stop - start < 15 ? (start + stop - seconds) / 2 : start - seconds / 3;
  return linkTo({ session: session.id, from: from.toFixed(2), to: (from + seconds).toFixed(2) });
}

// A bar for each kind, side by side. `across` draws the lower axis, and gives the place of each value on it.
function drawShares(canvas, chart, across) {
  const { ctx, width, height } = cleared(canvas), kinds = Object.entries(chart.shares), values = kinds.flatMap(([, own]) => own);
  if (!values.some(Boolean)) return write(ctx, values.includes(0) ? "None was found." : "There are too few beats.", width / 2, height / 2, "center");
  const bottom = height - 24, y = upright(ctx, [0, ...values], 24, bottom, width, 1), x = across(ctx, bottom, width);
  const wide = (0.9 * (x(chart.step) - x(0))) / kinds.length;
  kinds.forEach(([kind, own], k) => {
    write(ctx, KIND_NAMES[kind], LEFT + 75 * k, 8, "left", KIND_COLOURS[kind]);
    own.forEach((share, i) => share && ctx.fillRect(x(chart.x[i]) + (k - kinds.length / 2) * wide, bottom, Math.max(wide, 1), Math.min(y(share) - bottom, -1)));
  });
}

function drawBurdenByTime() {
  const all = [session.start, session.stop];
  drawShares($("burden-by-time"), session.burden.by_time, (ctx, bottom, width) => {
    drawTimes(ctx, placeOn(all, width), all, bottom - 4, bottom, width);
    return placeOn(all, width);
  });
}

function drawBurdenByRate() {
  const { x: rates, step } = session.burden.by_rate;
  drawShares($("burden-by-rate"), session.burden.by_rate, (ctx, bottom, width) => {
    const [low, high] = [rates[0] - step / 2, rates.at(-1) + step / 2], x = placeOn([low, high], width - 14);
    for (let rate = low; rate <= high; rate += step * Math.ceil(rates.length / 9)) write(ctx, `${rate}`, x(rate), bottom + 12, "center");
    return x;
  });
}

function showBurden() {
  const { burden } = session, table = $("hours");
  $("burden").hidden = !burden;
  if (!burden) return;
  table.tHead.replaceChildren(make("tr", {}, ...burden.header.map((name) => make("th", {}, name))));
  table.tBodies[0].replaceChildren(...burden.lines.map(([from, to, cells]) => rowOf(table, linkTo({ session: session.id, from, to }), cells)));
  drawBurdenByTime();
  drawBurdenByRate();
}

async function showDetails() {
  const { id } = session, details = await ask("details", { session: id }).catch((problem) => ({ figures: [], reasons: [problem.message] }));
  if (id === session.id) showFiguresIn($("details"), $("detail-reasons"), details);
}

// They take longer than all the rest.
const whenInSight = new IntersectionObserver((entries) => {
  if (entries.some((entry) => entry.isIntersecting)) { whenInSight.disconnect(); showDetails(); }
});

function showSession(opened, rows, wanted) {
  [session, loaded] = [opened, null];
  const row = rows.find((each) => each.id === session.id), own = rows.filter((each) => whoseOf(each) === whoseOf(row));
  setText($("session-name"), row.person ? `${row.person}, at ${session.name}` : session.name);
  $("to-ecg").hidden = session.unit == null;
  setText($("zoom-help"), session.unit == null ? "beats" : "ECG");
  setText($("extent"), session.extent);
  for (const [id, by] of [["earlier", -1], ["later", 1]]) {
    const other = own[own.indexOf(row) + by];
    Object.assign($(id), { hidden: !other, href: linkTo({ session: other?.id }) });
  }
  showFiguresIn($("figures"), $("reasons"), session, row.usual);
  $("episodes").tBodies[0].replaceChildren(...session.episodes.map((each) => rowOf($("episodes"), stripOf(each.start, each.stop), each.cells)));
  [$("episodes").hidden, $("no-episodes").hidden] = [!session.episodes.length, session.episodes.length > 0];
  showBurden();
  setText($("unlisted"), `notes to look at, not alarms or diagnoses${session.unlisted ? `; ${session.unlisted} shorter ones are not listed` : ""}`);
  for (const key of ["moments", "markers"]) {
    $(key).replaceChildren(...session[key].map(([title, t, when]) => make("li", {}, make("a", { href: stripOf(t) }, title), ` at ${when}`)));
    $(key).parentNode.hidden = !session[key].length;
  }
  for (const button of $("downloads").querySelectorAll("button")) button.hidden = !session.downloads.includes(button.dataset.as);
  setText($("download-problem"), "");
  showFiguresIn($("details"), $("detail-reasons"), { figures: [], reasons: ["Working them out…"] });
  $("further").hidden = !session.downloads.length;
  scrollTo(0, 0);
  goTo(wanted, false);
  whenInSight.disconnect();
  whenInSight.observe($("further"));
}

onRedraw($("burden-by-time"), drawBurdenByTime);
onRedraw($("burden-by-rate"), drawBurdenByRate);
// The same link again changes no address, and must still lead there.
$("session").addEventListener("click", (event) => event.target.hash === location.hash && goTo(place(), true));
for (const button of $("downloads").querySelectorAll("button")) {
  button.onclick = async () => {
    button.disabled = true;
    setText($("download-problem"), "");
    try {
      const response = await request("download", { session: session.id, as: button.dataset.as });
      save(await response.blob(), response.headers.get("Content-Disposition").split('"')[1]);
    } catch (problem) {
      setText($("download-problem"), problem.message);
    }
    button.disabled = false;
  };
}
