"""One table, saved in many ways."""

import bz2
import datetime
import gzip
import io
import lzma
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyarrow
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import epijax as ej

DATES = ["2020-03-13", "2020-03-14", "2020-03-15"]
PLAIN = "date,cases,deaths\n2020-03-13,4,0\n2020-03-14,1500,1\n2020-03-15,9,2\n"
HEADER, BODY = PLAIN.split("\n", 1)


def check(data):
    assert list(data.dates.astype(str)) == DATES
    assert_array_equal(data["cases"], [4, 1500, 9])


def frame():
    return pd.DataFrame({"date": pd.to_datetime(DATES), "cases": [4, 1500, 9]})


def zipped(files):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in files.items():
            archive.writestr(name, data)
    return content.getvalue()


def workbook(sheets, change=lambda book: None):
    book, content = openpyxl.Workbook(), io.BytesIO()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    change(book)
    book.save(content)
    return content.getvalue()


ROWS = [["date", "cases"], *frame().astype(object).to_numpy().tolist()]
SAVED = {
    "semicolons": PLAIN.replace(",", ";"),
    "tabs": PLAIN.replace(",", "\t"),
    "aligned": PLAIN.replace(",", "    "),
    "spaces after commas": PLAIN.replace(",", ", "),
    "markdown": "|date|cases|\n|---|--:|\n|2020-03-13|4|\n|2020-03-14|1500|\n|2020-03-15|9|\n",
    "crlf": PLAIN.replace("\n", "\r\n"),
    "cr": PLAIN.replace("\n", "\r"),
    "no last line end": PLAIN.strip(),
    "bom": PLAIN.encode("utf-8-sig"),
    "utf-16": PLAIN.encode("utf-16"),
    "utf-16 without bom": PLAIN.encode("utf-16-be"),
    "utf-32": PLAIN.encode("utf-32"),
    "stated separator": "sep=;\n" + PLAIN.replace(",", ";"),
    "title": "Cases, by day, in March 2020, so far\n\n" + PLAIN,
    "details above": "Date,2020-04-01\nPopulation,763\nSource,Agency\n" + PLAIN,
    "lone date above": "2020-04-01\n" + PLAIN,
    "group names above": ",Counts,\n" + PLAIN,
    "units": f"{HEADER}\nyyyy-mm-dd,people,persons\n{BODY}",
    "hxl tags": f"{HEADER}\n#date,#affected,#affected+killed\n{BODY}",
    "commented header": "# " + PLAIN,
    "header again": PLAIN.replace("2020-03-15", f"{HEADER}\n2020-03-15"),
    "empty rows": PLAIN.replace("\n", "\n\n,,\n  \n"),
    "empty columns": "," + PLAIN.replace("\n", ",,\n,"),
    "row numbers": ",date,cases\n0,2020-03-13,4\n1,2020-03-14,1500\n2,2020-03-15,9\n",
    "r": '"date" "cases"\n"1" 2020-03-13 4\n"2" 2020-03-14 1500\n"3" 2020-03-15 9\n',
    "total": PLAIN + "Total,1513,3\n",
    "total without a name": PLAIN + ",1513,3\n",
    "notes below": PLAIN + '\nNotes: counts, all of them, are, as ever, provisional\n"a\nb"\n',
    "fence": f"```csv\n{PLAIN}```\n",
    "any order": "cases,date\n9,2020-03-15\n4,2020-03-13\n1500,2020-03-14\n",
    "gzip": gzip.compress(PLAIN.encode()),
    "bzip2": bz2.compress(PLAIN.encode()),
    "xz": lzma.compress(PLAIN.encode()),
    "zstd": pyarrow.compress(PLAIN.encode(), "zstd", asbytes=True),
    "zip": zipped({"a/cases.csv": PLAIN, "__MACOSX/a/._cases.csv": "x", "README.txt": "Hello"}),
    "parquet": frame().to_parquet(),
    "parquet with an index": frame().set_index("date").to_parquet(),
    "packed parquet": gzip.compress(frame().to_parquet()),
    "excel": workbook({"Cover": [["About this file"]], "Data": [["A title"], [], *ROWS]}),
    "excel in a zip": zipped({"cases.xlsx": workbook({"Data": ROWS})}),
}


