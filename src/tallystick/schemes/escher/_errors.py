"""The errors of this scheme. Escher's conformance suite fixes the wording of many, so each also has a code."""

from tallystick.errors import InputError, VerificationError


class EscherError(InputError):
    """A request, URL or setting cannot be used. `code` is stable, for programs."""

    def __init__(self, message: str, code: str = "invalid_argument") -> None:
        super().__init__(message)
        self.code = code


class AuthenticationError(VerificationError):
    """The request is not validly signed. `code` is stable, for programs.

    After a mismatch, `canonical_request` and `string_to_sign` are what the verifier computed.
    """

    def __init__(self, reason: str, code: str, canonical_request: str = "", string_to_sign: str = "") -> None:
        super().__init__(reason)
        self.args = (reason, code)
        self.code = code
        self.canonical_request = canonical_request
        self.string_to_sign = string_to_sign
