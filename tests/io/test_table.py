import re

import numpy as np
import pandas as pd
import pytest

import jaxemu as je
from jaxemu.io._tables import parse_table, text
from support import public_data

CLEAN = "site,x,temp °C\nZürich,0.5,1200.25\nb,-1.25,\nc,150,3\nd,2,4.125\n"
EXPECTED = pd.DataFrame(
    {"site": ["Zürich", "b", "c", "d"], "x": [0.5, -1.25, 150, 2], "temp °C": [1200.25, np.nan, 3, 4.125]}
)
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")


def read(tmp_path, content, **options):
    (tmp_path / "table").write_bytes(content if isinstance(content, bytes) else content.encode())
    return je.io.read_table(tmp_path / "table", **options)


@pytest.mark.parametrize(
    "content",
    [
        *(
            CLEAN.encode(name)
            for name in ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
        ),
        *(CLEAN.replace("\n", end) for end in ["\r\n", "\r", ",\n", "\n\n", "\n,,\n", " \n"]),
        *(CLEAN.replace(",", separator) for separator in ["\t", ";", ", ", " , ", "|"]),
        SEMICOLONS,
        SEMICOLONS.replace("1200", "1.200"),
        SEMICOLONS.replace("1200", "1\u00a0200"),
        SEMICOLONS.replace(";", "\t"),
        "sep=;\n" + SEMICOLONS,
        CLEAN.replace("1200.25", '"1,200.25"'),
        CLEAN.replace(",\n", ",NA\n").replace("temp °C", '"temp °C"').replace(",", "   "),
        CLEAN.replace("site,x,", '"site", " x ",'),
        CLEAN.replace(",\n", ",#N/A\n"),
        CLEAN.replace("150", "1.5D+02").replace("-1", "−1"),
        CLEAN.replace("150", "0.15+003").replace("site,x,", "'site','x',").replace(",\n", ",-nan(ind)\n"),
        "2024\nSeed,42\n\n" + CLEAN,
        "# " + CLEAN,
        f"```csv\n{CLEAN}```\n",
        "%" + CLEAN,
        "Results of run 3\nMade 2024-01-01, by hand\n\n" + CLEAN,
        "Results,,\n# a, b, c\n" + CLEAN,
        CLEAN.replace("°C\n", "°C\n-,[m],(K)\n"),
        CLEAN.replace("c,150", "# a remark\nc,150") + "# the end\n\x1a",
    ],
)
def test_a_table_reads_the_same_however_it_was_saved(tmp_path, content):
    pd.testing.assert_frame_equal(read(tmp_path, content), EXPECTED)


@pytest.mark.parametrize(
    ("encoding", "names"),
    [
        ("cp1251", ["глубина", "давление"]),
        ("cp1250", ["prędkość", "ciśnienie"]),
        ("cp1250", ["čas", "výška"]),
        ("cp1253", ["χρόνος", "πίεση"]),
        ("cp932", ["時間", "圧力"]),
        ("gbk", ["时间", "温度"]),
        ("cp949", ["시간", "온도"]),
        ("cp1252", ["modèle", "débit m³/s"]),
        ("cp1252", ["Ø µm", "T °C"]),
        ("cp1252", ["højde", "Größe"]),
    ],
)
def test_a_windows_code_page_is_found(tmp_path, encoding, names):
    assert list(read(tmp_path, f"{';'.join(names)}\r\n1,5;2\r\n".encode(encoding)).columns) == names
    (tmp_path / "grid").write_text("\n".join(["points", "2", *names, "1 2"]), encoding)
    assert list(je.io.read_gslib(tmp_path / "grid")) == names


def test_fortran_drops_the_letter_of_a_long_exponent_in_a_grid(tmp_path):
    (tmp_path / "grid").write_text("title\n1\nv\n-.15-100\n2.0E-100\n")
    assert je.io.read_gslib(tmp_path / "grid")["v"].tolist() == [-1.5e-101, 2e-100]


def test_an_encoding_may_be_given(tmp_path):
    assert list(read(tmp_path, "Т;р\n1;2\n".encode("koi8-r"), encoding="koi8-r").columns) == ["Т", "р"]
    for encoding, message in [("utf-8", "not text in utf-8"), ("hex", "must name one"), (8, "must name one")]:
        with pytest.raises(je.InputError, match=message):
            read(tmp_path, CLEAN.encode("cp1252"), encoding=encoding)


