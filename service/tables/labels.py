"""Columns of labels, such as sites or treatments, as indices from 0."""

import re
import unicodedata
from collections.abc import Sequence

from service.tables.model import Cell, Column, as_text, quote
from service.tables.numbers import MISSING, TRUTHS, is_date, is_number, is_spoilt

MOST_LEVELS = 10_000

# Among labels, 'None' is a treatment as often as it is a gap.
_NO_LABEL = MISSING - {"None"}
_AMOUNT = re.compile(r"[-+−]?\d+(?P<fraction>[.,]\d+)? ?(?P<unit>[^\d\s.,+-]\D{0,8}\d?)")


def holds_labels(cells: Sequence[Cell]) -> bool:
    """False wherever numbers may have been meant, since indices in their place would give a wrong result unnoticed."""
    filled = [cell for cell in cells if cell not in _NO_LABEL]
    distinct = list(dict.fromkeys(filled))
    if any(
        is_number(cell) or is_date(cell) or (str(cell).startswith(("=", "#")) and is_spoilt(cell)) for cell in distinct
    ):
        return False
    # One such as '<18' is a label among '18-64' and '65+'.
    if 2 * sum(map(is_spoilt, distinct)) > len(distinct) > 2 or (all(map(is_spoilt, distinct)) and len(distinct) != 2):
        return False
    if 2 * sum(str(cell).lower() in TRUTHS for cell in filled) > len(filled):
        return False  # As labels, a first 'yes' would be 0.
    amounts = [found for cell in distinct if (found := _AMOUNT.fullmatch(str(cell)))]
    measured = len(amounts) == len(distinct) > len(filled) / 2 and any(found["fraction"] for found in amounts)
    return not measured and (len(distinct) > 1 or any(letter.isalnum() for letter in str(distinct[0])))


def as_labels(name: str, header: str, cells: Sequence[Cell], notes: list[str]) -> Column:
    """Labels are numbered in the order of their first appearance."""
    indices: dict[str, float] = {}
    # Labels that look the same are the same, whatever spaces and accents they are typed with.
    labels = {cell: unicodedata.normalize("NFC", " ".join(as_text(cell).split())) for cell in set(cells)}
    values = [None if cell in _NO_LABEL else indices.setdefault(labels[cell], float(len(indices))) for cell in cells]
    if not indices:
        return Column(name, header, f"Column {quote(header or name)} has no values.")
    if len(indices) > MOST_LEVELS:
        return Column(name, header, f"Column {quote(header or name)} has more than {MOST_LEVELS:,} different labels.")
    if amount := next((label for label in indices if _AMOUNT.fullmatch(label) or is_spoilt(label)), None):
        notes.append(
            f"Column {quote(name)} was read as labels: {quote(amount)} is {indices[amount]:.0f}, not an amount."
        )
    spellings: dict[str, str] = {}
    for label in indices:
        if (other := spellings.setdefault(label.casefold(), label)) != label:
            notes.append(f"In column {quote(name)}, {quote(other)} and {quote(label)} are different labels.")
            break
    return Column(name, header, values, list(indices))
