"""The named keys, as the store last gave them."""

from collections.abc import Iterable

from service.storage import keys
from service.storage.keys import Key
from service.storage.rows import EVERYONE
from service.storage.store import Store


class Keyring:
    """Says whose a key is, and who has run out of CPU time. Each heartbeat brings it up to date."""

    def __init__(self, store: Store) -> None:
        self._store = store
        with store.transaction("read") as db:
            self.update(keys.every(db))

    def update(self, present: Iterable[Key]) -> None:
        present = list(present)
        self._owners = {key.digest: key.name for key in present if key.digest and key.name != EVERYONE}
        self.has_names = any(key.name != EVERYONE for key in present)
        """Revoked keys count, so that revoking the last one does not open the service to all."""
        self.exhausted = {key.name for key in present if key.exhausted}

    async def owner_of(self, secret: bytes) -> str | None:
        digest = keys.digest_of(secret)
        if digest not in self._owners:  # It may have been added just now.
            self.update(await self._store.read(keys.every))
        return self._owners.get(digest)
