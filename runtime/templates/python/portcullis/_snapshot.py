"""Loads app.py at build time. The guest is a snapshot of the interpreter after that, with no files to import from."""

import gc
import os
import random
import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.machinery import ExtensionFileLoader, ModuleSpec, PathFinder, SourceFileLoader
from types import ModuleType
from typing import NoReturn

CODECS = ["ascii", "latin_1", "cp1252", "utf_8_sig", "idna", "punycode", "unicode_escape", "raw_unicode_escape"]
CODECS += [f"utf_{bits}{order}" for bits in (16, 32) for order in ("", "_be", "_le")]

# What a module imports only when one of its functions runs.
LATE_IMPORTS = {
    "builtins": ["warnings", "_strptime", "copy", "heapq", *(f"encodings.{codec}" for codec in CODECS)],
    "email.message": ["email.generator"],
    "requests": ["netrc"],
    "urllib.request": ["http.cookiejar"],
}

NATIVE = """`{}` is native code, which cannot run in a guest. Use a package in pure Python, or from `portcullis`: \
verify_password for bcrypt and Argon2; verify_jwt, verify_signature, digest and hmac for cryptography"""


def load_app() -> ModuleType:
    _draw_random_numbers_on_use()
    sys.dont_write_bytecode = True
    place = sys.meta_path.index(PathFinder)
    sys.meta_path[place] = _Finder()
    app = import_module("app")
    if not callable(getattr(app, "authenticate", None)):
        raise TypeError("app.py must define `authenticate(request)`")
    for module, late in LATE_IMPORTS.items():
        if module in sys.modules:
            for name in late:
                import_module(name)
    del sys.meta_path[place]
    # A collection during a call would otherwise write to every page of the snapshot.
    gc.collect()
    gc.freeze()
    return app


def advice(error: BaseException) -> str:
    """What to add to the message of an error that comes from the lack of files."""
    if isinstance(error, ImportError):
        return "; a guest has only the modules that were loaded when it was built, so import it at the top of app.py"
    if type(error) is LookupError and str(error).startswith("unknown encoding"):
        return "; to build a codec in, call `codecs.lookup` with its name at the top of app.py"
    return ""


def _draw_random_numbers_on_use() -> None:
    """The runtime reseeds `random` in every instance, which would keep `cache: auto` from remembering anything."""
    system = random.SystemRandom()
    for name in random.__all__:
        if hasattr(system, name):
            setattr(random, name, getattr(system, name))


class _Finder:
    """Finds modules as usual, but swaps `ssl`, explains native code, and has `_adapt` see each module."""

    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        if name == "ssl":
            return _source(name, os.path.join(os.path.dirname(__file__), "_ssl.py"))
        spec = PathFinder.find_spec(name, path, target)
        if spec and spec.origin and type(spec.loader) is SourceFileLoader:
            spec.loader = _Loader(name, spec.origin)
        elif spec is None or spec.loader is None or isinstance(spec.loader, ExtensionFileLoader):
            if stem := _native_stem(name, sys.path if path is None else path):
                if os.path.exists(f"{stem}.py"):  # The native code was only to be faster.
                    return _source(name, f"{stem}.py")
                # Packages that can do without it catch this kind. With `name=`, `from x import y` would hide it.
                raise ModuleNotFoundError(NATIVE.format(name))
        return spec

    def find_distributions(self, *args: object, **kwargs: object) -> object:
        """For packages that ask `importlib.metadata` for their version."""
        return PathFinder.find_distributions(*args, **kwargs)  # type: ignore[arg-type]


def _source(name: str, path: str) -> ModuleSpec:
    return ModuleSpec(name, _Loader(name, path), origin=path)


def _native_stem(name: str, folders: Sequence[str]) -> str | None:
    """The path, less its suffix, of a library for this module that is not WebAssembly."""
    stem = name.rpartition(".")[2]
    for folder in filter(os.path.isdir, folders):
        for file in os.listdir(folder):
            if file.startswith(f"{stem}.") and file.endswith((".so", ".pyd")):
                with open(os.path.join(folder, file), "rb") as library:
                    if library.read(4) != b"\0asm":
                        return os.path.join(folder, stem)
    return None


class _Loader(SourceFileLoader):
    def exec_module(self, module: ModuleType) -> None:
        super().exec_module(module)
        _adapt(module)


def _adapt(module: ModuleType) -> None:
    """Imports each adapter only when it is needed, to keep a plain guest small."""
    if module.__name__ == "socket":
        from ._ssl import NO_SOCKETS

        def refuse(*args: object, **kwargs: object) -> NoReturn:
            raise OSError(NO_SOCKETS)

        module.socket.__init__ = refuse
        for name in ("getaddrinfo", "getnameinfo", "gethostbyname", "gethostbyname_ex", "gethostbyaddr"):
            setattr(module, name, refuse)
    elif module.__name__ in ("http.client", "urllib3.connection", "requests.adapters"):
        from ._http import PATCHES

        for patch in PATCHES[module.__name__](module):
            setattr(*patch)
    elif module.__name__ == "jwt.algorithms" and hasattr(module, "requires_cryptography"):
        from ._pyjwt import adapt

        adapt(module)
