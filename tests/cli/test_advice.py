"""Each flag or spelling that a message advises is taken out of that message, and works."""

import gzip
import re
import shlex

import pandas as pd
import pyreadstat
import pytest

from casewise._memory import check_fits
from casewise.cli import build_parser, main

Y = [31, 12, 44, 17, 53, 96, 28, 65, 59, 37, 71, 83]
X = [2, 7, 1, 8, 2, 8, 1, 8, 2, 8, 4, 5]
TWO_LEVELS = ["a", "b"] * 6
LONG_ANSWER = 'Don\'t know, or "would rather not say" $HOME \\ at this point in time'
# A flag after "give", with a value that may be in a shell's quotes
ADVICE = re.compile(
    r"""(?:[Gg]ive|or) (--[a-z-]+[ =](?:(?:'[^']*'|"'")+|[^\s;]+?(?=\.?(?:[\s;]|$))))"""
)


def advised(message, flag):
    """The words of each piece of advice on a flag, as a shell would split them."""
    found = [shlex.split(text) for text in ADVICE.findall(message) if text.startswith(flag)]
    assert found, message
    return found


def table(x=X, y=Y, sep=",", name="x"):
    return pd.DataFrame({"y": y, name: x}).to_csv(index=False, sep=sep)


def first(cell, rest=X):
    return [cell, *rest[1:]]


def two_of(one, other):
    return [one, other] * 6


def with_header_rows(*rows):
    header, body = table().split("\n", 1)
    return "\n".join([header, *rows, body])


def fit_of(run, content, *flags, formula="y ~ x"):
    """The printed result, which must exist."""
    status, out, err = run(content, *flags, formula=formula)
    assert status == 0, err
    return out


DAYS = [f"2020-01-{day:02}" for day in X]
PACKED = [day.replace("-", "") for day in DAYS]
THOUSANDS = [f"1.{250 + value}" for value in Y]
SURVEY = with_header_rows(
    '"How satisfied were you with the visit that you made last week?",Age in years',
    '"{""ImportId"":""QID1""}","{""ImportId"":""QID2""}"',
)
# A file, the flag that its message advises, and a plain file that means the same
FOLLOWED = {
    **{
        f"missing as {cell[:9]}": (table(first(cell)), "--na", table(first("")))
        for cell in ["?", "-", "--", "-n/a-", "#DIV/0!", "<0.05", "it's 5%", LONG_ANSWER]
    },
    "impossible date": (table(first("0000-00-00", DAYS)), "--na", table(first("", DAYS))),
    "codes among labels": (table(two_of("1", "a")), "--factor", table(TWO_LEVELS)),
    "percentages": (table(two_of("5%", "7%")), "--factor", table(TWO_LEVELS)),
    "packed dates": (table(PACKED), "--date-order", table(DAYS)),
    "survey": (SURVEY, "--header-rows", table()),
    "units": (with_header_rows("", "kg,"), "--header-rows", table()),
    "lists of codes": (
        table(two_of("1,2", "1,3"), THOUSANDS),
        "--factor",
        table(TWO_LEVELS, THOUSANDS),
    ),
    "lists of codes, with tabs": (
        table(two_of("1,2", "1,3"), THOUSANDS, "\t"),
        "--factor",
        table(TWO_LEVELS, THOUSANDS),
    ),
    "thousands": (
        table(two_of("1,2", "1,3"), THOUSANDS),
        "--decimal",
        table(two_of(1.2, 1.3), [cell.replace(".", "") for cell in THOUSANDS]),
    ),
    "row numbers with gaps": (
        pd.DataFrame({"y": Y, "x": X}, range(1, 25, 2)).to_csv(index_label=False),
        "--delimiter",
        table(),
    ),
}


@pytest.mark.parametrize("case", FOLLOWED)
def test_the_advised_flag_gives_the_plain_files_result(run, case):
    content, flag, plain = FOLLOWED[case]
    (words,) = advised(run(content, formula="y ~ x")[2], flag)
    assert fit_of(run, content, *words) == fit_of(run, plain)


