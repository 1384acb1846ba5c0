"""The network key: one CURVE secret key, which every party of a network holds."""

import contextlib
import logging
import os
import tempfile
from pathlib import Path

import zmq
from zmq.utils import z85

from cachenet.errors import InputError

log = logging.getLogger(__name__)


def default_key_file() -> Path:
    home = os.environ.get("XDG_CONFIG_HOME") or Path.home() / ".config"
    return Path(home, "cachenet", "network.key")


def new_key() -> bytes:
    return zmq.curve_keypair()[1]


def parse_key(content: bytes, source: str) -> bytes:
    key = content.strip()
    if len(key) != 40 or not set(key) <= set(z85.Z85CHARS) or not _fits_32_bytes(key):
        raise InputError(f"{source} holds no cachenet key: copy the coordinator's key file")
    return key


def read_key(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            content, mode = file.read(1024), os.fstat(file.fileno()).st_mode
    except OSError as error:
        raise InputError(f"cannot read the key file {path}: {error.strerror}") from None
    key = parse_key(content, str(path))
    if mode & 0o077:
        log.warning("others can read the key file %s: chmod 600 it", path)
    return key


def is_absent(path: Path) -> bool:
    """Tell whether a file is yet to be made. `read_key` names any other trouble with it."""
    try:
        path.stat()
    except OSError as error:
        return isinstance(error, FileNotFoundError)
    return False


def ensure_key(path: Path) -> bytes:
    """The key in `path`, which is made first if there is none."""
    if is_absent(path):
        try:
            path.parent.mkdir(parents=True, exist_ok=True, mode=0o700)
            # The draft has mode 0600, and a link shows it whole or not at all to a waiting cache.
            with tempfile.NamedTemporaryFile(dir=path.parent) as draft:
                draft.write(new_key() + b"\n")
                draft.flush()
                with contextlib.suppress(FileExistsError):
                    os.link(draft.name, path)
        except OSError as error:
            raise InputError(
                f"cannot make the key file {path}: {error.strerror}; give another --key"
            ) from None
        log.info("made the key file %s", path)
    return read_key(path)


def _fits_32_bytes(key: bytes) -> bool:
    try:
        return bool(zmq.curve_public(key))
    except zmq.ZMQError:
        return False
