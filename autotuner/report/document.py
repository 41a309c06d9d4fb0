"""A page as one file, which needs no network and can run no script but its own."""

import base64
import hashlib
from collections.abc import Iterator
from importlib.metadata import PackageNotFoundError, version
from importlib.resources import files
from pathlib import Path

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from autotuner.errors import AutotunerError, InputError
from autotuner.files.text import write_text
from autotuner.report.page.parts import Part, Prose, Section
from autotuner.report.words import ALARMS, holds_figures, printable


def write_page(path: Path, template: str, **values: object) -> None:
    style, script = (
        (files(__package__) / "templates" / name).read_text(encoding="utf-8") for name in ("report.css", "trend.js")
    )
    page = (
        _environment()
        .get_template(template)
        .render(
            values,
            version=_version(),
            style=Markup(style),
            script=Markup(script),
            style_hash=_hash(style),
            script_hash=_hash(script),
        )
    )
    try:
        write_text(path, page)
    except OSError as error:
        raise InputError(f"{path}: cannot write: {error.strerror}.") from None


def section_of(anchor: str, title: str, parts: Iterator[Part]) -> Section:
    """A damaged file or an odd model costs a part of the page, never all of it."""
    section = Section(anchor, title)
    try:
        for part in parts:
            section.parts.append(part)
    except Exception as error:
        reason = str(error) if isinstance(error, AutotunerError) else repr(error)
        section.parts.append(Prose(f"This part could not be completed: {reason}", "missing"))
    return section


def _environment() -> Environment:
    environment = Environment(
        loader=PackageLoader("autotuner.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        finalize=lambda value: value if isinstance(value, Markup) else printable(value),
    )
    environment.globals |= {"holds_figures": holds_figures, "alarms": ALARMS}
    return environment


def _hash(text: str) -> str:
    return f"sha256-{base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()}"


def _version() -> str:
    try:
        return version("relay-autotuner")
    except PackageNotFoundError:
        return ""
