"""The publishers whose files are known by their layout. Each is one row of publishers.toml."""

import re
import tomllib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from importlib import resources

from metacurl_jax.ev.readers.words import has, squash


@dataclass(frozen=True)
class Publisher:
    """A publisher's conventions. What a file states takes precedence, and so do most flags.

    Attributes:
        columns, title: its files have all of these columns ("a|b" is either), and one of these words above them.
        mark, header: the line that its files have in place of column names, and those names.
        clock, local: the zone of its times, and whether every site that pays its prices is in that zone.
        stamps, short_stamps: "start" or "end" of the interval; the same at a step under an hour, if that differs.
        long_day: on a day of 25 hours, whether it "counts" to 25 or "repeats" an hour.
        pads: it lists the hours that have no price yet.
        roles: the column for a part such as "energy", where its name does not tell.
    """

    name: str = ""
    source: str = ""
    columns: Sequence[str] = ()
    title: Sequence[str] = ()
    mark: str | None = None
    header: Sequence[str] = ()
    clock: str | None = None
    local: bool = False
    stamps: str | None = None
    short_stamps: str | None = None
    long_day: str | None = None
    pads: bool = False
    unit: str | None = None
    date_order: str | None = None
    roles: dict[str, str] = field(default_factory=dict)


_TABLE = resources.files("metacurl_jax.ev.readers").joinpath("publishers.toml").read_text("utf-8")
PUBLISHERS = [Publisher(**row) for row in tomllib.loads(_TABLE)["publishers"]]


def publisher_of(header: Iterable[str], title: Sequence[str] = ()) -> Publisher:
    """The publisher whose layout this is, or an empty one if it is unknown."""
    names = set(map(squash, header))
    for known in PUBLISHERS:
        titled = not known.title or any(has(row, set(map(squash, known.title))) for row in title)
        if titled and all(names.intersection(map(squash, column.split("|"))) for column in known.columns):
            return known
    return Publisher()


def with_header(text: str) -> str:
    """A text with column names in place of a publisher's mark."""
    for known in PUBLISHERS:
        if known.mark and (line := re.search(rf'(?mi)^"?{known.mark}"?([;,\t])+', text[:1000])):
            return text.replace(line[0], line[1].join(known.header) + line[1])
    return text