@pytest.mark.parametrize("name", ["-x", 'it\'s "x"', "a\\b"])
def test_an_awkward_name_is_quoted_for_the_shell(run, name):
    content = table(two_of("1", "a"), name=name)
    (words,) = advised(run(content, formula="y ~ .")[2], "--factor")
    fit_of(run, content, *words, formula="y ~ .")


@pytest.mark.parametrize("cell", ["no\nanswer", "x" * 600])
def test_no_flag_is_advised_that_cannot_be_typed(run, cell):
    status, _, message = run(table(first(cell)), formula="y ~ x")
    assert status == 2
    assert "--na" not in message


def test_each_advised_decimal_mark_and_order_of_dates_works(run):
    content = table(THOUSANDS, sep=";")
    marks = advised(run(content, formula="y ~ x")[2], "--decimal")
    assert marks == [["--decimal", "."], ["--decimal", ","]]
    for words in marks:
        fit_of(run, content, *words)
    content = table([f"0{day}/02/2024" for day in X])
    orders = re.search("--date-order (.*) to settle", run(content, formula="y ~ x")[2])[1]
    assert orders == "dmy or mdy"
    for order in orders.split(" or "):
        fit_of(run, content, "--date-order", order)


def test_one_column_of_decimal_commas_or_of_row_numbers(run):
    content = "y\n" + "".join(f"{k},{value}\n" for k, value in enumerate(Y, 1))
    status, _, message = run(content, formula="y ~ 1")
    assert status == 2
    for flag, plain in (("--decimal", content.replace(",", ".")), ("--delimiter", table())):
        (words,) = advised(message, flag)
        assert fit_of(run, content, *words, formula="y ~ 1") == fit_of(run, plain, formula="y ~ 1")


def test_header_rows_are_named_first_and_are_not_skipped_in_silence(run):
    assert run(SURVEY, formula="y ~ x")[2].startswith(
        "casewise: error: Lines 2 to 3 have only text"
    )
    assert advised(run(SURVEY, "--header-rows", 2, formula="y ~ x")[2], "--header-rows") == [
        ["--header-rows", "3"]
    ]
    assert run(SURVEY, "--header-rows", 3, formula="y ~ x")[2] == ""
    assert "Line 4 holds numbers" in run(SURVEY, "--header-rows", 4, formula="y ~ x")[2]
    # A unit above a column of labels would become one more level.
    status, _, warning = run(with_header_rows(",group"), "--factor", "x", formula="y ~ x")
    assert (status, advised(warning, "--header-rows")) == (0, [["--header-rows", "2"]])


def test_an_unusual_delimiter(run):
    assert "as --delimiter" in run(table(sep="~"), formula="y ~ x")[2]
    assert fit_of(run, table(sep="~"), "--delimiter", "~") == fit_of(run, table())


@pytest.mark.parametrize("encoding", ["cp1251", "cp1250"])
def test_each_advised_encoding_works(run, tmp_path, encoding):
    labels = {"cp1251": ("Москва", "Омск"), "cp1250": ("Łódź", "Gdańsk")}[encoding]
    room = ["a" * len(labels[0]), "b" * len(labels[1])]
    pyreadstat.write_xport(pd.DataFrame({"y": Y, "x": two_of(*room)}), tmp_path / "a.xpt")
    transport = (tmp_path / "a.xpt").read_bytes()
    for placeholder, label in zip(room, labels, strict=True):
        transport = transport.replace(placeholder.encode(), label.encode(encoding))
    for content in (table(two_of(*labels)).encode(encoding), transport):
        names = re.findall(r"([\w-]+) \('", run(content, formula="y ~ x")[2])
        assert encoding in names
        for name in names:
            fit_of(run, content, "--encoding", name)


