import tracemalloc

import numpy as np
import pytest

from edgehsi.errors import InputError
from edgehsi.files import tables, text
from edgehsi.files.tables import read_long_table, read_table


@pytest.fixture
def table(tmp_path):
    def read(content, unnamed=()):
        (tmp_path / "t.csv").write_text(content)
        return read_table(tmp_path / "t.csv", unnamed)

    return read


@pytest.mark.parametrize("separator", [",", ", ", ";", "\t", " ", "    ", "|"])
@pytest.mark.parametrize(
    "above",
    [
        "",
        "# ",
        "#",
        "% ",
        "Flight 12\n",
        "Flight 3, 12 May 2024\n",
        "12 May 2024\n2024\n",
        "Poses of the north field; exported, at last\n\n",
        "Date: 2026-05-01\nPilot: A N Other\n# ",
        "# three plain words\n",
        "# a remark\n" * 450 + "# ",
    ],
    ids=lambda above: above[:20],
)
def test_any_separator_under_a_title_or_with_a_commented_header(table, separator, above):
    rows = [("Line", "height", "yaw"), *((n, 40.25 + n, -n) for n in range(5))]
    found = table(above + "".join(separator.join(map(str, row)) + "\n" for row in rows))
    assert list(found.columns) == ["line", "height", "yaw"]
    assert found.numbers("height").tolist() == [40.25 + n for n in range(5)]
    assert found.lines[0] == above.count("\n") + 2


@pytest.mark.parametrize(
    "content",
    [
        "Flight 12,,\n,,\na,b,c\n1,2.5,3\n4,5.5,6\n",
        "# a b c\n1,2.5,3\n4,5.5,6\n",
        "  a    b  c \n  1  2,5  3 \n  4  5,5  6 \n",
        "a b\tc\n1 2.5 3\n4 5.5  6\n",
        "a,b,c\n# so, it, begins\n1,2.5,3\n4,5.5,6\n",
        "b\n2,5\n5,5\n",
        "Our points\n1,2.5,oak\n4,5.5,ash\n",
        "# seen by Ann, Bob, and Cy\n1,2.5,oak\n4,5.5,ash\n",
    ],
)
def test_other_layouts(table, content):
    assert table(content, "abc").numbers("b").tolist() == [2.5, 5.5]


@pytest.mark.parametrize(
    ("content", "values"),
    [
        ('a,b\n"1,234.5",1\n"2,000",1\n', [1234.5, 2000]),
        ('a,b\n"1,234",0.5\n7,1\n', [1234, 7]),
        ('a,b\n"5,432,100",1\n', [5432100]),
        ("a;b\n1.234,5;1\n2.000;1\n", [1234.5, 2000]),
        ("a;b\n1.234;0,5\n", [1234]),
        ("a;b\n1,234;0,5\n", [1.234]),
        ("a;b\n1.234;0.5\n", [1.234]),
        ("a;b\n1 234,5;1\n1'234;1\n5\u202f432\u202f100;1\n", [1234.5, 1234, 5432100]),
        ("a,b\n1.234,1\n", [1.234]),
        ("a\tb\n400.125\t1\n", [400.125]),
    ],
)
def test_thousands_are_never_cut_short(table, content, values):
    assert table(content).numbers("a").tolist() == values


@pytest.mark.parametrize(
    "content", ['a,b\n9,1\n"1,234",1\n', "a;b\n9;1\n1.234;1\n", "a\tb\n9\t1\n1.234\t1\n"]
)
def test_a_number_that_can_mean_two_things_is_refused(table, content):
    with pytest.raises(InputError, match=r"line 3.*decimal or thousands"):
        table(content).numbers("a")


def test_a_spreadsheets_error_is_no_comment(table):
    with pytest.raises(InputError, match="line 2: its a is '#DIV/0!'"):
        table("a,b\n#DIV/0!,1\n2,3\n").numbers("a")


@pytest.mark.parametrize("torn", ["2,5", "2,5,-", "2,5\0\0\0"])
def test_a_torn_last_row_is_left_out(tmp_path, torn):
    (tmp_path / "t.csv").write_text(f"a,b,c\n0,55,6\n1,55,6\n{torn}")
    assert next(read_long_table(tmp_path / "t.csv")).numbers("b").tolist() == [55, 55]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "cp1252"])
def test_pieces_may_end_anywhere(tmp_path, monkeypatch, encoding):
    monkeypatch.setattr(text, "_PIECE_BYTES", 5)
    monkeypatch.setattr(tables, "_CELLS_AT_ONCE", 6)
    rows = "".join(f"{n},Blé\r\n" for n in range(40))
    (tmp_path / "t.csv").write_bytes(f"a,b\r\n{rows}".encode(encoding))
    found = read_table(tmp_path / "t.csv")
    assert set(found.columns["b"]) == {"Blé"} and found.lines == list(range(2, 42))
    np.testing.assert_array_equal(found.numbers("a"), range(40))


def test_limits(tmp_path, monkeypatch):
    with (path := tmp_path / "t.csv").open("wb") as file:
        file.truncate(513 * 2**20)
    tracemalloc.start()
    with pytest.raises(InputError, match="larger than 512 MiB"):
        next(read_long_table(path))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2**20
    monkeypatch.setattr(tables, "MAX_LONG_ROWS", 10)
    path.write_text("a,b\n" + "1,2\n" * 11)
    with pytest.raises(InputError, match="over 10 rows"):
        list(read_long_table(path))


@pytest.mark.parametrize(("end", "rows"), [("1", 2), ("135.", 3), ("135.0", 3), ("135\n", 3)])
def test_a_last_row_that_was_cut_inside_a_number_is_left_out(tmp_path, end, rows):
    (path := tmp_path / "t.csv").write_text(f"line,yaw\n0,135.0\n1,135.0\n2,{end}")
    assert next(read_long_table(path)).numbers("yaw").tolist() == [135] * rows
