"""From bytes to text."""

import math

import charset_normalizer

from metacurl_jax.ev.readers.findings import InputError


def decode(name: str, raw: bytes, encoding: str | None, *, errors: str = "strict") -> str:
    """The text of a file in Unicode, or else in `encoding`, which is Windows-1252 by default.

    With `errors="replace"`, a file that is neither is read as UTF-8, with a mark for each byte that is not.
    """
    # The library guesses by scoring text as prose. On tables of numbers it reads "øre" as "řre", "€" as "â‚¬".
    codecs = ["utf_32", "utf_16", "utf_8", encoding or "cp1252"]
    matches = charset_normalizer.from_bytes(raw, cp_isolation=codecs, threshold=math.inf, preemptive_behaviour=False)
    if not matches and errors != "strict":
        return raw.decode("utf-8-sig", errors)
    if not matches:
        raise InputError(f"{name}: not text in Unicode or {codecs[-1]}; name its encoding with --encoding")
    match = min(matches, key=lambda match: match.encoding not in codecs[:-1])
    return str(match).replace("\0", "").replace("\ufeff", "")
