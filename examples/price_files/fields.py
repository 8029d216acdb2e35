"""Of the columns that describe one asset, pick the one that holds its price or its return."""

from collections import defaultdict
from typing import NamedTuple

import pandas as pd

from .choice import Choice
from .errors import PriceFileError, listed
from .header import Header
from .words import FOR_PRICES, VALUE_WORDS, WORD, Field, Label, field_in, field_of, key, split


class Column(NamedTuple):
    """``word`` is the field as the file spells it. A column with none is a plain price."""

    number: int
    heading: str
    asset: str
    word: str = ""
    field: Field = Field.PRICE


def describe_columns(header: Header, values: list[int]) -> list[Column]:
    if header.fields is None:
        return _from_names(header.headings[values])
    names = pd.Series("", values) if header.names is None else header.names[values]
    return [
        Column(number, f"{asset} {word}".strip(), asset, word, field_of(word) or Field.OTHER)
        for number, asset, word in zip(values, names, header.fields[values], strict=True)
    ]


def pick_columns(columns: list[Column], choice: Choice) -> list[Column]:
    """One column an asset, unless the user named more."""
    choice.offer(name for column in columns for name in (column.asset, column.word))
    by_asset = defaultdict(list)
    for column in columns:
        by_asset[column.asset].append(column)
    picked = []
    for asset, group in by_asset.items():
        by_word = [column for column in group if choice.has(column.word)]
        by_heading = [c for c in group if choice.has(c.heading) and c.heading != asset]
        named = by_heading or by_word or [c for c in group if not c.word and choice.has(asset)]
        if len(named) > 1:
            chosen = [column._replace(asset=column.heading) for column in named]
        else:
            chosen = named or _best(group, choice)
        if by_heading and (asset or len(named) > 1):
            for column in chosen:
                choice.add(column.asset)
        picked += chosen
    return sorted(picked)


def _best(group: list[Column], choice: Choice) -> list[Column]:
    rank = min(choice.rank(column.field) for column in group)
    best = [column for column in group if choice.rank(column.field) == rank]
    if rank == len(choice.fields):
        best = [column for column in group if column.field is not Field.VOLUME]
        # Beside its change, a value is the price. Either of the two could be the return.
        rest = [column for column in best if not field_in(column.word)]
        if not choice.returns and len(rest) == 1 and key(rest[0].word) in VALUE_WORDS:
            return rest
    if len(best) <= 1:
        return best
    if choice.names and group[0].asset and not choice.has(group[0].asset):
        return []
    choice.check_all_found()
    raise PriceFileError(
        f"it isn't clear which of {listed(column.heading for column in best)} to read. "
        "Name one with --columns."
    )


def _from_names(names: pd.Series) -> list[Column]:
    """Headings such as ``AAA.Close`` are taken apart only where their neighbours bear that out.

    ``High Yield``, ``Close Brothers`` and ``T. Rowe Price`` are names, as is the ticker ``LOW``.
    """
    splits = [[split(name, field_first) for name in names] for field_first in (False, True)]
    usual, unusual = sorted(splits, key=_price_count, reverse=True)
    priced = {label.asset for label in (*usual, *unusual) if label and label.field in FOR_PRICES}
    labels = [
        first or (second if second and second.asset in priced else None)
        for first, second in zip(usual, unusual, strict=True)
    ]
    # None stands for a column that is named after the asset alone.
    fields: dict[str, set[Field | None]] = defaultdict(set)
    for name, label in zip(names, labels, strict=True):
        fields[name].add(None)
        if label:
            fields[label.asset].add(label.field)
    # Portfolios sorted on a signal come as its High and its Low.
    described = {
        asset
        for asset, found in fields.items()
        if len(found) > 1 and not found <= {None, Field.HIGH, Field.LOW}
    }
    uniform = all(label and label.field in FOR_PRICES for label in labels)

    columns = []
    for (number, name), label in zip(names.items(), labels, strict=True):
        field = label.field if label else field_of(name)
        if name in described:
            column = Column(number, name, name)
        elif label and (uniform or label.asset in described):
            column = Column(number, name, *label)
        elif owner := _owner(name, described, fields):
            column = Column(number, name, owner, name, Field.OTHER)
        elif field is Field.VOLUME:
            column = Column(number, name, name, name, field)
        else:
            column = Column(number, name, name)
        columns.append(column)
    return columns


def _price_count(labels: list[Label | None]) -> int:
    return sum(label is not None and label.field in FOR_PRICES for label in labels)


def _owner(name: str, described: set[str], fields: dict[str, set[Field | None]]) -> str | None:
    """The asset whose unknown field this is, as ``AAA.SMA`` is beside ``AAA.Close``."""
    words = list(WORD.finditer(name))
    parts = [name[: word.end()] for word in words[:-1]] + [name[w.start() :] for w in words[1:]]
    owners = [part for part in parts if part in described and None not in fields[part]]
    return max(owners, key=len, default=None)
