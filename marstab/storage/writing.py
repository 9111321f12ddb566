"""Files that are written whole or not at all, and never over someone else's."""

import os
import re
import shutil
import uuid
from pathlib import Path

from marstab.storage import trust

# How the report of every release begins.
_REPORT = re.compile(
    rb'<!DOCTYPE html><html lang="en"><head><meta charset="utf-8">\s*<meta name="viewport"[^>]*>'
    rb'\s*<link rel="icon" href="data:,">'
)


def _is_ours(path: Path) -> bool:
    """Whether some release of marstab wrote this file, as a saved fit or as a report."""
    with path.open("rb") as file:
        head = file.read(300)
        if _REPORT.match(head):
            return b'<div class="marstab' in head + file.read()
        if b"marstab" not in head:
            return False
        try:
            return bool(trust.stored_text(head + file.read()))
        except ValueError:
            return False


def check_writable(path: Path) -> None:
    """Refuse a path that `write_whole` is sure to fail on."""
    target = path.expanduser().resolve()
    if target.is_dir():
        raise IsADirectoryError(f"{path} is a folder. Name a file.")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"The folder of {path} does not exist.")
    if not os.access(target if target.exists() else target.parent, os.W_OK):
        raise PermissionError(f"{path} may not be written. Choose another place.")
    if target.is_file() and target.stat().st_size and not _is_ours(target):
        raise FileExistsError(
            f"{path} exists, and marstab did not write it. Choose another name, or delete it first."
        )


def write_whole(path: Path, content: bytes) -> None:
    """Write `content`. If that fails, whatever was at `path` is still there."""
    check_writable(path)
    target = path.expanduser().resolve()
    if target.exists() and not target.is_file():  # a pipe or a device cannot be replaced
        target.write_bytes(content)
        return
    draft = target.with_name(f".{uuid.uuid4().hex}.part")
    try:
        with draft.open("xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)
