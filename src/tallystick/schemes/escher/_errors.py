"""The errors of signing and verifying requests.

Escher's conformance suite fixes the wording of many messages, so each error also has a code for programs to test.
"""

from tallystick.errors import InputError, VerificationError


class EscherError(InputError):
    """A request, URL, key or setting that cannot be used.

    `code` is a stable name for the cause: `invalid_argument`, `invalid_key`, `invalid_method`, `invalid_url`,
    `invalid_header`, `invalid_body`, `invalid_text` or `missing_header`. Middleware also uses `body_too_large`,
    `length_required` and `untidy_path`.
    """

    def __init__(self, message: str, code: str = "invalid_argument") -> None:
        super().__init__(message)
        self.code = code


class AuthenticationError(VerificationError):
    """A failed verification: the request is not validly signed.

    `code` is a stable name for the cause:

    - `missing_header`, `unsigned_header`: a mandatory or signed header is absent, or a mandatory one is not signed.
    - `malformed`: the auth header, the date, the parameters of a presigned URL or an aws-chunked body cannot be parsed.
    - `wrong_algorithm`, `wrong_scope`: the profile does not allow the request's hash or scope.
    - `wrong_day`: the day in the credential is not the day of the request's date.
    - `out_of_time`, `long_expiry`: the request is too early or too late, or its expiry exceeds `max_expires`.
    - `unknown_key`: the key id has no secret.
    - `unsigned_body`, `body_mismatch`: the signature omits the body, or the body differs from its declared hash.
      For an aws-chunked body, `body_mismatch` also covers its chunks' signatures, its checksum and its length.
    - `mismatch`: the signature is wrong.

    After a `mismatch`, `canonical_request` and `string_to_sign` are what the verifier computed; compare them with the
    signer's to find the difference. For the other codes they are empty.
    """

    def __init__(self, reason: str, code: str, canonical_request: str = "", string_to_sign: str = "") -> None:
        super().__init__(reason)
        self.args = (reason, code)
        self.code = code
        self.canonical_request = canonical_request
        self.string_to_sign = string_to_sign
