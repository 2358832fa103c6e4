"""What the commands print: data on stdout, messages and progress on stderr."""

from __future__ import annotations

import json
import logging
import math
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import click

log = logging.getLogger("bandfuse")


def printable(text: str) -> str:
    """Text on one line, in which a file's or a band's name cannot steer the terminal."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


class _Stderr(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        label = "Warning: " if record.levelno >= logging.WARNING else ""
        # Not click.echo: a progress bar stands in for sys.stderr, to keep messages above itself.
        print(label + printable(record.getMessage()), file=sys.stderr, flush=True)


@contextmanager
def messages(verbose: bool, quiet: bool) -> Iterator[None]:
    """Show the package's log. Warnings show even when quiet."""
    handler, level = _Stderr(), log.level
    log.addHandler(handler)
    log.setLevel(logging.DEBUG if verbose else logging.WARNING if quiet else logging.INFO)
    try:
        yield
    finally:
        log.removeHandler(handler)
        log.setLevel(level)


def say(rows: Iterable[tuple[str, str]], warnings: Iterable[str] = ()) -> None:
    """Labelled lines on stderr unless quiet, then the warnings."""
    for label, text in rows:
        log.info("%-9s %s", label, text)
    for warning in warnings:
        log.warning("%s", warning)


def size_text(bands: int, rows: int, cols: int) -> str:
    return f"{bands} band{'s' * (bands > 1)} of {rows} × {cols}"


def emit_json(value: Any) -> None:
    """One object on stdout. JSON has no NaN or infinity, so they become null."""
    click.echo(json.dumps(_finite(value)))


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


@contextmanager
def progress_bar(label: str) -> Iterator[Callable[[int, int], None] | None]:
    """A callback that moves a bar, or None if quiet or not on a terminal."""
    if not (sys.stderr.isatty() and log.isEnabledFor(logging.INFO)):
        yield None
        return
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(label, total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)
