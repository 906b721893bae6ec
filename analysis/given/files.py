"""A command's source as `Beats`, if it is a file of beats; or else as a recording."""

from pathlib import Path

from beatgraph.analysis.beats import Beats
from beatgraph.analysis.given.intervals import beats_from
from beatgraph.device.errors import UserError
from beatgraph.device.files import open_recording
from beatgraph.device.files.beats import beats_or_table, read_beats
from beatgraph.device.files.beats.given import Given
from beatgraph.device.files.recording import OpenRecording
from beatgraph.device.settings import Settings


def _is_a_file(settings: Settings) -> bool:
    if settings.intervals and not Path(settings.source).is_file():
        raise UserError(f"{settings.source}: --intervals reads a file, and this is none")
    return Path(settings.source).is_file()


def open_source(settings: Settings) -> Given | OpenRecording:
    """Read a file of beats, or open a recording. A table is searched only once."""
    found = beats_or_table(Path(settings.source), settings) if _is_a_file(settings) else None
    if isinstance(found, Given):
        return found
    if settings.intervals:
        raise UserError(f"{settings.source}: --intervals reads a table, and this is none")
    return open_recording(settings.source, settings, found)


def beats_in_file(settings: Settings) -> Beats | None:
    """Give the beats of a file of beats, or None for any other source."""
    given = read_beats(Path(settings.source), settings) if _is_a_file(settings) else None
    return given and beats_from(given, settings.species)
