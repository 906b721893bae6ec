"""A list of intervals and its note, as a release wrote them, still say whose the list is and how far it got."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from hearts import beating

import beatgraph
from beatgraph.device.files.owner import Owner

STORED = Path(__file__).parents[2] / "stored" / "list-note-1"


def test_a_released_note_gives_its_stream_session_and_last_beat():
    owner = Owner(STORED / "list-1.rr")
    assert (owner.stream, owner.session, owner.newest) == ("ann", "svsnmtsads", 11.32)
    assert len(beatgraph.analyze(STORED / "list-1.rr")) == 14


def test_a_list_with_a_released_note_takes_no_other_stream(cli, tmp_path):
    folder = shutil.copytree(STORED, tmp_path / "lists")
    np.save(tmp_path / "bob.npy", beating(np.full(12, 0.7), 250))
    assert cli("run", tmp_path / "bob.npy", "--fs", 250, "--to", folder / "list-1.rr")[0] == 0
    assert (folder / "list-1.rr").read_bytes() == (STORED / "list-1.rr").read_bytes()
    assert np.median(np.loadtxt(folder / "list-1.bob.rr")) == pytest.approx(700, abs=5)
