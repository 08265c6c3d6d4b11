"""Further header rows, faults that do no harm, and the options that messages about files offer."""

import json
import re
import shlex
import subprocess
import sys

import pandas as pd
import pytest

import jaxval
from jaxval.answers.load import load_study, read_table
from jaxval.errors import InputError
from jaxval.options.reading import Reading
from tests.data import writers

HEADER = "respondent,state,value,note\n"
READ = [["1", "21121", 0.5], ["2", "33333", -0.25]]


def answers(study):
    return study.tables["tto"][["respondent", "state", "value"]].to_numpy().tolist()


def under_header(frame, *rows):
    return pd.concat([pd.DataFrame(rows, columns=frame.columns), frame.astype(object)])


def offered(message, flag):
    """The value that a message gives for an option."""
    return shlex.split(re.search(rf"{flag}[ =]('[^']*'|\S+)", str(message))[1])[0].rstrip(".,")


@pytest.mark.parametrize("format", ["csv", "xlsx", "rds", "frame"])
@pytest.mark.parametrize("further", [1, 2])
def test_qualtrics_exports(clean, load, same, tmp_path, format, further):
    frame = clean["tto"].rename(columns={"respondent": "ResponseId", "value": "Q1"}).assign(Status="IP Address")
    questions = ["Response ID", "state", "How many years,\nin full health?", "Response Type"]
    ids = [json.dumps({"ImportId": name, "timeZone": "Europe/Oslo"}) for name in frame]
    export = under_header(frame, *[questions, ids][:further])
    study = load("tto", export if format == "frame" else writers.write(export, tmp_path, format), columns="value=Q1")
    same(study, "tto")
    assert study.tables["tto"]["source_row"][0] == writers.FIRST_ROW.get(format, 1) + further
    assert not study.warnings


def test_either_header_row_of_qualtrics_can_name_the_columns(load, write):
    path = write("ResponseId,Q1,Q2\nResponse ID,Health state,Utility\n1,21121,0.5\n2,33333,-0.25\n")
    assert answers(load("tto", path)) == READ
    assert answers(load("tto", path, columns="value=Q2,state=Q1")) == READ
    legacy = "V1,Q1,Q2\nResponseID,Which state?,Utility\n"
    legacy += "{'ImportId': 'responseId'},{'ImportId': 'QID1'},{'ImportId': 'QID2'}\n"
    assert (
        answers(load("tto", write(legacy + "1,21121,0.5\n2,33333,-0.25\n"), columns="respondent=V1,state=Q1,value=Q2"))
        == READ
    )


def test_scores_line_up_with_a_dataframe_that_has_rows_skipped():
    values = pd.DataFrame({"state": ["11111", "21111", "55555"], "value": [1, 0.8, -0.5]})
    frame = pd.DataFrame({"ResponseId": ["Response ID", "a", "b", "c"], "state": ["Today?", "21111", "11111", "55555"]})
    with pytest.warns(jaxval.JaxvalWarning):
        scores = jaxval.score(frame, value_set=values, instrument="EQ-5D-5L", skip_rows="3").scores
    assert scores[["ResponseId", "value"]].to_numpy().tolist() == [["a", 0.8], ["c", -0.5]]


def test_previews_are_pointed_out(load, write):
    path = write(
        "Status,ResponseId,state,value\nResponse Type,Response ID,state,value\n"
        "Survey Preview,9,11112,1\nIP Address,1,21121,0.5\nIP Address,2,33333,-0.25\n"
    )
    study = load("tto", path, skip_rows=offered(load("tto", path).warnings[0], "--skip-rows"))
    assert answers(study) == READ
    assert not study.warnings


@pytest.mark.parametrize("format", ["csv", "xlsx", "xls", "ods", "sav", "rds"])
def test_the_rows_that_a_message_offers_to_skip(clean, load, same, tmp_path, format):
    path = writers.write(
        under_header(clean["tto"], ["Who?", "Which?", "How good?"], ["text", "code", "share"]), tmp_path, format
    )
    with pytest.raises(InputError) as refusal:
        load("tto", path)
    study = load("tto", path, skip_rows=offered(refusal.value, "--skip-rows"))
    same(study, "tto")
    first = writers.FIRST_ROW[format]
    assert study.tables["tto"]["source_row"][0] == first + 2
    assert f"skipped rows {first}, {first + 1}, as asked" in " ".join(study.notes)


def test_skipped_rows_above_the_header_and_of_one_table(clean, load, same, write):
    tto = write("Notes, on the state; of it\n" * 70 + clean["tto"].to_csv(index=False, sep="\t") + "Total\t\t9\t9\n")
    dce = write(clean["dce"].to_csv(index=False), "dce.csv")
    study = load_study({"tto": tto, "dce": dce}, instrument=None, reading=Reading(skip_rows="tto=1-70,132"))
    same(study, "tto")
    same(study, "dce")
    with pytest.raises(InputError, match="row 132: there are more cells") as refusal:
        load("tto", tto, skip_rows="1-70")
    assert offered(refusal.value, "--skip-rows") == "tto=132"
    with pytest.raises(InputError, match="leaves out row 1, which --header-row names"):
        load("dce", dce, skip_rows="1", header_row=1)
    with pytest.raises(InputError, match="nothing but the rows that are skipped"):
        load("dce", dce, skip_rows="1-99999999999999999999")


