"""How large a table may be. Each limit is checked before the work that it guards."""

from fwcli.core.errors import require

MAX_ROWS = 50_000_000
MAX_COLUMNS = 10_000
MAX_CELLS = 250_000_000  # two gigabytes as doubles
MAX_BYTES = 2_000_000_000  # on disk, and unpacked


def check_bytes(path: str, size: int) -> None:
    require(
        size <= MAX_BYTES,
        f"{path} holds more than the limit of {MAX_BYTES:,} bytes, unpacked. "
        "Keep only the columns and rows that you need.",
    )


def most_rows(columns: int) -> int:
    return min(MAX_ROWS, MAX_CELLS // max(columns, 1))


def check_shape(path: str, rows: int, columns: int) -> None:
    require(
        rows <= MAX_ROWS,
        f"{path} has more than the limit of {MAX_ROWS:,} rows. "
        "Merge equal rows and give their counts as problem.weight_column.",
    )
    require(
        columns <= MAX_COLUMNS,
        f"{path} has {columns:,} columns; the limit is {MAX_COLUMNS:,}. "
        "Put one observation in each row.",
    )
    require(
        rows * columns <= MAX_CELLS,
        f"{path} has more than the limit of {MAX_CELLS:,} cells. "
        "Keep only the columns that you need.",
    )
