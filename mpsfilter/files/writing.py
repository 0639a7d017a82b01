"""Write columns of numbers as a CSV file."""

from collections.abc import Mapping

from mpsfilter._types import Array, FilePath
from mpsfilter.files.atomic import replacing
from mpsfilter.files.text import MAX_BYTES, MAX_ROWS

_ROWS_AT_ONCE = 100_000


def write_table(columns: Mapping[str, Array], path: FilePath) -> None:
    """Write columns under their titles, with every bit of each float. Masked cells are empty."""
    row = ",".join(["{!r}"] * len(columns)) + "\n"
    with replacing(path) as file:
        size = file.write((",".join(columns) + "\n").encode())
        for start in range(0, max(map(len, columns.values())), _ROWS_AT_ONCE):
            part = [column[start : start + _ROWS_AT_ONCE].tolist() for column in columns.values()]
            size += file.write("".join(map(row.format, *part)).replace("None", "").encode())
            if size > MAX_BYTES:
                raise refusal(f"more than {MAX_BYTES / 1e6:g} MB")


def require_rows(count: int) -> None:
    """Refuse a number of rows that could not be read back."""
    if not 0 < count <= MAX_ROWS:
        raise refusal(f"{count:,} rows (it takes from 1 to {MAX_ROWS:,})")


def refusal(what: str) -> ValueError:
    """Return the error for what a CSV file cannot hold."""
    return ValueError(f"a CSV file cannot hold {what}: save these records as .npz instead")
