"""A relay between two ports of the loopback, which on request cuts one connection around a commit."""

import socket
import threading
from contextlib import suppress

# The commit never arrives; it is sent and the line goes dead at once; or it succeeds and the answer is lost.
MOMENTS = ["before", "during", "after"]


class Relay:
    """A TCP relay that recognises a commit by three byte strings.

    A commit is data that contains `commit`, on a connection that has sent `write`. Its answer contains `answer`.
    """

    def __init__(self, port, *, write, commit, answer):
        self._to, self._write, self._commit, self._answer = port, write, commit, answer
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.port = self._listener.getsockname()[1]
        self._armed, self._done, self._open = [], threading.Event(), set()
        self._threads = [threading.Thread(target=self._accept)]
        self._threads[0].start()

    def cut(self, moment):
        self._done.clear()
        self._armed.append(moment)
        assert self._done.wait(60), "no commit came by"

    def close(self):
        _shut(self._listener)
        self._threads[0].join()
        _shut(*self._open)
        for thread in self._threads:
            thread.join()
        self._listener.close()

    def _accept(self):
        with suppress(OSError):
            while True:
                near = self._listener.accept()[0]
                self._open.add(near)
                self._threads.append(threading.Thread(target=self._relay, args=(near,)))
                self._threads[-1].start()

    def _relay(self, near):
        with near, suppress(OSError), socket.create_connection(("127.0.0.1", self._to)) as far:
            for end in (near, far):
                end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            is_deaf = threading.Event()
            answers = threading.Thread(target=self._pass_answers, args=(far, near, is_deaf))
            answers.start()
            with suppress(OSError):
                self._pass_requests(near, far, is_deaf)
            _shut(near, far)
            answers.join()
        self._open.discard(near)

    def _pass_requests(self, near, far, is_deaf):
        has_written = False
        while data := near.recv(1 << 16):
            has_written, moment = has_written or self._write in data, None
            if has_written and self._commit in data:
                has_written = False
                with suppress(IndexError):
                    moment = self._armed.pop()
            if moment == "after":
                is_deaf.set()
            if moment != "before":
                far.sendall(data)
            if moment in ("before", "during"):
                return self._done.set()
        return None

    def _pass_answers(self, far, near, is_deaf):
        with suppress(OSError):
            while data := far.recv(1 << 16):
                if is_deaf.is_set() and self._answer in data:
                    break
                near.sendall(data)
        _shut(near, far)
        if is_deaf.is_set():
            self._done.set()


def _shut(*sockets):
    for one in sockets:
        with suppress(OSError):
            one.shutdown(socket.SHUT_RDWR)
