"""JSON whose long arrays are stored once, however many jobs, points and datasets hold them.

Each long array is cut out and filed under its digest. What remains has the digest between two NUL bytes, which JSON
never holds. Joining the pieces gives back the very bytes, so the cut needs no understanding of JSON.
"""

import hashlib
import re
from collections.abc import Mapping

from service.storage.store import Connection, StoreDamaged

Parts = dict[str, bytes]
"""Long arrays by their digests."""

_LONG_ARRAY = re.compile(rb":\[[-+.,0-9eE\[\]nul]{1024,}+")


def cut(document: bytes, parts: Parts) -> bytes:
    """The document without its long arrays, which are added to `parts`."""

    def file(found: re.Match[bytes]) -> bytes:
        array = found[0][1:].rstrip(b",")
        digest = hashlib.sha256(array).hexdigest()
        parts.setdefault(digest, array)
        return b":\0%b\0%b" % (digest.encode(), found[0][1 + len(array) :])

    return _LONG_ARRAY.sub(file, document)


def keep(db: Connection, holder: str, parts: Mapping[str, bytes]) -> None:
    """Store the parts for as long as `holder`, the id of a job, a sweep or a dataset, needs them."""
    for digest, array in parts.items():
        if not db.row("SELECT 1 FROM parts WHERE digest = ?", digest):
            db.run("INSERT INTO parts VALUES (?, ?)", digest, array)
        db.run("INSERT INTO part_uses VALUES (?, ?) ON CONFLICT DO NOTHING", holder, digest)


def release(db: Connection, holder: str) -> None:
    digests = db.rows("SELECT digest FROM part_uses WHERE holder = ?", holder)
    db.run("DELETE FROM part_uses WHERE holder = ?", holder)
    for (digest,) in digests:
        if not db.row("SELECT 1 FROM part_uses WHERE digest = ? LIMIT 1", digest):
            db.run("DELETE FROM parts WHERE digest = ?", digest)


def whole(db: Connection, remainder: bytes) -> bytes:
    """Undo `cut`."""
    pieces = remainder.split(b"\0")
    for place in range(1, len(pieces), 2):
        digest = pieces[place].decode(errors="replace")
        array = db.value("SELECT content FROM parts WHERE digest = ?", digest)
        if array is None or hashlib.sha256(array).hexdigest() != digest:
            raise StoreDamaged("an array of data is missing or has changed")
        pieces[place] = array
    return b"".join(pieces)
