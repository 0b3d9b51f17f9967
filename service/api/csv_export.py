"""Columns as CSV that is safe to open in a spreadsheet."""

import csv
import io
from typing import Any

from pydantic_core import from_json, to_json

from workers.result import Columns


def to_csv(columns: Columns) -> str:
    text = io.StringIO()
    writer = csv.writer(text)
    if columns:
        writer.writerow(map(_cell, columns))
        writer.writerows(map(_cell, row) for row in zip(*columns.values(), strict=True))
    return text.getvalue()


def json_to_csv(columns: bytes) -> str:
    return to_csv(from_json(columns))


def _cell(value: Any) -> Any:
    if isinstance(value, str):
        # A spreadsheet would run these as formulas.
        return "'" + value if value.lstrip().startswith(("=", "+", "-", "@")) or value[:1] in ("\t", "\r") else value
    return to_json(value).decode() if isinstance(value, list | dict | bool) else value
