"""The signer and the body buffer that the `requests` and `httpx` adapters share."""

import tempfile
import weakref
from collections.abc import Iterable, Iterator
from typing import IO

from tallystick.schemes.escher._credentials import Credentials
from tallystick.schemes.escher._profiles import PAYLOAD_HEADER, AwsProfile, EscherProfile, Profile
from tallystick.schemes.escher._request import CHUNK, IN_MEMORY, Body, Request, header_names, with_host
from tallystick.schemes.escher._signing import SIGN_HEADERS_COMPLAINT, Signed, require_signer, sign
from tallystick.schemes.escher._urls import Url, encode_illegal


class Signer:
    """An adapter's credentials, profile and choice of headers to sign, checked once when the adapter is made."""

    def __init__(self, credentials: Credentials, profile: Profile, sign_headers: Iterable[str] | None) -> None:
        require_signer(credentials, profile)
        self.profile = profile
        self._credentials = credentials
        self._names = None if sign_headers is None else header_names(sign_headers, SIGN_HEADERS_COMPLAINT)

    def needs_body(self, header_names: Iterable[str]) -> bool:
        """Return whether signing a request with these headers has to read its body.

        Under AWS's rules it does not if the payload is unsigned or the caller supplied the hash. A hash that is left
        from an earlier signature does not count, because `sign` replaces it.
        """
        if not isinstance(self.profile, AwsProfile):
            return True
        names = {name.lower() for name in header_names}
        hash_is_given = PAYLOAD_HEADER in names and self.profile._auth not in names
        return not (self.profile.unsigned_payload or hash_is_given)

    def sign(self, method: str, url: str, headers: list[tuple[str, str]], body: Body) -> Signed:
        # An adapter decides what is sent, so it can send a legal path, which no server refuses or rewrites.
        parts = Url.parse(url)
        request = Request(method, encode_illegal(parts.path) + parts.query, with_host(headers, parts.host()), body)
        return sign(request, self._credentials, self.profile, sign_headers=self._names)

    def value_to_send(self, signed: Signed, name: str, value: str) -> str:
        """Return a header's value as it should be sent.

        Escher's libraries collapse runs of blanks in different ways, so under that profile a signed value is sent with
        its runs already collapsed.
        """
        if isinstance(self.profile, EscherProfile) and name.lower() in signed.signed_headers:
            return self.profile._canonical_value(value)
        return value


class Spool:
    """A buffer for a streamed body, so that it can be hashed and then sent repeatedly. A large body goes to disk."""

    def __init__(self) -> None:
        self._file = tempfile.SpooledTemporaryFile(IN_MEMORY)  # noqa: SIM115 (it lives as long as the request)
        weakref.finalize(self, self._file.close)
        self._size = 0

    def write(self, chunk: bytes | str) -> None:
        self._size += self._file.write(chunk.encode() if isinstance(chunk, str) else chunk)

    def rewound(self) -> IO[bytes]:
        self._file.seek(0)
        return self._file

    def __len__(self) -> int:
        return self._size

    def __iter__(self) -> Iterator[bytes]:
        file = self.rewound()
        while chunk := file.read(CHUNK):
            yield chunk
