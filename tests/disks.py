"""A real file system of a few megabytes, in memory, under a test's own folder."""

import contextlib
import os
import shutil
import subprocess


def _succeeds(*command):
    return bool(shutil.which(command[0])) and not subprocess.run(command, capture_output=True, check=False).returncode


class Disk:
    def __init__(self, path):
        self.path, self._medium, self.read_only = path, path.with_name("medium"), path.with_name("read-only")

    def mount(self):
        for folder in (self.path, self._medium, self.read_only):
            folder.mkdir()
        return _succeeds("mount", "-t", "tmpfs", "-o", "size=4m", "none", self._medium) and self.plug_in()

    def plug_in(self):
        return _succeeds("mount", "--bind", self._medium, self.path)

    def pull_out(self):
        assert _succeeds("umount", "--lazy", self.path)

    def mount_read_only(self):
        """Gives a second view of it, while the first can still be written."""
        assert _succeeds("mount", "--bind", "-o", "ro", self._medium, self.read_only)
        return self.read_only

    def fill(self, but=0):
        with contextlib.suppress(OSError), open(self._medium / "filler", "ab", buffering=0) as file:
            while shutil.disk_usage(self._medium).free > but:
                file.write(bytes(4096))

    def free(self):
        os.unlink(self._medium / "filler")

    def remove(self):
        for folder in (self.read_only, self.path, self._medium):
            _succeeds("umount", "--lazy", folder)
