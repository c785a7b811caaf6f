"""Tables as instruments and other programs write them, and what the reader must not do in silence."""

import json
import re
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from scipy.io import savemat

import jaxemu as je

FILES = Path(__file__).with_name("files")
EXPECTED = json.loads((FILES / "expected.json").read_text())["tables"]
ROWS = "1,2.5\n2,3.5\n3,1.25\n4,0.5\n"
LAS = (FILES / "well_log.las").read_text()


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "table").write_bytes(content if isinstance(content, bytes) else content.encode())
        return je.io.read_table(tmp_path / "table", **options)

    return read


@pytest.mark.parametrize("name", EXPECTED)
def test_a_table_has_its_rows_and_its_gaps(name):
    table, expected = je.io.read_table(FILES / name), EXPECTED[name]
    column = table[expected["column"]]
    assert (len(table), column.isna().sum()) == (expected["rows"], expected["missing"])
    np.testing.assert_allclose(column.sum(), expected["sum"])


@pytest.mark.parametrize(
    "units", ["m,MPa", "s,m", "kN/m^2,°C", "[m],kPa", "-,kg m-3", "%,ft", "mm,", "K,K", "1/s,µm"]
)
@pytest.mark.parametrize("title", ["", "Sounding,CPT-3\nArea ratio,0.8\n\n", "Seed,42\n", "# made today\n#"])
@pytest.mark.parametrize("separator", [",", "\t"])
def test_a_row_of_units_is_neither_data_nor_the_header(read, units, title, separator):
    table = read(f"{title}depth,qc\n{units}\n{ROWS}".replace(",", separator))
    assert (list(table.columns), table.qc.sum()) == (["depth", "qc"], 7.75)


@pytest.mark.parametrize("names", ["T,V", "min,max", "year,count", "m1,m2", "ds,dm", "time,mass"])
def test_names_that_are_also_units_stay_the_header(read, names):
    assert ",".join(read(f"Results,by hand\n{names}\n{ROWS}").columns) == names


@pytest.mark.parametrize(
    ("line", "code"),
    [
        ("Null value,-9999", "-9999.0"),
        ("# NODATA_value -1", "-1"),
        ("% missing values are coded as -999.25", "-999.25"),
        ("# 9999 = no data", "9999"),
        ("Missing value code: 0", "0"),
        ("# _FillValue = 1e+30", "1E30"),
    ],
)
def test_a_declared_code_is_missing(read, line, code):
    np.testing.assert_array_equal(read(f"{line}\na,b\n{ROWS}5,{code}\n").b, [2.5, 3.5, 1.25, 0.5, np.nan])


@pytest.mark.parametrize(
    "line", ["Missing values: 3", "Void ratio,0.5", "# null hypothesis: -1", "# missing 2024-1"]
)
def test_other_numbers_above_the_header_are_no_codes(read, line):
    assert read(f"{line}\na,b\n{ROWS}5,-1\n").notna().all(axis=None)


def test_an_undeclared_code_is_questioned_and_may_be_given(read):
    content = f"a,b\n{ROWS}5,-9999\n"
    with pytest.warns(UserWarning, match="'b' has -9999 in line 6, .* give missing=-9999"):
        assert read(content).b[4] == -9999
    assert read(content, missing=()).b[4] == -9999
    assert read(content + "6,failed\n", missing=[-9999, "failed"]).b.count() == 4
    with pytest.raises(je.InputError, match="missing must be"):
        read(content, missing=[None])


@pytest.mark.parametrize(
    ("header", "first"),
    [
        *(
            (name, name)
            for name in ["% yield", "# of cycles", "% of total", "# cycles", "% passing 200", "%RH", "#"]
        ),
        ('"% x"', "% x"),
        ("Seed,42\n% fines", "% fines"),
        ("# made today\n# of cycles", "# of cycles"),
        *((f"{mark}{name}", name) for mark in ("# ", "% ", "#", "%") for name in ("x", "time", "eval_id")),
        ("# radius", "radius"),
        ("% load", "load"),
        ("% Model: pipe\n% fines", "fines"),
    ],
)
def test_a_leading_mark_is_a_comment_or_part_of_the_name(read, header, first):
    assert list(read(f"{header},b\n{ROWS}").columns) == [first, "b"]


