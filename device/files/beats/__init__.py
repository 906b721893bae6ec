"""Files of beats or intervals, which hold no ECG: lists, FIT, Polar's `.hrm`, our own logs and WFDB annotations."""

from dataclasses import replace
from pathlib import Path

from beatgraph.device import files
from beatgraph.device.files.beats import columns, fit, hrm, lists, logs, wfdb
from beatgraph.device.files.beats.given import Given
from beatgraph.device.files.tables.roles import Roles, give_roles
from beatgraph.device.files.tables.table import naming
from beatgraph.device.settings import Settings


def beats_in_table(roles: Roles, ending: str = "") -> Given | None:
    """Read a table of beats or intervals. None if it is neither, and so may be an ECG."""
    with naming(roles.table.place):
        if logs.is_a_log(roles):
            return logs.read_log(roles)
        if roles.settings.intervals or columns.holds_intervals(roles):
            return lists.read_list(roles, are_normal=ending == ".nn")
    return None


def beats_or_table(path: Path, settings: Settings) -> Given | Roles | None:
    """Read a file of beats. Of another table give the roles, so that it need not be searched again."""
    ending = Path(path.name.lower().removesuffix(".gz")).suffix
    with naming(path):
        if wfdb.is_annotations(path):
            return wfdb.read_beats(path, settings.fs)
        with path.open("rb") as file:
            start = file.read(1024)
        if fit.is_fit(start):
            return fit.read_fit(path, settings.species)
        if hrm.is_hrm(start):
            return hrm.read_hrm(path, settings.species)
        settings = replace(settings, intervals=settings.intervals or ending in files.LIST_ENDINGS)
        table = logs.table_of_events(path) if logs.are_events(start) else files.open_table(path, settings)
        if table is None:
            return None
        try:
            roles = give_roles(table, settings)
            return beats_in_table(roles, ending) or roles
        except BaseException:
            table.close()
            raise


def read_beats(path: Path, settings: Settings) -> Given | None:
    """Read any file of beats or intervals. None if it is another kind of file, such as an ECG."""
    found = beats_or_table(path, settings)
    if isinstance(found, Roles):
        found.table.close()
        return None
    return found
