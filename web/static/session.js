"use strict";
// One session: its figures, its episodes and its downloads.

const LISTED_AS = { rate: "mean_rate" };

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
  setText($("extent"), session.extent);
  for (const [id, by] of [["earlier", -1], ["later", 1]]) {
    const other = own[own.indexOf(row) + by];
    Object.assign($(id), { hidden: !other, href: linkTo({ session: other?.id }) });
  }
  showFiguresIn($("figures"), $("reasons"), session, row.usual);
  $("episodes").tBodies[0].replaceChildren(...session.episodes.map((each) => rowOf($("episodes"), stripOf(each.start, each.stop), each.cells)));
  [$("episodes").hidden, $("no-episodes").hidden] = [!session.episodes.length, session.episodes.length > 0];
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
