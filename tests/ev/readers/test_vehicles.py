"""One bad row of the vehicles does not spoil the others."""

import pytest

from metacurl_jax.ev.readers.vehicles import Unreadable, read_rows
from metacurl_jax.io import InputError, read_vehicles
from tests.ev.files import write

HEADER = b"id,plug_in,departure,energy_kwh,delivered_kwh,driver,station\n"
REST = b",2023-03-25 17:00,,9,0,ann,\n"


@pytest.mark.parametrize(
    ("rows", "ids"),
    [
        (b"x,2023-03-25 17:00\n", ["x"]),
        (b"x" + REST.replace(b"9", b"9,5"), ["x"]),
        (REST, [""]),
        (b'"x' + REST, ["x"]),
        (b'"x' + REST + b'y"' + REST.replace(b"9", b"-9"), ["x", 'y"']),
        (b"x" + REST.replace(b"9", b"9\x81"), ["x"]),
    ],
    ids=["short", "long", "no id", "open quote", "two quotes", "bad byte"],
)
def test_a_bad_row_is_unreadable_by_itself(tmp_path, rows, ids):
    path = write(tmp_path, "a.csv", HEADER + b"a" + REST + rows + b'"b"' + REST)
    first, *bad, last = read_rows(path, None)
    assert (first.id, first.driver, first.station, last.id, last.energy_kwh) == ("a", "ann", None, "b", 9)
    assert [row.id for row in bad if isinstance(row, Unreadable)] == ids
    with pytest.raises(InputError, match="line 3"):
        read_vehicles(path)
