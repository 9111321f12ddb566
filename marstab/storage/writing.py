"""Files that are written whole or not at all."""

import os
import shutil
import uuid
from pathlib import Path


def check_writable(path: Path) -> None:
    """Refuse a path that `write_whole` is sure to fail on."""
    target = path.expanduser().resolve()
    if target.is_dir():
        raise IsADirectoryError(f"{path} is a folder. Name a file.")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"The folder of {path} does not exist.")
    if not os.access(target if target.exists() else target.parent, os.W_OK):
        raise PermissionError(f"{path} may not be written. Choose another place.")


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
