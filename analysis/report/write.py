"""Makes the report of a recording: one page, with a part for each session."""

import base64
import html
import tempfile
from pathlib import Path

from beatgraph.analysis import words
from beatgraph.analysis.analyze import beats_in
from beatgraph.analysis.beats import Beats, episodes_of
from beatgraph.analysis.detect import Progress
from beatgraph.analysis.digest import Digest
from beatgraph.analysis.ecg import Ecg
from beatgraph.analysis.hrv_table import as_csv, row_of, tallied_rows
from beatgraph.analysis.moments import Extent
from beatgraph.analysis.report.sections import Sections
from beatgraph.device.errors import UserError, printable
from beatgraph.device.files import check_apart
from beatgraph.device.files.atomic import replacing
from beatgraph.device.settings import Settings
from beatgraph.stream.episodes import Thresholds
from beatgraph.stream.hrv import ENOUGH_S

_OTHER_ENDINGS = ".pdf .csv .tsv .json .txt .md .png .jpg .jpeg .svg .xls .xlsx .doc .docx".split()  # noqa: SIM905


def page(name: str, beats: Beats, ecg: Ecg | None, extent: Extent, thresholds: Thresholds) -> bytes:
    title, parts, rows, chosen = html.escape(printable(name)), list[str](), [], extent.parts_of(beats)
    windows = []
    for number, session in chosen:
        digest = Digest(beats, session, episodes_of(beats, beats.sessions[number - 1], thresholds))
        sections = Sections(digest, ecg, f"-{len(parts) + 1}" * bool(parts))
        which = f", session {number} of {len(beats.sessions)}" * (len(beats.sessions) > 1)
        parts.append(f"<h1>{title}{which} <small>{words.extent(session)}</small></h1>{sections.html()}")
        figures = {"start": session.start, "stop": session.stop, **digest.hrv[0]}
        rows.append(row_of(name, digest.tally, number, session, figures))
        windows += tallied_rows(name, digest.tally, [(number, session)], ENOUGH_S)
    rows += [row for row in windows if row not in rows]
    table = base64.b64encode(as_csv(rows).encode(errors="replace")).decode()
    return f"""<!doctype html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<link rel="icon" href="data:,"><title>{title}</title>
<style>{Path(__file__).with_name("page.css").read_text(encoding="utf-8")}</style></head>
<body>{"".join(parts)}
<p><a download="{title}-hrv.csv" href="data:text/csv;base64,{table}">Download the HRV table</a>
<small>CSV: each session whole, then each five minutes</small></p>
<footer>Made by beatgraph, which is not a certified medical device. The kinds, the rhythm and the episodes are a model's
guesses, for cleaning intervals and for research: they are not alarms or diagnoses. HRV is from normal-to-normal (NN)
intervals, and no difference is taken across one that was left out.</footer></body></html>
""".encode(errors="replace")


def check_output(output: Path) -> None:
    if output.suffix.lower() in _OTHER_ENDINGS:
        advice = "print that from a browser" if output.suffix.lower() == ".pdf" else "`beatgraph hrv` writes a table"
        raise UserError(f"a report is HTML, not {output.suffix}; name it {output.stem}.html ({advice})")


def write_report(settings: Settings, output: Path, extent: Extent, progress: Progress) -> None:
    check_apart(settings.source, str(output), "report")
    check_output(output)
    thresholds = settings.thresholds
    with replacing(output) as file, tempfile.TemporaryFile() as store:
        file.write(page(*beats_in(settings, progress, store), extent, thresholds))