def test_an_encoding_is_asked_for_where_none_can_be_told(run, tmp_path):
    expected = fit_of(run, table())
    damaged = table(two_of("é", "è")).encode().replace(b"\xa9", b"\xa9\xff", 1)
    for content, wrong, right in [
        (damaged, [], "latin-1"),
        (table().encode("utf-32-be"), ["--encoding", "latin-1"], "utf-32-be"),
        (table().encode("utf-16"), ["--encoding", "ascii"], "utf-16"),
    ]:
        assert "ive --encoding" in run(content, *wrong, formula="y ~ x")[2]
        out = fit_of(run, content, "--encoding", right)
        assert content is damaged or out == expected
    path = tmp_path / "a.sav"
    pyreadstat.write_sav(pd.DataFrame({"y": Y, "x": two_of("é", "è")}), path)
    message = run(path.read_bytes(), "--encoding", "ascii", formula="y ~ x")[2]
    assert "Give another --encoding" in message
    fit_of(run, path.read_bytes(), "--encoding", "utf-8")


def test_rs_unmarked_text_takes_the_advised_encoding(run, request):
    content = gzip.decompress((request.config.rootpath / "tests/stored/visits.rds").read_bytes())
    marked = b"\x00\x00\x40\x09\x00\x00\x00\x04K\xf6ln"  # the flag 0x40 means Latin-1
    content, formula = content.replace(marked, marked.replace(b"\x40", b"\x00")), "count ~ 1"
    message = run(content, "--by", "site", formula=formula)[2]
    encoding = re.search(r"Give --encoding, such as (\w+)", message)[1]
    options = ["--by", "site", "--encoding", encoding]
    assert "Köln" in fit_of(run, content, *options, formula=formula)


def test_each_listed_data_frame_can_be_chosen(run, request):
    content = (request.config.rootpath / "tests/stored/workspace.RData").read_bytes()
    message = run(content, formula="y ~ x")[2]
    assert "Choose one with --sheet" in message
    assert len({fit_of(run, content, "--sheet", n) for n in re.findall(r"'(\w+)'", message)}) == 2
    near = re.search(r"mean '(\w+)'", run(content, "--sheet", "finl", formula="y ~ x")[2])[1]
    fit_of(run, content, "--sheet", near)


@pytest.mark.parametrize(
    ("x", "value_labels", "flag", "plain"),
    [
        (two_of("1", "2"), {}, "--factor", TWO_LEVELS),
        ([1, 2, 4] * 4, {4: "refused"}, "--factor", ["a", "b", "c"] * 4),
        ([1, 2, 4] * 4, {1: "a", 2: "b", 4: "c"}, "--codes", [1, 2, 4] * 4),
        (["06:00", "07:00", "09:00"] * 4, {}, "--factor", ["a", "b", "c"] * 4),
    ],
)
def test_a_warnings_flag_ends_the_warning(run, tmp_path, x, value_labels, flag, plain):
    labels = {"x": value_labels} if value_labels else None
    pyreadstat.write_sav(
        pd.DataFrame({"y": Y, "x": x}), tmp_path / "a.sav", variable_value_labels=labels
    )
    content = (tmp_path / "a.sav").read_bytes()
    assert f"(see {flag})" in run(content, formula="y ~ x")[2]
    words = [flag, "x"] if flag == "--factor" else [flag]
    assert run(content, *words, formula="y ~ x") == run(table(plain), formula="y ~ x")


