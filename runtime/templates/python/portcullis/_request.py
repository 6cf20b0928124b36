"""The request that a guest judges."""

import binascii

from ._host import Certificate, Headers, host
from ._text import to_text


class Request:
    """The host remembers an answer by what the call read, so the last five properties ask it only when read.

    Each of those is None where the host does not know it.
    """

    def __init__(self, headers: Headers) -> None:
        self.headers = headers
        """Every header as a name in lower case and the bytes that were sent."""

    def header(self, name: str) -> str | None:
        """The first value, in which a byte that is not UTF-8 is a lone surrogate. `name` is in any letter case."""
        values = self.header_bytes(name)
        return to_text(values[0]) if values else None

    def header_bytes(self, name: str) -> list[bytes]:
        """Every value, as it was sent."""
        name = name.lower()
        return [value for key, value in self.headers if key == name]

    @property
    def bearer(self) -> str | None:
        """The token of `Authorization: Bearer`."""
        return to_text(self._credential(b"bearer")) or None

    @property
    def basic(self) -> tuple[str, str] | None:
        """The user and password of `Authorization: Basic`, or None if it is absent or malformed."""
        sent = self._credential(b"basic")
        try:
            pair = binascii.a2b_base64(sent)
        except binascii.Error:
            return None
        user, colon, password = to_text(pair).partition(":")
        # The decoder skips what is not Base64.
        return (user, password) if colon and binascii.b2a_base64(pair, newline=False) == sent else None

    def _credential(self, wanted: bytes) -> bytes:
        values = self.header_bytes("authorization")
        scheme, _, credential = (values[0] if values else b"").partition(b" ")
        return credential.strip(b" \t") if scheme.lower() == wanted else b""

    @property
    def method(self) -> str | None:
        """Such as `POST`."""
        return host()._method()

    @property
    def authority(self) -> str | None:
        """Such as `api.example:8443`."""
        return host()._authority()

    @property
    def path_with_query(self) -> str | None:
        """Such as `/things?page=2`, not decoded."""
        return host()._path_with_query()

    @property
    def client_address(self) -> str | None:
        """An IP address, without a port."""
        return host()._client_address()

    @property
    def client_certificate(self) -> Certificate | None:
        return host()._client_certificate()
