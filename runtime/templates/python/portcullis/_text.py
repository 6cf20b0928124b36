"""Text and bytes. A byte that is not UTF-8 becomes a lone surrogate in text, and the same byte again on the way out."""


def to_text(data: bytes) -> str:
    return data.decode("utf-8", "surrogateescape")


def to_bytes(data: str | bytes) -> bytes:
    # `bytes(3)` would be three zeroes, where `memoryview` raises.
    return data.encode("utf-8", "surrogateescape") if isinstance(data, str) else bytes(memoryview(data))


def is_utf8(text: str, what: str) -> bool:
    """Whether the host can take it as a string. The bindings would trap on anything else."""
    if not isinstance(text, str):
        raise TypeError(f"{what} must be a str, not {type(text).__name__}")
    try:
        text.encode()
    except UnicodeEncodeError:
        return False
    return True


def printable(text: str) -> str:
    """As much as the host shows of a reason, on one line."""
    return " ".join(text[:1024].splitlines()).encode("utf-8", "backslashreplace").decode()
