"""The threads that share one Context's compiled steps."""

import os
import threading
import weakref

import numpy as np

from .kernels import team


def _work(board: team.Board, part: int, alarm: threading.Event) -> None:
    while alarm.wait() and not board[0, team.CLOSED]:
        alarm.clear()
        team.serve(board, part)
        if board[0, team.CLOSED]:
            return


def _close(board: team.Board, workers: list[tuple[threading.Thread, threading.Event]]) -> None:
    """No worker may still be in compiled code when Python exits, which frees that code."""
    board[0, team.CLOSED] = 1
    for thread, alarm in workers:
        if thread.is_alive() and thread is not threading.current_thread():
            alarm.set()
            thread.join()


class Team:
    """So many `threads`, the caller's included. The others sleep unless steps are being taken, and end with this."""

    def __init__(self, threads: int) -> None:
        self.threads, self.board = threads, np.zeros((threads, team.WIDTH), np.int64)
        self._workers: list[tuple[threading.Thread, threading.Event]] = []
        self._process = 0
        weakref.finalize(self, _close, self.board, self._workers)

    def wake(self) -> None:
        """Call the workers, as jobs are about to come."""
        if self.threads > 1 and self._process != os.getpid():  # A forked process has none of its parent's threads.
            self._process, self._workers[:], self.board[1:, team.AWAKE] = os.getpid(), [], 0
            team.serve.compile("(int64[:, ::1], int64)")
            for part in range(1, self.threads):
                alarm = threading.Event()
                thread = threading.Thread(target=_work, args=(self.board, part, alarm), name="openmm_mws", daemon=True)
                self._workers.append((thread, alarm))
                thread.start()
        for part, (_, alarm) in enumerate(self._workers, 1):
            if not self.board[part, team.AWAKE]:
                alarm.set()
