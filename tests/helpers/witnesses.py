"""Witnesses on loopback, real and scripted, and trees for them to judge."""

import threading
from base64 import b64encode
from contextlib import closing, contextmanager, suppress
from hashlib import sha256
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from tallystick.evidence import merkle
from tallystick.evidence.cosignatures import Cosigner
from tallystick.evidence.keys import PrivateKey
from tallystick.evidence.notes import Note, TreeHead, sign_note
from tallystick.evidence.submissions import Submission
from tallystick.http.running import AppServer, listen, url_of
from tallystick.log.admin.witnesses import Cosigned, add_witness, keep_cosigned, list_witnesses
from tallystick.log.api import handle_of
from tallystick.model.batches import chunks
from tallystick.model.times import now
from tallystick.witness.app import WitnessService

LOG_KEY = PrivateKey("example.com/log", bytes(32))
COSIGNER = Cosigner("auditor.example.com/w1", bytes(range(32)))
WITNESS = str(COSIGNER.public)
NEVER_CALLED = "http://127.0.0.1"


def published_as(type_byte, key=COSIGNER.public):
    """A witness's key as a line with that type, and the id that goes with it."""
    typed = bytes([type_byte]) + key.public_bytes
    key_id = sha256(f"{key.name}\n".encode() + typed).hexdigest()[:8]
    return f"{key.name}+{key_id}+{b64encode(typed).decode()}"


class Tree:
    """A Merkle tree of made-up leaves. With `forked_at`, it differs from the usual tree at that leaf."""

    def __init__(self, size, forked_at=None):
        self.nodes, self.roots, frontier = {}, [merkle.EMPTY_ROOT], merkle.Frontier()
        for index in range(size):
            completed = frontier.append(merkle.hash_leaf(b"%d %d" % (index, index == forked_at)))
            for level, node in enumerate(chunks(completed, 32)):
                self.nodes[level, index >> level] = node
            self.roots.append(frontier.root())

    def note(self, size, key=LOG_KEY):
        return sign_note(TreeHead(key.public.origin, size, self.roots[size].hex()), key)

    def submission(self, old, size, key=LOG_KEY):
        proof = merkle.prove_consistency(old, size, lambda *place: self.nodes[place]) if 0 < old <= size else []
        return Submission(old, proof, self.note(size, key))


def add(log, url=NEVER_CALLED, cosigner=COSIGNER):
    add_witness(handle_of(log), url, cosigner.public, by="test")


def cosign(log, cosigner=COSIGNER, time=None):
    """Store a cosignature of the log as it is, without calling a witness."""
    note, time = Note.parse(log.checkpoint_note()), time or now() // 1000 * 1000
    cosigned = Cosigned(note.head().size, time, f"{note}{cosigner.cosign(note, time)}")
    keep_cosigned(handle_of(log), cosigner.public, cosigned)
    return cosigned


def witnesses_of(log):
    with handle_of(log).store.reading() as view:
        return list_witnesses(view, handle_of(log).keys)


@contextmanager
def serving_witness(folder):
    with listen("127.0.0.1", 0) as listener, closing(WitnessService(folder)) as service:
        url, ready = url_of(listener), threading.Event()
        server = AppServer(service.app(), service.limits, ready=ready.set)
        thread = threading.Thread(target=server.run, args=([listener],))
        thread.start()
        try:
            assert ready.wait(30)
            yield url
        finally:
            server.should_exit = True
            thread.join()


@contextmanager
def scripted_witness(answer):
    """`answer(submission)` returns a status, a body or its pieces, and any headers. The server has `url` and `calls`."""

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            submission = Submission.parse(self.rfile.read(int(self.headers["content-length"])))
            server.calls.append(submission)
            status, body, *headers = answer(submission)
            with suppress(OSError):
                self.send_response(status)
                for header in [("location", f"{server.url}/elsewhere"), *headers]:
                    self.send_header(*header)
                self.end_headers()
                for piece in [body] if isinstance(body, str) else body:
                    self.wfile.write(piece.encode())

        def log_message(self, *arguments):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.url, server.calls = f"http://127.0.0.1:{server.server_port}", []
        thread = threading.Thread(target=server.serve_forever, args=(0.005,))
        thread.start()
        try:
            yield server
        finally:
            server.shutdown()
            thread.join()
