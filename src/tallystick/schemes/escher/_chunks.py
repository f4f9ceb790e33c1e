"""Decoding and checking a body in S3's aws-chunked encoding.

Each chunk is its size in hex, `;chunk-signature=HEX` if chunks are signed, CRLF, the data and CRLF. The last has the
size 0, and is followed by the trailers and an empty line. Each signature covers the one before it, starting from the
request's own, so that no chunk can be moved, dropped or taken from another request.
"""

import base64
import hashlib
import hmac
import re
import tempfile
from typing import IO

from tallystick.schemes.escher._checksums import new_checksum
from tallystick.schemes.escher._errors import AuthenticationError, EscherError
from tallystick.schemes.escher._profiles import PAYLOAD_HEADER
from tallystick.schemes.escher._request import IN_MEMORY, declared_size, require_size

# The values of x-amz-content-sha256 that announce such a body.
UNSIGNED_CHUNKS = "STREAMING-UNSIGNED-PAYLOAD-TRAILER"
SIGNED_CHUNKS = ("STREAMING-AWS4-HMAC-SHA256-PAYLOAD", "STREAMING-AWS4-HMAC-SHA256-PAYLOAD-TRAILER")

LENGTH_HEADER = "x-amz-decoded-content-length"
TRAILER_HEADER = "x-amz-trailer"

_UNSIGNED_START = re.compile(rb"([0-9A-Fa-f]{1,16})()\r\n")
_SIGNED_START = re.compile(rb"([0-9A-Fa-f]{1,16});chunk-signature=([0-9a-f]{64})\r\n")
_TRAILER_SIGNATURE = b"x-amz-trailer-signature"
_EMPTY_HASH = hashlib.sha256().hexdigest()
_MAX_LINE = 128
_MAX_TRAILERS = 1024
# A chunk costs far more time than a byte, so beyond the first few their average size must reach a minimum.
_FREE_CHUNKS = 1024
_MIN_AVERAGE = 64


class Chain:
    """The chain of signatures that follows a request's own, which must already be verified."""

    def __init__(self, key: hmac.HMAC, stamp: str, dated_scope: str, signature: str) -> None:
        self._key, self._context, self._last = key, f"{stamp}\n{dated_scope}", signature

    def extend(self, kind: str, hashes: str, signature: bytes, subject: str) -> None:
        """Check that `signature` is the next in the chain. `subject` is what the error calls the signed part."""
        mac = self._key.copy()
        mac.update(f"AWS4-HMAC-SHA256-{kind}\n{self._context}\n{self._last}\n{hashes}".encode())
        self._last = mac.hexdigest()
        if not hmac.compare_digest(self._last.encode(), signature):
            raise _mismatch(f"The signature of {subject} does not match")