ODD_LINES = [
    *[
        "7 0.25 a",
        "7.5 1e-3 a",
        "7 NA a",
        "NA NA a",
        "7 n/A NA",
        "7 1.5D+02 a",
        "\n7 1 a",
        f"{2**53 + 1} 1 a",
    ],
    *[f"{2**63} 1 a", "7 -inf a", "7 True a", "7 (1.5) a", '7 "1.5" "a b"', '7 1 "a\nb"', "# 1 2", "n x y"],
    *[
        "7 1",
        "7",
        "7 1 a b",
        "Total 3 a",
        "7 1,5 a",
        "7 1.200 a",
        "7 0x10 a",
        "7 1_0 a",
        "7 -999 a",
        "7 1e a",
    ],
]


@pytest.mark.parametrize(
    ("separator", "layout"),
    [(",", "text last"), (", ", "trailing"), ("\t", "whole"), ("  ", "text first"), (";", "numbers")],
)
def test_a_long_table_reads_as_a_short_one(tmp_path, monkeypatch, separator, layout):
    def outcome():
        try:
            table = parse_table(tmp_path / "table")
        except je.InputError as error:
            return str(error)
        return table, [getattr(column, "dtype", None) for column in table.columns]

    def arranged(line):
        if layout == "text first" and "#" not in line:
            line = re.sub(r"(?m)^(\S+ \S+) (\w+)$", r"\2 \1", line)
        line = re.sub(r" [ay]$", "", line) if layout in ("numbers", "whole") else line
        line = line.replace(".", ",") if separator == ";" and "1.200" not in line else line
        return (line + " " * (layout == "trailing")).replace(" ", separator)

    rows = [f"{i} {i * i if layout == 'whole' else i / 7} a" for i in range(30)]
    for odd in ODD_LINES:
        lines = ["# made today", *map(arranged, ["n x y", *rows[:20], odd, *rows[20:]]), ""]
        content = "\n".join(lines)
        (tmp_path / "table").write_text(content.replace("NA", "") if separator == "," else content)
        expected = outcome()
        with monkeypatch.context() as patch:
            patch.setattr(text, "_ENDS", 5)
            patch.setattr(text, "_BLOCK", 20)
            np.testing.assert_equal(outcome(), expected, err_msg=odd)


@pytest.mark.parametrize("row", ["{},,0.5", "{};1,5;NA", '"{}","a, b","0.5"', "{}  NaN 0.5\n"])
def test_gaps_and_decimal_commas_keep_a_long_table_on_the_fast_path(tmp_path, monkeypatch, row):
    sizes, split = [], text.split_rows
    monkeypatch.setattr(text, "split_rows", lambda part, *rest: sizes.append(len(part)) or split(part, *rest))
    monkeypatch.setattr(text, "_BLOCK", 1000)
    assert read(tmp_path, "\n".join(map(row.format, range(5000))))[0].tolist() == list(range(5000))
    assert len(sizes) == 2  # Only the two ends were split cell by cell.


def test_a_workbook_reads_the_same(tmp_path):
    EXPECTED.to_excel(tmp_path / "book.xlsx", index=False, startrow=2, startcol=1, sheet_name="runs")
    pd.testing.assert_frame_equal(je.io.read_table(tmp_path / "book.xlsx"), EXPECTED)
    with pytest.raises(je.InputError, match="its sheets are runs"):
        je.io.read_table(tmp_path / "book.xlsx", sheet="other")
    with pytest.raises(je.InputError, match="not a readable"):
        read(tmp_path, (tmp_path / "book.xlsx").read_bytes()[:900])