@pytest.mark.parametrize(
    ("content", "advice", "mended"),
    [
        (table(two_of("1:20", "1:40")), "hours, minutes and seconds", two_of("1:20:00", "1:40:00")),
        (table(two_of("3 days", "5 days")), "the number alone", two_of(3, 5)),
        (table(two_of("Jan 2024", "May 2024")), "2024-01-31", two_of("2024-01-31", "2024-05-31")),
        (table(two_of("a", "D")).replace("D", '"'), 'is written """"', two_of("a", '"')),
        (table(first("a,b", TWO_LEVELS)).replace('"', ""), "double quotes", two_of("a,b", "b")),
    ],
)
def test_an_advised_spelling_works(run, content, advice, mended):
    assert advice in run(content, formula="y ~ x")[2]
    assert fit_of(run, table(mended)) == fit_of(run, table(TWO_LEVELS))


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Runs a command line in a folder of small files, and gives its status and its messages."""
    monkeypatch.chdir(tmp_path)
    data = pd.DataFrame({"y": Y, "price": X, "g": sorted("abcdef" * 2), "t": [1, 2] * 6})
    data["arm"], data["later"] = list("RTTR" * 3), [a * b for a, b in zip(X, Y, strict=True)]
    data.to_csv("a.csv", index=False)
    data.to_parquet("a.pq")

    def command(line):
        try:
            status = main(shlex.split(line))
        except SystemExit as refusal:  # by argparse
            status = refusal.code
        return status, capsys.readouterr().err.strip().rpartition("\n")[2]

    return command


MODEL = "deletion a.csv 'y ~ price'"
TRIAL = "crossover a.csv y --subject g --period t --treatment arm --reference R"
GROWTH = "growth a.csv y later price"


@pytest.mark.parametrize(
    ("line", "advice", "mended"),
    [
        (f"{MODEL} --output o.txt", r"(\.[a-z]+)[,.]", f"{MODEL} --output o{{}}"),
        (f"{MODEL} --vcov robust", r"(HC\d|CRV\d:)", f"{MODEL} --vcov {{}}"),
        (f"{MODEL} --prior price a b", r"as in: (.*)\.", f"{MODEL} --prior {{}}"),
        (f"{MODEL} --sheet 1", "--sheet is for", MODEL),
        ("deletion a.pq 'y ~ price' --header-rows 2", "is for text", "deletion a.pq 'y ~ price'"),
        ("deletion a.csv 'y ~ prize'", r"mean '(\w+)'", "deletion a.csv 'y ~ {}'"),
        (
            "screen a.csv 'y ~ price' --new a.csv --output o.csv/",
            r"(\.[a-z]+)[,.]",
            "screen a.csv 'y ~ price' --new a.csv --output o{}",
        ),
        (f"{GROWTH} --time t", r"give (--at)", f"{GROWTH} {{}} 1 2 3"),
        ("growth a.csv y --time t", r"needs (--\w+)", "growth a.csv y --time t {} g"),
        (f"{GROWTH} --at 1 2 3 --most", r"need (--\w+)", f"{GROWTH} --at 1 2 3 --most {{}} 1"),
        (
            f"{GROWTH} --at 1 2 3 --drop 1 --keep 9",
            r"'([\d.]+)'",
            f"{GROWTH} --at 1 2 3 --drop 1 --keep {{}}",
        ),
        (
            f"{GROWTH} --at 1/2/2024 2/2/2024 3/2/2024",
            r"\((dmy|mdy)\)",
            f"{GROWTH} --at 1/2/2024 2/2/2024 3/2/2024 --date-order {{}}",
        ),
        (f"{TRIAL} --level 0.8", r"need (--\w+)", f"{TRIAL} --level 0.8 {{}}"),
        (f"{TRIAL} --weight 1 2", "or four", f"{TRIAL} --weight 0.9 0 0 0.9"),
    ],
)
def test_the_commands_own_advice(command, line, advice, mended):
    status, message = command(line)
    choices = re.findall(advice, message)
    assert status == 2
    assert choices, message
    for choice in choices:
        status, message = command(mended.format(f"{choice}g" if choice.endswith(":") else choice))
        assert status == 0, message


def test_the_word_tab(command):
    word = re.search(r"the word (\w+)", command(f"{MODEL} --delimiter tabs")[1])[1]
    pd.read_csv("a.csv").to_csv("a.csv", sep="\t", index=False)
    assert command(f"{MODEL} --delimiter {word}") == (0, "")


def test_a_parquet_file_too_large_for_memory(command, monkeypatch):
    def never_fits(needed, what, remedy):
        check_fits(2**60, what, remedy)

    monkeypatch.setattr("casewise.frontends.stored_tables.check_fits", never_fits)
    line = "deletion a.pq 'y ~ price' --threads 1"
    advice = re.search(r"--output FOLDER", command(line)[1])[0]
    assert command(f"{line} {advice}") == (0, "")
    assert len(pd.read_parquet("FOLDER")) == len(Y)


def test_the_example_in_each_commands_help_parses():
    parser = build_parser()
    (commands,) = (action.choices for action in parser._actions if action.choices)
    for name, command in commands.items():
        words = shlex.split(command.epilog.partition("casewise")[2])
        assert parser.parse_args(words).run is command.get_default("run"), name
