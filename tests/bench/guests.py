"""Builds the guests that the benchmarks run. As a script, it builds them all anew."""

import re
import shutil
from pathlib import Path

from guest_project import SOURCES, Project, code_under, shell
from support import ROOT, TARGET

FOLDER = TARGET / "bench"
PLAIN = Path(__file__).with_name("plain")


def guest(name):
    return FOLDER / name / f"{name}.wasm"


def build_with_cargos_defaults():
    project = Project(FOLDER, "rust", "rust-plain")
    for file, tuning in [("Cargo.toml", r"\[profile.release\][^[]*"), ("build.sh", r"-Clink-arg=[^ \"]*")]:
        path = project.directory / file
        text, count = re.subn(tuning, "", path.read_text())
        assert count, f"{file} has no tuning to take out"
        path.write_text(text)
    project.build()


def build_all():
    shutil.rmtree(FOLDER, ignore_errors=True)
    FOLDER.mkdir()
    for language in SOURCES:
        Project(FOLDER, language, language).build()
    for language in ["rust", "python"]:
        Project(FOLDER, language, f"{language}-jwt").build(code_under(language, "A JWT"))
    build_with_cargos_defaults()
    for name, command in [
        ("python-plain", f"componentize-py -d {ROOT}/wit -w authenticator componentize app"),
        ("js-plain", f"jco componentize guest.js --wit {ROOT}/wit --world-name authenticator --disable fetch-event"),
    ]:
        shell(f"{command} -o {guest(name)}", shutil.copytree(PLAIN, FOLDER / name))


if __name__ == "__main__":
    build_all()