@pytest.mark.parametrize("separator", ",;\t|")
def test_spaces_in_names_and_cells_separate_nothing(write, separator):
    rows = [["Patient number", "Operation", "Health state at baseline"], *[["1", "Total hip joint op", "32222"]] * 3]
    assert list(read_table(write("\n".join(map(separator.join, rows)))))[:3] == rows[0]
    assert next(iter(read_table(write("Patient health state\n21111\n33333\n")))) == "Patient health state"
    assert read_table(write("id state value\n1 21111 0,5\n2 33333 0,25\n"))["value"].tolist() == [0.5, 0.25]


def test_the_separator_and_the_sheet_that_messages_offer(clean, load, same, write, tmp_path):
    path = write(clean["tto"].to_csv(index=False, sep="~"))
    with pytest.raises(InputError) as refusal:
        load("tto", path)
    same(load("tto", path, separator=offered(refusal.value, "--separator")), "tto")
    with pd.ExcelWriter(tmp_path / "book.xlsx") as book:
        pd.DataFrame({"About": ["simulated"]}).to_excel(book, sheet_name="Notes", index=False)
        for title in ("Wave 1", "Wave 2"):
            clean["tto"].to_excel(book, sheet_name=title, index=False)
    with pytest.raises(InputError) as refusal:
        load("tto", tmp_path / "book.xlsx")
    same(load("tto", tmp_path / "book.xlsx", sheet=offered(refusal.value, "--sheet")), "tto")


@pytest.mark.parametrize(
    ("start", "fault", "options", "message"),
    [
        (b"", b"Troms\xf8", {"encoding": "utf-8"}, "the text is not utf-8"),
        (b"\xef\xbb\xbf", b"Troms\xf8", {}, "the text is not utf-8"),
        (b"", b"a\0b", {}, "the cell holds bytes that are no text"),
        (b"", b'"so so', {}, "a quotation mark is never closed"),
    ],
)
def test_a_fault_matters_only_in_a_column_that_is_read(load, write, start, fault, options, message):
    path = write(start + HEADER.encode() + b"1,21121,0.5," + fault + b"\n2,33333,-0.25,x\n")
    study = load("tto", path, **options)
    assert answers(study) == READ
    assert not study.warnings
    with pytest.raises(InputError, match=f'row 2, column "note": {message}'):
        load("tto", path, **options, columns="respondent=note")
    with pytest.raises(InputError, match=f'row 2, column "note": {message}'):
        load_study({"tto": path}, instrument=None, reading=Reading(**options), respondent_columns=["note"])


def test_a_sheet_is_found_by_its_dimensions_or_the_users_names(tmp_path):
    with pd.ExcelWriter(tmp_path / "book.xlsx") as book:
        pd.DataFrame({"About": ["simulated"]}).to_excel(book, sheet_name="Read me", index=False)
        pd.DataFrame({"Mobility": [1], "wer": [7], "was": [8]}).to_excel(book, sheet_name="Sheet1", index=False)
    assert "was" in read_table(tmp_path / "book.xlsx", Reading(columns="respondent=wer"))


def test_a_last_row_of_totals_is_no_respondent(load, write):
    rows = HEADER + "1,11112,0.9,\n1,11121,0.8,\n2,11211,0.7,\n"
    study = load("tto", write(rows + "Total,33444,2.4,\n"))
    assert len(answers(study)) == 3
    assert "skipped row 5, which sums up" in study.warnings[0]
    assert len(answers(load("tto", write(rows + "Total,33333,0.1,\n")))) == 4


def test_the_encoding_that_a_message_offers(load, write):
    path = write(b"\xef\xbb\xbf" + f"{HEADER}Søren,21121,0.5,\n".encode("cp1252"))
    with pytest.raises(InputError, match="--encoding, such as cp1252"):
        load("tto", path)
    assert answers(load("tto", path, encoding="cp1252"))[0][0] == "Søren"
    with pytest.raises(InputError, match=r"not utf-16\. Pass the right --encoding, such as utf-8"):
        load("tto", write(f"{HEADER}1,21121,0.5,\n"), encoding="utf-16")


def test_unused_columns_with_equal_or_no_names_and_rows_of_separators(load, write, monkeypatch):
    monkeypatch.setattr("jaxval.data.formats.grid.MAX_ROWS", 5)
    text = "respondent,x,state,x,,value\n1,a,21121,b,c,0.5\n2,d,33333,e,f,-0.25\n" + ",,,,,\n" * 9
    assert answers(load("tto", write(text))) == READ


@pytest.mark.parametrize(
    ("format", "option", "value"),
    [
        ("csv", "sheet", "2"),
        ("rds", "sheet", "2"),
        ("xlsx", "encoding", "cp1252"),
        ("csv2", "encoding", "cp1252"),
        ("sav", "separator", ";"),
        ("dta", "header_row", 2),
        ("dta", "decimal", "comma"),
        ("csv", "skip_rows", "900"),
        ("csv", "skip_rows", "dce=2"),
        ("xlsx", "sheet", "dce=1"),
    ],
)
def test_an_option_with_no_effect_is_said(clean, load, same, tmp_path, format, option, value):
    study = load("tto", writers.write(clean["tto"], tmp_path, format), **{option: value})
    same(study, "tto")
    assert f"--{option.replace('_', '-')}" in " ".join(study.warnings)


def test_no_library_is_imported_before_its_format_is_met(clean, tmp_path):
    code = "import sys; from jaxval.answers.load import read_table; read_table(sys.argv[1]); print(*sys.modules)"
    path = writers.write(clean["tto"], tmp_path, "csv")
    modules = subprocess.run([sys.executable, "-c", code, path], capture_output=True, text=True, check=True).stdout
    assert not {"rdata", "python_calamine", "pyreadstat", "openpyxl", "charset_normalizer"} & set(modules.split())
