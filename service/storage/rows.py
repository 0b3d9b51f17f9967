"""What the store takes and gives. What users can ask for is JSON, which any release can read."""

from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

from pydantic_core import to_json

from service.schemas import Status

EVERYONE = ""
"""The owner's name of the service's own key, which sees what all owners have."""
PRIORITIES = ("high", "normal", "low")
"""A priority is stored as its place here."""


def timestamp(days_ago: float = 0) -> str:
    moment = datetime.now(UTC) - timedelta(days=days_ago)
    return moment.isoformat(timespec="microseconds").replace("+00:00", "Z")


def may_see(caller: str, owner: str) -> bool:
    return caller in (EVERYONE, owner)


def label_columns(label: str | None) -> tuple[bytes | None, str | None]:
    """A label as it is shown, and as it is searched."""
    return (None, None) if label is None else (label.encode(), label.casefold().replace("\0", "\ufffd"))


def holds_text(text: str) -> tuple[str, str]:
    """The SQL test, and its value, for a label that holds `text` in any letter case."""
    escaped = text.casefold().replace("!", "!!").replace("%", "!%").replace("_", "!_")
    return "folded_label LIKE ? ESCAPE '!'", f"%{escaped}%"


def scoped_key(owner: str, key: str) -> str:
    """An idempotency key as it is stored. No header can hold a line break, so owners' keys never meet."""
    return key if owner == EVERYONE else f"{owner}\n{key}"


@dataclass(frozen=True)
class JobRow:
    """A job as users see it, but for its spec. Large parts stay JSON, so that a reply costs no more than a copy."""

    id: str
    kind: str
    status: Status
    created_at: str
    started_at: str | None = None
    finished_at: str | None = None
    error: bytes | None = None
    result: bytes | None = None
    reliable: bool | None = None
    """The result's verdict; None until there is an estimate."""
    label: str | None = None
    owner: str = EVERYONE
    sweep: str | None = None

    @property
    def ended(self) -> bool:
        return self.status not in ("queued", "running")

    def json(self, spec: bytes | None, notice: str | None = None) -> bytes:
        """`notice` says why the job cannot go on, which concerns only one that has not ended."""
        small = ("id", "status", "kind", "label", "sweep", "created_at", "started_at", "finished_at")
        fields = {name: getattr(self, name) for name in small}
        head = to_json(fields | ({"notice": notice} if notice and not self.ended else {}))
        echo = (b',"spec":', spec) if spec else ()
        return b"".join(
            (head[:-1], *echo, b',"error":', self.error or b"null", b',"result":', self.result or b"null", b"}")
        )


@dataclass(frozen=True)
class Checkpoint:
    """Where a job stands. With no `state`, it starts from its seed and keeps only its `sequence`."""

    sampler_version: str = ""
    sequence: int = 0
    elapsed_seconds: float = 0.0
    cpu_seconds: float = 0.0
    history: bytes = b""
    state: bytes = b""


@dataclass(frozen=True)
class Idempotency:
    """The key that a request came with, and a digest of what it asked for."""

    key: str
    fingerprint: str