class ChunkedBody:
    """A body that is decoded as it arrives, into memory and beyond 1 MiB into a temporary file. Close it after use.

    Only `finish` hands out the data, so none is seen before every check has passed. `chain` is None for unsigned
    chunks, and `limit` is the largest decoded size to accept, or None.
    """

    def __init__(self, headers: dict[str, list[str]], chain: Chain | None, limit: int | None) -> None:
        self._headers, self._chain, self._limit = headers, chain, limit
        self._declared = declared_size(headers, LENGTH_HEADER, limit)
        self._trailer = ",".join(headers.get(TRAILER_HEADER, ())).lower()
        if bool(self._trailer) != headers[PAYLOAD_HEADER][0].endswith("-TRAILER"):
            raise EscherError(f"The {TRAILER_HEADER} and {PAYLOAD_HEADER} headers disagree", "invalid_header")
        self._checksum = new_checksum(self._trailer) if self._trailer else None
        self._file = tempfile.SpooledTemporaryFile(IN_MEMORY)  # noqa: SIM115 (`close` closes it)
        self._size = self._chunks = 0
        # Of the current chunk: the bytes still to come, the hash of the others, and the signature that it claims.
        self._left, self._hash, self._signature = 0, hashlib.sha256(), b""
        self._line = b""
        self._after_data = False
        self._trailers: bytes | None = None  # None until the last chunk.

    def feed(self, data: bytes) -> None:
        """Take the next bytes of the encoded body, which may be cut anywhere. After an error, only `close` is safe."""
        at = 0
        while at < len(data):
            if self._left:
                piece = data[at : at + self._left]
                self._take_data(piece)
            elif self._trailers is None:
                piece = data[at : data.find(b"\n", at, at + _MAX_LINE) + 1 or at + _MAX_LINE]
                self._take_line(piece)
            else:
                piece = data[at : at + _MAX_TRAILERS]
                self._trailers += piece
                if len(self._trailers) > _MAX_TRAILERS:
                    raise _malformed(f"more than {_MAX_TRAILERS:,} bytes follow the last chunk")
            at += len(piece)

    def finish(self) -> IO[bytes]:
        """Check that the body is whole and matches its trailers, and return the decoded data as a file."""
        if self._trailers is None or not (b"\r\n" + self._trailers).endswith(b"\r\n\r\n"):
            raise _mismatch("The aws-chunked body lacks its last chunk, or the empty line that ends it")
        if self._declared not in (None, self._size):
            raise _mismatch(f"The body is shorter than its {LENGTH_HEADER} header says")
        self._check_trailers(self._trailers)
        self._file.seek(0)
        return self._file

    def plain_headers(self) -> dict[str, str | None]:
        """Return the headers to replace, or with None to remove, so that the request describes the decoded body."""
        codings = [coding.strip() for coding in ",".join(self._headers.get("content-encoding", ())).split(",")]
        return {
            **dict.fromkeys(("transfer-encoding", PAYLOAD_HEADER, LENGTH_HEADER, TRAILER_HEADER)),
            **({self._trailer: self._checksum_text()} if self._trailer else {}),
            "content-encoding": ",".join(coding for coding in codings if coding.lower() != "aws-chunked") or None,
            "content-length": str(self._size),
        }

    def close(self) -> None:
        self._file.close()

    def _take_line(self, piece: bytes) -> None:
        self._line += piece
        if not piece.endswith(b"\n") and len(self._line) < _MAX_LINE:
            return
        line, self._line = self._line, b""
        if not self._after_data:
            self._start_chunk(line)
        elif line == b"\r\n":
            self._after_data = False
        else:
            raise _malformed(f"chunk {self._chunks:,} does not end where its size says")

    def _start_chunk(self, line: bytes) -> None:
        self._chunks += 1
        match = (_SIGNED_START if self._chain else _UNSIGNED_START).fullmatch(line)
        if match is None:
            raise _malformed(f"chunk {self._chunks:,} must start with its size{' and signature' * bool(self._chain)}")
        self._left, self._hash, self._signature = int(match[1], 16), hashlib.sha256(), match[2]
        self._size += self._left
        if self._declared is not None and self._size > self._declared:
            raise _mismatch(f"The body is longer than its {LENGTH_HEADER} header says")
        require_size(self._size, self._limit)
        if not self._left:
            self._end_chunk()
            self._trailers = b""
        elif self._chunks > _FREE_CHUNKS + self._size // _MIN_AVERAGE:
            raise EscherError(f"The body's chunks average less than {_MIN_AVERAGE} bytes", "invalid_body")

    def _take_data(self, piece: bytes) -> None:
        self._file.write(piece)
        if self._checksum:
            self._checksum.update(piece)
        if self._chain:
            self._hash.update(piece)
        self._left -= len(piece)
        if not self._left:
            self._end_chunk()

    def _end_chunk(self) -> None:
        self._after_data = True
        if self._chain:
            hashes = f"{_EMPTY_HASH}\n{self._hash.hexdigest()}"
            self._chain.extend("PAYLOAD", hashes, self._signature, f"chunk {self._chunks:,}")

    def _check_trailers(self, text: bytes) -> None:
        # minio-go ends the checksum's line with a bare LF, and puts an empty line after it.
        trailers = [line.partition(b":") for line in text.splitlines() if line]
        expected = [self._trailer.encode(), *([_TRAILER_SIGNATURE] if self._chain else [])] if self._trailer else []
        if [name.lower() for name, _, _ in trailers] != expected:
            raise _malformed(f"the last chunk must be followed by {b' and '.join(expected).decode() or 'no trailer'}")
        if not expected:
            return
        values = [value.strip(b" \t") for _, _, value in trailers]
        if self._chain:
            signed = b"%s:%s\n" % (expected[0], values[0])
            self._chain.extend("TRAILER", hashlib.sha256(signed).hexdigest(), values[1], "the trailer")
        checksum = self._checksum_text()
        if values[0] != checksum.encode():
            raise _mismatch(f"The body does not match its {self._trailer} trailer")
        if self._headers.get(self._trailer, [checksum]) != [checksum]:
            raise _mismatch(f"The body does not match the {self._trailer} header")

    def _checksum_text(self) -> str:
        return base64.b64encode(self._checksum.digest()).decode() if self._checksum else ""


def _mismatch(reason: str) -> AuthenticationError:
    return AuthenticationError(reason, "body_mismatch")


def _malformed(reason: str) -> AuthenticationError:
    return AuthenticationError(f"Could not parse the aws-chunked body: {reason}", "malformed")
