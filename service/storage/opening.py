"""Choose the database that the settings name."""

from service.settings import Settings, StartupError
from service.storage.sqlite import SQLiteStore
from service.storage.store import Store


def open_store(settings: Settings, *, serving: bool = True) -> Store:
    """Raises `StartupError`. A command that is not `serving` may work beside a running service."""
    if settings.database is None:
        return SQLiteStore(settings.data_dir, serving=serving)
    return open_postgres(settings.database.get_secret_value(), serving=serving)


def open_postgres(url: str, *, serving: bool) -> Store:
    try:
        from service.storage.postgres import PostgresStore
    except ImportError as error:
        detail = f"PostgreSQL needs the `postgres` extra, as in pip install '.[postgres]': {error}."
        raise StartupError(detail) from None
    return PostgresStore(url, serving=serving)
