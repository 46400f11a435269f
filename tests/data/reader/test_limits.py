import gzip
import io

import openpyxl
import pytest

import epijax as ej
from epijax.data._reader import _limits


def test_a_huge_file_is_refused_by_its_size(tmp_path):
    path = tmp_path / "huge.csv"
    with path.open("wb") as file:
        file.truncate(_limits.FILE_BYTES + 1)  # sparse, so it takes no room
    with pytest.raises(ej.DataError, match="huge.csv: The file is over the limit of 4 GB"):
        ej.read_data(path)


def test_a_packed_file_is_refused_long_before_its_end(read):
    start = gzip.compress(b"date,region,cases\n" + b"2020-03-01,A,1\n" * 300)
    megabyte = gzip.compress((b"2020-03-01," + b"B" * 10_000 + b",1\n") * 100)
    with pytest.raises(ej.DataError, match="unpacked file is over the limit"):
        read(start + megabyte * 8000 + b"a damaged end", where={"region": "A"})


def test_a_file_without_line_ends(read):
    with pytest.raises(ej.DataError, match="A line is over the limit"):
        read("date,cases," * 600_000)


def test_a_stray_cell_far_out_in_a_sheet(read):
    book, content = openpyxl.Workbook(write_only=False), io.BytesIO()
    book.active["A1"], book.active["XFD1048576"] = "date", 1
    book.save(content)
    with pytest.raises(ej.DataError, match="limit exceeded.*100000000"):
        read(content.getvalue())


def test_a_mistyped_time_does_not_make_a_billion_rows(read):
    with pytest.raises(ej.DataError, match="1,000,000,000 times"):
        read("day,cases\n1,1\n2,1\n3,1\n1000000000,1\n")


def test_only_kept_cells_count_towards_the_limit(read, monkeypatch):
    monkeypatch.setattr(_limits, "KEPT_CELLS", 100)
    content = "day,region,cases\n" + "".join(f"{d},{r},1\n" for d in range(50) for r in "AB")
    assert len(read(content, where={"region": "A"})) == 50
    with pytest.raises(ej.DataError, match="over 100 cells"):
        read(content, split="region")


def test_too_many_strata(read):
    content = "day,a,b,c\n" + "".join(f"{n},a{n},b{n},c{n}\n" for n in range(150))
    with pytest.raises(ej.DataError, match="over 100,000,000 values"):
        read(content, line_list=True, strata=["a", "b", "c"])
