"""Stands in for `ssl`, which the interpreter lacks. The host does TLS, so this is only what HTTP clients import."""

from enum import IntEnum
from typing import NoReturn

# urllib3 wants this to start with "OpenSSL ", and a recent version.
OPENSSL_VERSION = "OpenSSL is not used: the host does TLS"
OPENSSL_VERSION_INFO = (3, 0, 0, 0, 0)
OPENSSL_VERSION_NUMBER = 0x30000000
HAS_SNI = HAS_ALPN = HAS_NEVER_CHECK_COMMON_NAME = True
CERT_NONE, CERT_OPTIONAL, CERT_REQUIRED = 0, 1, 2
PROTOCOL_TLS = PROTOCOL_SSLv23 = 2
PROTOCOL_TLS_CLIENT = 16
OP_NO_COMPRESSION = OP_NO_TICKET = OP_NO_SSLv2 = OP_NO_SSLv3 = OP_NO_TLSv1 = OP_NO_TLSv1_1 = 0
VERIFY_X509_PARTIAL_CHAIN = VERIFY_X509_STRICT = 0

VerifyMode = IntEnum("VerifyMode", {"CERT_NONE": 0, "CERT_OPTIONAL": 1, "CERT_REQUIRED": 2})
Purpose = IntEnum("Purpose", ["SERVER_AUTH", "CLIENT_AUTH"])
TLSVersion = IntEnum("TLSVersion", ["MINIMUM_SUPPORTED", "TLSv1", "TLSv1_1", "TLSv1_2", "TLSv1_3", "MAXIMUM_SUPPORTED"])

NO_SOCKETS = "a guest has no sockets: use urllib or requests, with an origin in the entry's `allowHosts`"


def refuse_own_tls(setting: object) -> None:
    """To ignore it would trust more than the author asked for. certifi's list means "the usual authorities"."""
    if setting and not str(setting).endswith("certifi/cacert.pem"):
        raise ValueError(
            "the host does TLS, so a guest cannot bring certificates: name your authority in the host's SSL_CERT_FILE"
        )


class SSLError(OSError):
    pass


class SSLCertVerificationError(SSLError, ValueError):
    pass


class SSLEOFError(SSLError):
    pass


class SSLSyscallError(SSLError):
    pass


class SSLWantReadError(SSLError):
    pass


class SSLWantWriteError(SSLError):
    pass


CertificateError = SSLCertVerificationError


class SSLSocket:
    pass


class SSLObject:
    pass


class MemoryBIO:
    pass


class SSLContext:
    """Its settings do nothing: the host always checks the server's certificate."""

    check_hostname = True
    verify_mode = CERT_REQUIRED
    options = verify_flags = 0
    post_handshake_auth = None

    def __init__(self, protocol: int = PROTOCOL_TLS_CLIENT) -> None:
        self.protocol = protocol

    def set_alpn_protocols(self, protocols: object) -> None:
        pass

    def load_default_certs(self, purpose: object = None) -> None:
        pass

    def load_verify_locations(self, cafile: object = None, capath: object = None, cadata: object = None) -> None:
        for setting in (cafile, capath, cadata):
            refuse_own_tls(setting)

    def load_cert_chain(self, certfile: object, keyfile: object = None, password: object = None) -> None:
        refuse_own_tls(True)

    def wrap_socket(self, *args: object, **kwargs: object) -> NoReturn:
        raise OSError(NO_SOCKETS)

    wrap_bio = wrap_socket


def create_default_context(
    purpose: object = None, *, cafile: object = None, capath: object = None, cadata: object = None
) -> SSLContext:
    context = SSLContext()
    context.load_verify_locations(cafile, capath, cadata)
    return context


_create_default_https_context = create_default_context
