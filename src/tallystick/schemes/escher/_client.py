"""What the adapters for HTTP clients share."""

import tempfile
import weakref
from collections.abc import Iterable, Iterator
from typing import IO

from tallystick.schemes.escher._credentials import Credentials
from tallystick.schemes.escher._profiles import PAYLOAD_HEADER, AwsProfile, EscherProfile, Profile
from tallystick.schemes.escher._request import CHUNK, Body, Request, header_names
from tallystick.schemes.escher._signing import SIGN_HEADERS_COMPLAINT, Signed, require_signer, sign

_IN_MEMORY = 1 << 20


class Signer:
    def __init__(self, credentials: Credentials, profile: Profile, sign_headers: Iterable[str] | None) -> None:
        require_signer(credentials, profile)
        self.profile = profile
        self._credentials = credentials
        self._names = None if sign_headers is None else header_names(sign_headers, SIGN_HEADERS_COMPLAINT)

    def needs_body(self, header_names: Iterable[str]) -> bool:
        if not isinstance(self.profile, AwsProfile):
            return True
        names = {name.lower() for name in header_names}
        hash_is_given = PAYLOAD_HEADER in names and self.profile._auth not in names
        return not (self.profile.unsigned_payload or hash_is_given)

    def sign(self, method: str, url: str, headers: list[tuple[str, str]], body: Body) -> Signed:
        request = Request.from_url(method, url, headers, body)
        return sign(request, self._credentials, self.profile, sign_headers=self._names)

    def value_to_send(self, signed: Signed, name: str, value: str) -> str:
        """Escher's libraries shrink runs of blanks in different ways, so a signed value is sent without any."""
        if isinstance(self.profile, EscherProfile) and name.lower() in signed.signed_headers:
            return self.profile._canonical_value(value)
        return value


class Spool:
    """A streamed body, kept so that it can be hashed and then sent, more than once. A large one goes to disk."""

    def __init__(self) -> None:
        self._file = tempfile.SpooledTemporaryFile(_IN_MEMORY)  # noqa: SIM115 (it lives as long as the request)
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