@pytest.mark.parametrize(
    ("content", "names", "rows"),
    [
        ("1,2\n3,4\n5,6\n", [0, 1], [[1, 2], [3, 4], [5, 6]]),
        ("x\n1,5\n2,25\n3\n", ["x"], [[1.5], [2.25], [3]]),
        ("x\n1.5\n2\n", ["x"], [[1.5], [2]]),
        ("a b\n1,5 2,5\n3,5 4,5\n", ["a", "b"], [[1.5, 2.5], [3.5, 4.5]]),
        ("Wind report\n\n% a b\n1 2\n3 4\n", ["a", "b"], [[1, 2], [3, 4]]),
        ("0,10,20,30\n1,3,2,5\n2,1,1,3\n", ["0", "10", "20", "30"], [[1, 3, 2, 5], [2, 1, 1, 3]]),
        ("id,5,7\n1,3,2\n2,1,1\n", ["id", "5", "7"], [[1, 3, 2], [2, 1, 1]]),
        ("a,b\n#DIV/0!,1\n2,3\n4,5\n", ["a", "b"], [["#DIV/0!", 1], ["2", 3], ["4", 5]]),
        ("run,b\n#1,1\n#2,3\n", ["run", "b"], [["#1", 1], ["#2", 3]]),
        ("a,b\nabc,1\n2,3\n4,5\n", ["a", "b"], [["abc", 1], ["2", 3], ["4", 5]]),
        ("a,b,c\nabc,def,1\n2,3,4\n4,5,6\n", None, None),
        ("a;b\n1;2.500\n2;1.125\n", ["a", "b"], [[1, 2.5], [2, 1.125]]),
        ("a;b\n1,5;draft\n2,5;1.2\n3;final\n", ["a", "b"], [[1.5, "draft"], [2.5, "1.2"], [3, "final"]]),
        ("Run 12\nx y\n1 2\n3 4\n", ["x", "y"], [[1, 2], [3, 4]]),
        ("Seed,42\nRuns,3\nx,y\n1,2\n3,4\n5,6\n", ["x", "y"], [[1, 2], [3, 4], [5, 6]]),
        ("'=1+1,b\n1,2\n", ["=1+1", "b"], [[1, 2]]),
    ],
)
def test_no_row_is_lost_or_taken_for_a_header(tmp_path, content, names, rows):
    if names is None:
        with pytest.raises(je.InputError, match="both look like a header"):
            read(tmp_path, content)
    else:
        table = read(tmp_path, content)
        assert (list(table.columns), table.to_numpy().tolist()) == (names, rows)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("a,b\n", "no rows"),
        ("a,b\n1,2\n3\n4,5\n6,7\n", "line 3 has 1 cell"),
        ("a,b\n1,2\n3,4,5\n4,5\n6,7\n", "line 3 has 3 cell"),
        ("a\tb\n1,234\t1\n2,345\t2\n", "decimals or thousands"),
        ("a;b\n1;548\n2;1.102\n", "point of 1.102 in line 3 may mark decimals or thousands"),
        ("site,y\na,failed\nb,2\nc,3\n", "lines 1 and 2 both look like a header"),
        ("x y\nfailed failed\n1 2\n3 4\n", "lines 1 and 2 both look like a header"),
        ("a;b\n1,5;2.5\n", "one decimal mark"),
        ('a,b\n"x,1\ny,2\nz,3\n', "line 2 opens a quotation"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "not text"),
    ],
)
def test_what_is_ambiguous_or_broken_is_named(tmp_path, content, message):
    with pytest.raises(je.InputError, match=message):
        read(tmp_path, content)


def test_options_settle_what_is_ambiguous(tmp_path):
    assert read(tmp_path, "a\tb\n1,234\t1\n", decimal=",").a[0] == 1.234
    assert read(tmp_path, "a\tb\n1,234\t1\n", decimal=".").a[0] == 1234
    assert len(read(tmp_path, "1,2\n3,4\n", header=True)) == 1
    for content, decimal in [("a;b\n0.5;1\n", ","), ("a;b\n0,5;1\n", ".")]:
        with pytest.raises(je.InputError, match="but the decimal mark was given"):
            read(tmp_path, content, decimal=decimal)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_damaged_tables_never_crash(tmp_path):
    rng = np.random.default_rng(0)
    refused = 0
    for _ in range(400):
        data = bytearray(rng.choice([CLEAN, SEMICOLONS, "% a b\n1 2\n3 4\n"]).encode())
        for place in rng.integers(len(data), size=3):
            data[place] = rng.choice(list(b'\n",;# \t.e1'))
        try:
            read(tmp_path, bytes(data[: rng.integers(1, len(data) + 20)]))
        except je.InputError:
            refused += 1
    assert 0 < refused < 400


def test_every_public_table_reads_as_in_pandas(tmp_path):
    paths = sorted(public_data("cd4").parent.glob("*/*.csv"))
    assert paths
    for path in paths:
        expected = pd.read_csv(path, skipinitialspace=True)
        pd.testing.assert_frame_equal(je.io.read_table(path), expected, check_dtype=False)
        german = (
            expected[:30].to_csv(sep=";", decimal=",", index=False, lineterminator="\r\n").encode("utf-16")
        )
        pd.testing.assert_frame_equal(read(tmp_path, german), expected[:30], check_dtype=False)
    path = public_data("eeuq_hayward_spectra/Y.txt")
    np.testing.assert_array_equal(je.io.read_table(path), np.loadtxt(path, comments="%"))
