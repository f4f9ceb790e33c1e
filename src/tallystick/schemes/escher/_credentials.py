"""A signer's key, and the daily key that is derived from it."""

import hmac
import re
from dataclasses import dataclass, field

from tallystick.schemes.escher._errors import EscherError
from tallystick.schemes.escher._profiles import CREDENTIAL_PART
from tallystick.schemes.escher._urls import to_bytes

_SESSION_TOKEN = re.compile(r"[!-~]+")


@dataclass(frozen=True, eq=False)
class Credentials:
    """A signer's key id and secret, with an optional session token for temporary AWS credentials.

    `key_id` has 1 to 256 printable ASCII characters, with no slash, no comma and no space at either end. Other Escher
    libraries accept only letters, digits, `-` and `_`. `secret` is bytes, or text that is used as UTF-8, and must not
    be empty. `session_token` is visible ASCII without spaces, and cannot be used with an `EscherProfile`. The
    constructor raises `EscherError` for a malformed value.

    Reuse one instance, because it caches the key that is derived for each day and scope. Instances can be copied and
    pickled, and the repr shows only the key id.
    """

    key_id: str
    secret: str | bytes = field(repr=False)
    session_token: str | None = field(default=None, repr=False)
    _daily_keys: dict[tuple[str, str, str], hmac.HMAC] = field(default_factory=dict, init=False, repr=False)

    def __post_init__(self) -> None:
        if not (self.key_id and self.secret and isinstance(self.secret, (str, bytes))):
            raise EscherError("Invalid Escher key", "invalid_key")
        if not (isinstance(self.key_id, str) and CREDENTIAL_PART.fullmatch(self.key_id)):
            raise EscherError("A key id has up to 256 ASCII characters, and no slash or comma", "invalid_key")
        token = self.session_token
        if token is not None and not (isinstance(token, str) and _SESSION_TOKEN.fullmatch(token)):
            raise EscherError("A session token must be visible ASCII, without spaces", "invalid_key")

    def __reduce__(self) -> tuple[object, ...]:
        # The cache of derived keys is left out, because an HMAC cannot be pickled.
        return Credentials, (self.key_id, self.secret, self.session_token)

    def _daily_key(self, prefix: str, dated_scope: str, algorithm: str) -> hmac.HMAC:
        use = (prefix, dated_scope, algorithm)
        key = self._daily_keys.get(use)
        if key is None:
            if len(self._daily_keys) >= 64:
                self._daily_keys.clear()
            key = self._daily_keys[use] = derive_key(self.secret, *use)
        return key


def derive_key(secret: str | bytes, prefix: str, dated_scope: str, algorithm: str) -> hmac.HMAC:
    """Derive the signing key for a day and scope, and return an HMAC under it to be copied for each signature."""
    key = prefix.encode() + (to_bytes(secret) if isinstance(secret, str) else secret)
    for part in dated_scope.encode().split(b"/"):
        key = hmac.digest(key, part, algorithm)
    return hmac.new(key, digestmod=algorithm)