@pytest.mark.parametrize(
    "content",
    ['"y"\n"1",2.5\n"3",1\n', '"x" "y"\n"1" 7 2.5\n"3" 8 1\n', "x\ty\nMazda\t7\t2.5\nFiat\t8\t1\n"],
)
def test_row_names_have_no_name_in_r(read, content):
    table = read(content)
    assert (table.columns[0], table.y.tolist()) == ("unnamed 1", [2.5, 1])


def test_a_header_that_may_only_lack_a_name_is_questioned(read):
    with pytest.warns(UserWarning, match="one name too few"):
        assert read("x,y\n1,7,2.5\n2,8,1\n").y[0] == 2.5
    with pytest.raises(je.InputError, match="2 names but the rows below it have 3"):
        read("x,y\n1.5,7,2.5\n2,8,1\n")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (f"a,b\n{ROWS}Total,7.75\n", r"summary of other rows: line 6 \(Total"),
        (f"a,b\n{ROWS}\nMean,1.9\nStd. dev.,1.3\n", "line 7 .* line 8"),
        (f"a,b\n{ROWS}SUMME:\n", "line 6"),
        ("a,b\n1,2.5\n2,3.5\nSubtotal,6\n3,1.25\n4,0.5\n", "line 4"),
        ("a,b\nw,2.5\nx,3.5\ny,1.25\nz,0.5\nGrand Total,7.75\nMax,3.5\n", "line 6 .* line 7"),
        (f"a,b\nfailed,\n{ROWS}", "line 2, 'failed', has no numbers"),
        (f"p,q\n7,8\n\na,b\n{ROWS}", "above the header in line 4 were taken for titles"),
    ],
)
def test_a_row_that_is_no_run_is_left_out_and_named(read, content, message):
    with pytest.warns(UserWarning, match=message):
        assert read(content).b.tolist() == [2.5, 3.5, 1.25, 0.5]


@pytest.mark.parametrize(
    ("content", "line"), [(f"a,b\n{ROWS}5,1\n,8.75\n", 7), ("a,b\nx,1\nx,2\nx Total,3\ny,5\ny,1\n", 4)]
)
def test_a_total_that_only_its_numbers_give_away_is_kept_and_named(read, content, line):
    with pytest.warns(UserWarning, match=f"line {line} holds the sums"):
        assert len(read(content)) == content.count("\n") - 1


@pytest.mark.parametrize(
    "labels", ["mean sd min", "TX CA ND SD", "effective total effective total", "Ann Bo Cy Max"]
)
def test_labels_that_are_values_keep_their_rows(read, labels):
    assert read("a,b\n" + "".join(f"{label},1.5\n" for label in labels.split())).a.tolist() == labels.split()


def test_a_doubling_design_has_no_total(read):
    assert len(read("n\n" + "\n".join(str(2**i) for i in range(12)))) == 12


def test_a_small_table_of_settings_above_the_header_is_passed_over_and_named(read):
    with pytest.warns(UserWarning, match="above the header in line 3"):
        assert read("seed,dt,n\n1,2,3\nx,y,z\n4,5,6\n7,8,1\n").x.tolist() == [4, 7]


