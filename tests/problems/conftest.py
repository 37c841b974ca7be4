import pytest


@pytest.fixture
def table(tmp_path):
    """Writes columns to a CSV file, and gives its path."""

    def write(**columns):
        rows = [columns, *zip(*columns.values(), strict=True)]
        path = tmp_path / "table.csv"
        path.write_text("".join(",".join(map(str, row)) + "\n" for row in rows))
        return str(path)

    return write