@pytest.mark.parametrize("way", SAVED)
def test_a_table_reads_the_same_however_it_was_saved(read, way):
    data = read(SAVED[way])
    check(data)
    assert set(data.names) <= {"cases", "deaths"}


@pytest.mark.parametrize(
    "table",
    [
        frame(),
        frame().set_index("date"),
        frame().set_index("date", drop=False),
        frame().set_index("date").rename_axis(None),
        frame().set_index("date")["cases"],
        frame().set_index("date").to_period("D"),
        frame().set_index("date").tz_localize("Asia/Tokyo"),
        frame().astype(str),
        frame().convert_dtypes().iloc[::-1],
        frame().astype("category").assign(tags=[[1], [2], [3]]),
    ],
)
def test_dataframes(table):
    check(ej.read_data(table))


def test_missing_cells_of_dataframes_need_no_warning():
    table = frame().assign(cases=pd.array([4, None, 9]), deaths=[None, 1.5, np.nan])
    data = ej.read_data(table)
    assert_array_equal(data.to_dataframe().T, [[4, np.nan, 9], [np.nan, 1.5, np.nan]])


def test_paths_and_open_files(tmp_path):
    path = tmp_path / "Fälle (2).XLSX"  # the content decides
    path.write_text(PLAIN)
    check(ej.read_data(path))
    check(ej.read_data(str(path)))
    check(ej.read_data(io.StringIO(PLAIN)))


def test_names_match_in_any_case_and_spacing(read):
    content = PLAIN.replace(HEADER, " DATE ,New Cases\u00a0,deaths")
    check(read(content, time="date", columns={"cases": "new_cases"}))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_accents(read, encoding):
    content = "date,Fälle,Größe\n2020-03-13,4,Île\n2020-03-13,5,Nord\n".encode(encoding)
    assert read(content, columns={"y": "Fa\u0308lle"}, where={"Größe": "Île"})["y"] == [4]


@pytest.mark.parametrize(
    ("encoding", "header", "region"),
    [
        ("cp1252", "date,Fälle,Größe", "Île-de-France"),
        ("cp1251", "дата,заболевшие,регион", "Московская область"),
        ("cp932", "日付,新規陽性者数,都道府県", "とうきょう"),
        ("cp949", "날짜,확진자,지역", "서울특별시"),
    ],
)
def test_a_guessed_encoding_is_announced(read, encoding, header, region):
    content = f"{header}\n2020-03-13,4,{region}\n".encode(encoding)
    with pytest.warns(ej.DataWarning, match="which is a guess: it then has `.*encoding="):
        assert read(content).names == (header.split(",")[1],)
    assert read(content, encoding=encoding).names == (header.split(",")[1],)


def test_several_sheets_or_files_need_a_choice(read):
    other = [["date", "cases"], ["2021-01-01", 1]]
    for content, name in [
        (workbook({"South": other, "North": ROWS}), "North"),
        (zipped({"south.csv": "date,cases\n2021-01-01,1", "x/north.csv": PLAIN}), "north.csv"),
    ]:
        with pytest.raises(ej.DataError, match="Choose one, as in sheet="):
            read(content)
        with pytest.raises(ej.DataError, match="Did you mean"):
            read(content, sheet=name[1:])
        check(read(content, sheet=name))


def test_a_label_merged_down_belongs_to_each_row(read):
    rows = [[], [None, "region", *ROWS[0]], *([None, "North", *row] for row in ROWS[1:])]
    content = workbook({"Data": rows}, lambda book: book["Data"].merge_cells("B3:B5"))
    check(read(content, where={"region": "North"}))


def test_a_workbook_has_its_own_row_numbers(read):
    rows = [[], [], *ROWS, [datetime.date(2020, 3, 16), "many"]]
    with pytest.raises(ej.DataError, match="Row 7 of `cases` has `many`"):
        read(workbook({"Data": rows}))


