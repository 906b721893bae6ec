"""A history's viewer in a process of its own, which gives way to all others, so that looking never delays a beat.

It starts when it is first asked, and ends when nobody has looked for a while, or when the gateway does.
"""

import asyncio
import contextlib
import os
import pickle
import signal
import subprocess
import sys
from pathlib import Path
from typing import Any

from beatgraph.device.errors import UserError
from beatgraph.device.settings import Settings
from beatgraph.device.threads import Helper
from beatgraph.web.viewer import HistoryViewer

_IDLE_S = 600.0


class ViewerApart:
    def __init__(self, folder: Path, settings: Settings) -> None:
        self._made_of, self._here = (folder, settings), HistoryViewer(folder, settings)
        self._asking, self._listing = Helper(), Helper()
        self._child: subprocess.Popen[bytes] | None = None
        self._timer: asyncio.TimerHandle | None = None

    async def ask(self, question: str, *arguments: Any) -> bytes:
        if self._timer:
            self._timer.cancel()
        self._timer = asyncio.get_running_loop().call_later(_IDLE_S, self.close)
        if not self._child or self._child.poll() is not None:
            self._start()
            if question == "sessions":  # a moment's work, and the page waits for it
                return await self._listing.call(self._here.answer, question)
        return await self._asking.call(self._exchange, self._child, (question, *arguments))

    def _start(self) -> None:
        self.close()
        command, pipe = [sys.executable, "-P", "-m", __name__], subprocess.PIPE
        self._child = subprocess.Popen(command, stdin=pipe, stdout=pipe, env=os.environ | {"OPENBLAS_NUM_THREADS": "1"})
        assert self._child.stdin
        pickle.dump(self._made_of, self._child.stdin)
        if sys.platform != "win32":
            with contextlib.suppress(OSError):
                os.setpriority(os.PRIO_PROCESS, self._child.pid, 19)

    @staticmethod
    def _exchange(child: Any, question: tuple[Any, ...]) -> bytes:
        try:
            pickle.dump(question, child.stdin)
            child.stdin.flush()
            answer: bytes | str = pickle.load(child.stdout)
        except (OSError, EOFError, ValueError, pickle.PickleError):
            answer = "the reading of the history has stopped, perhaps for want of memory"
        if isinstance(answer, str):
            raise UserError(answer)
        return answer

    def close(self) -> None:
        if self._child:
            with contextlib.suppress(OSError), self._child:
                self._child.kill()
        self._child = None


def _answer_until_the_end() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C reaches the gateway too, which ends this
    questions, answers, sys.stdout = sys.stdin.buffer, sys.stdout.buffer, sys.stderr
    with contextlib.suppress(EOFError, BrokenPipeError):
        viewer = HistoryViewer(*pickle.load(questions))
        while True:
            try:
                pickle.dump(viewer.answer(*pickle.load(questions)), answers)
            except UserError as problem:
                pickle.dump(str(problem), answers)
            answers.flush()


if __name__ == "__main__":
    _answer_until_the_end()
