"""Checks of constant indices, which name the row of the data that an index came from."""

import numpy as np

from workers.arrays import Bools
from workers.language.graph import ExpressionError, Node, describe
from workers.language.nulls import place, refuse_nulls
from workers.language.passes.walk import bottom_up, form


def check_index(array: Node, index: Node) -> None:
    """Refuses a position that `array` lacks. A negative one from data is noted, since it seldom means the last."""
    graph, length, value = index.graph, array.shape[0], np.asarray(index.value)
    if not (graph.once(_is_whole, index) and index.extent.least >= -length and index.extent.most < length):
        refuse_nulls([index])
        wrong = ~((value == np.floor(value)) & (value >= -length) & (value < length))
        source = f", from {origin}" if (origin := _origin(index, wrong)) else ""
        advice = "; subtract 1 from labels that start at 1" if source and index.extent[:2] == (1, length) else ""
        raise ExpressionError(
            f"{describe(array.shape)} has no index {value[wrong][0]:g}{source}; "
            f"indices run from 0 to {length - 1}{advice}"
        )
    unnoted = index.shape and index.extent.least < 0 and index not in graph.negative_indices
    if unnoted and (origin := _origin(index, value < 0)):
        others = int((value < 0).sum()) - 1
        graph.negative_indices[index] = (
            f"The index {value[value < 0][0]:g} comes from {origin}"
            + (f", and {others:,} more are negative. " if others else ". ")
            + "A negative index counts from the end, so -1 joins the last group. "
            "If it stands for a missing label, as in pandas, leave those rows out."
        )


def _is_whole(constant: Node) -> bool:
    value = np.asarray(constant.value)
    return bool((value == np.floor(value)).all())


def _origin(index: Node, chosen: Bools) -> str:
    """Where the first chosen element is in the data, or nothing if the index is not made of data."""
    data = index.graph.data
    sources = [node for node in bottom_up(index, (), lambda each: form(each).args) if node in data and node.shape]
    if not index.shape or not sources:
        return ""
    row = int(np.argmax(chosen))
    alike = next((node for node in sources if node.shape[0] == index.size), None)
    return place(data[alike], [row]) if alike else f"element {row} of an index that is made of {data[sources[0]]!r}"