@pytest.mark.parametrize("as_text", [False, True])
def test_a_failed_formula_is_missing_and_pointed_out(read, as_text):
    values = [4, "#DIV/0!", "#REF!", "#DIV/0!", 9]
    rows = [[None, f"2020-03-0{day}", value] for day, value in enumerate(values, 1)]
    # The last formula was filled down past the data.
    rows = [[], [None, "date", "cases"], *rows, [None, None, "#DIV/0!"]]
    content = workbook({"Cover": [["#REF!"]], "Data": rows})
    if as_text:
        content = "\n".join(",".join(str(cell or "") for cell in row) for row in rows)
    with pytest.warns(ej.DataWarning, match="Row 4 of `cases` has `#DIV/0!`, one of 3 values"):
        assert_array_equal(read(content)["cases"], [4, np.nan, np.nan, np.nan, 9])
    read(content, missing=["#DIV/0!", "#REF!"])


def test_error_cells_as_excel_writes_them(read):
    rows = [*ROWS, ["2020-03-16", "#N/A"], ["2020-03-17", "#REF!"]]
    with zipfile.ZipFile(io.BytesIO(workbook({"Data": rows}))) as archive:
        files = {name: archive.read(name) for name in archive.namelist()}
    for formula in (b"<f>A1/#REF!</f>", b'<f t="shared" si="0"/>'):
        changed = {
            name: part.replace(b"<v>#", formula + b"<v>#").replace(
                b'"/xl/worksheets', b'"worksheets'
            )
            for name, part in files.items()
        }
        with pytest.warns(ej.DataWarning, match="Row 6 of `cases` has `#REF!`, one of 1 value"):
            read(zipped(changed))


def test_dates_that_a_spreadsheet_half_swapped_are_refused(read):
    rows = [ROWS[0], [datetime.date(2020, 11, 3), 1], [datetime.date(2020, 12, 3), 2]]
    with pytest.raises(ej.DataError, match="Row 4 .*13/03/2020.* swapped"):
        read(workbook({"Data": [*rows, ["13/03/2020", 3]]}))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        (HEADER, "no rows of data"),
        (BODY, "no header"),
        (BODY + "A note,on,these\n", "no header"),
        (PLAIN.replace("1500", "1,500"), "Row 3 has 4 cells, and the header has 3"),
        (PLAIN.replace("1500", '"1500'), "Row 3 opens a quotation mark"),
        ("<!DOCTYPE html><p>Not found", "a web page"),
        ('[{"date": "2020-03-13"}]', "JSON"),
        (bytes(range(256)) * 4, "binary"),
        (SAVED["gzip"][:-12], "cannot be unpacked"),
        (SAVED["zip"][:-30], "cannot be unpacked"),
        (SAVED["parquet"][:-9], "Parquet file cannot be read"),
        (b"\xd0\xcf\x11\xe0" + bytes(600), "workbook cannot be opened"),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "",
)
def test_a_broken_file_is_refused_with_its_cause(read, content, message):
    with pytest.raises(ej.DataError, match=message):
        read(content)


def test_a_file_cut_short_is_refused(read):
    with pytest.raises(ej.DataError, match="Row 5 has 2 cells"):
        read(PLAIN + "2020-03-16,1")
    with pytest.warns(ej.DataWarning, match="Row 2 has 2 cells"):
        assert_array_equal(read(PLAIN.replace(",4,0", ",4"))["deaths"], [np.nan, 1, 2])


def test_a_second_table_is_refused(read):
    with pytest.raises(ej.DataError, match="Row 5 looks like the header of another table"):
        read(PLAIN + "date,deaths,cases\n2020-03-16,1,30\n")


def test_a_name_given_twice_is_not_chosen_for_the_user(read):
    content = PLAIN.replace("deaths", "cases")
    with pytest.raises(ej.DataError, match=r"`cases \(2\)` and `cases \(3\)`"):
        read(content, columns="cases")
    check(read(content, columns={"cases": "cases (2)"}))


def test_an_address_is_not_fetched():
    with pytest.raises(ej.DataError, match="does not download"):
        ej.read_data("https://example.invalid/cases.csv")


@pytest.mark.filterwarnings("ignore::epijax.DataWarning")
@given(st.lists(st.tuples(st.integers(0, 70), st.sampled_from('",;\n\0 -.e9/é')), max_size=6))
def test_a_damaged_file_never_crashes(read, changes):
    content = list(PLAIN + "\n" * 10)
    for position, character in changes:
        content[position] = character
    try:
        assert len(read("".join(content))) > 0
    except ej.DataError as error:
        assert str(error).endswith((".", "?"))