def test_a_cover_sheet_is_passed_over(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Results of the second campaign"])
    book.create_sheet("runs").append([1, 2])
    book.save(tmp_path / "book.xlsx")
    assert je.io.read_table(tmp_path / "book.xlsx").to_numpy().tolist() == [[1, 2]]


@pytest.mark.parametrize(
    "tail", ["a,b\n7,8\n9,1\n", "a,b,\n7,8,\n9,1,\n", "a,b\n7,8\na,b\n9,1\n", "a,b\n7,8,\n9,1\n"]
)
@pytest.mark.parametrize("runs", [3, 9])
def test_runs_appended_without_results_are_blank(read, tail, runs):
    table = read("Beams\na,b,y\n" + "1,2,3\n" * runs + tail)
    np.testing.assert_array_equal(table[["a", "b", "y"]][runs:], [[7, 8, np.nan], [9, 1, np.nan]])
    with pytest.raises(je.InputError, match=r"has 1 cell"):
        read("a,b,y\n" + "1,2,3\n" * 9 + tail + "5\n")


@pytest.mark.parametrize("marks", [["1e30"], ["-3.4028235e38"] * 3, ["4.1e17", "2.2e60"]])
def test_huge_values_are_questioned(read, marks):
    content = f"a,b\n{ROWS}" + "".join(f"5,{mark}\n" for mark in marks)
    with pytest.warns(UserWarning, match=f"'b' has {len(marks)} value.* line 6") as caught:
        read(content)
    assert read(content, missing=str(caught[0].message).split("--missing=")[1]).b.isna()[4]


@pytest.mark.parametrize(
    "values", [10.0 ** np.arange(-20, 21, 4), [0, 1, 1e12], [1e-9, 2e-9, 1e-8, 2e9, 3e9, 5e9, 7e9]]
)
def test_a_wide_range_is_not_questioned(read, values):
    assert len(read("a\n" + "\n".join(map(str, values)))) == len(values)


def test_files_that_were_joined_repeat_their_header(read):
    assert read(f"a,b\n{ROWS}\na,b\n{ROWS}{ROWS}").b.sum() == 3 * 7.75


@pytest.mark.parametrize("cell", ["(1.75)", "1.75-"])
@pytest.mark.parametrize("german", [False, True])
def test_accountants_negative_numbers(read, cell, german):
    content = f"a,b\n{ROWS}5,{cell}\n"
    with pytest.warns(UserWarning, match="in line 6, which was read as -1[.,]75"):
        assert read(content.translate(str.maketrans(",.", ";,")) if german else content).b[4] == -1.75


@pytest.mark.parametrize("cell", ["<0.01", "1.75*", "12 kg", "#DIV/0!", "failed", "12%", "(1.75)\n6,-2"])
def test_a_word_among_numbers_is_named(read, cell):
    with pytest.warns(UserWarning, match=f"'b' stays text, because line 6 has '{re.escape(cell[:4])}"):
        read(f"a,b\n{ROWS}5,{cell}\n")


def test_netlogo_tables_of_one_row_and_spreadsheets(read):
    lines = (FILES / "netlogo_table.csv").read_text().split("\n")
    assert read("\n".join(lines[:8])).to_numpy().tolist() == [[2, 20, 200, 45]]
    with pytest.raises(je.InputError, match="write a table instead"):
        read("\n".join([*lines[:6], '"[run number]","1","2"', '"reed-cover","20","35"']))


def las_rows(change):
    header, rows = re.split(r"(?<=RHOB\n)", LAS)
    return header + "".join(change(row.split()) + "\n" for row in rows.splitlines())


@pytest.mark.parametrize(
    "content",
    [
        "# A comment\n" + LAS.replace("-999.25", "-9999"),
        LAS.replace("2.0 :", "1.2 :").replace("\n", "\r\n"),
        las_rows(lambda words: f"{words[0]}\n{words[1]} {words[2]}").replace("  NO :", " YES :"),
        las_rows(",".join).replace(" 2.0 :", " 3.0 :").replace("~WELL", " DLM . COMMA : DELIMITER\n~WELL"),
    ],
    ids=["other null", "version 1.2", "wrapped", "version 3"],
)
def test_las_dialects(read, content):
    assert read(content).equals(je.io.read_table(FILES / "well_log.las"))


@pytest.mark.parametrize(
    "content",
    [
        LAS[:-12],
        LAS[: LAS.index("~A")],
        las_rows(lambda w: " ".join(w[:2])),
        las_rows(lambda w: " ".join(w * 2)),
    ],
    ids=["cut", "no data", "too few", "too many"],
)
def test_a_las_file_whose_curves_do_not_add_up_is_refused(read, content, capfd):
    with pytest.raises(je.InputError, match=r"LAS|curves"):
        read(content)
    assert capfd.readouterr() == ("", "")


def test_a_gef_cone_test_has_a_code_for_each_column(read):
    table = read(
        "#GEFID= 1, 1, 0\n#COLUMNINFO= 1, m, depth, 1\n#COLUMNINFO= 2, MPa, cone resistance, 2\n#COLUMNVOID= 2, 9.9\n"
        "#COLUMNSEPARATOR= ;\n#RECORDSEPARATOR= !\n#EOH=\n9.8;9.900;!\n9.9;1.5;!\n"
    )
    np.testing.assert_array_equal(table[["depth", "cone resistance"]], [[9.8, np.nan], [9.9, 1.5]])


def test_gslib_points_and_tables_that_only_start_like_them(read):
    np.testing.assert_array_equal(
        read("wells\n2 variables\nx\nporosity\n1 -999\n2 0.2\n").porosity, [np.nan, 0.2]
    )
    assert read("a,b\n2,x\n3,y\n4,z\n5,6\n").a.tolist() == [2, 3, 4, 5]


@pytest.mark.parametrize("form", ["4", "5"])
def test_matlab_variables_become_columns(tmp_path, form):
    x, y, path = np.arange(10.0).reshape(5, 2) ** 2, np.linspace(0, 1, 5), tmp_path / "runs.mat"
    for variables in [{"X": x, "Y": y[:, None], "seed": 3}, {"X": x.T, "Y": y}]:
        savemat(path, variables, format=form)
        table = je.io.read_table(path)
        np.testing.assert_array_equal(table[["X_1", "X_2", "Y"]], np.c_[x, y])
    savemat(path, {"X": x, "lower": [0, 1]}, format=form)
    with pytest.warns(UserWarning, match="columns of X were taken as rows"):
        je.io.read_table(path)
    savemat(path, {"X": x, "Y": y, "t": np.arange(7)}, format=form)
    with pytest.raises(je.InputError, match=r"X \(5 x 2\), Y \(5\), t \(7\), do not make one table"):
        je.io.read_table(path)
    assert list(je.io.read_table(path, sheet="Y, X").columns) == ["Y", "X_1", "X_2"]
    np.testing.assert_allclose(je.io.read_table(FILES / "matlab_xy.mat").Y.sum(), 56.825)


def test_matlab_structures_and_text(tmp_path):
    runs = np.array([(1.0, "clay"), (2.5, "sand")], [("y", "O"), ("soil", "O")])
    savemat(tmp_path / "a.mat", {"runs": runs, "in": {"x": [3, 4]}}, do_compression=True)
    expected = {"runs.y": [1, 2.5], "runs.soil": ["clay", "sand"], "in.x": [3, 4]}
    assert je.io.read_table(tmp_path / "a.mat").to_dict("list") == expected


@pytest.mark.parametrize(
    ("start", "message"),
    [
        (b"MATLAB 7.3 MAT-file", "format 7.3 is not supported"),
        (b"MATLAB 5.0 MAT-file", "MATLAB file that is cut short"),
        (b"\x89HDF\r\n", "HDF5"),
        (b"PAR1", "Parquet"),
        (b"\x1f\x8b", "gzip"),
        (b"\xd0\xcf\x11\xe0", "old or encrypted Excel"),
        (b"LASF", "LiDAR"),
    ],
)
def test_another_kind_of_file_is_called_what_it_is(read, start, message):
    with pytest.raises(je.InputError, match=message):
        read(start + bytes(50))


def workbook(path, rows, stored=None):
    """openpyxl stores no values for formulas, so `stored` is put in place of the start of each."""
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    book.save(path)
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for name, data in members.items():
            archive.writestr(name, re.sub(rb"><f>.*?</c>", stored + b"</c>", data) if stored else data)
    return path


def test_formulas_without_values_are_named(tmp_path):
    with pytest.raises(je.InputError, match=r"C2 to C13 are formulas with no stored value; .* recalculate"):
        je.io.read_table(FILES / "formulas_no_cache.xlsx")
    rows, path = [["% yield", "b"], [1, "=A2"], [2, "=A3"], [3, 4]], tmp_path / "book.xlsx"
    with pytest.raises(je.InputError, match="B2 to B3"):  # As XlsxWriter leaves them.
        je.io.read_table(workbook(path, rows, b"><f>A2</f><v>0</v>"))
    assert je.io.read_table(workbook(path, rows, b"><f>A2</f><v>0.5</v>")).b.tolist() == [0.5, 0.5, 4]
    assert je.io.read_table(workbook(path, rows, b' t="str"><f>""</f><v></v>')).b.count() == 1
    assert je.io.read_table(workbook(path, [["Made", "=TODAY()"], [], rows[0], [1, 2]]))["% yield"][0] == 1
