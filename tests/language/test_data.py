"""A data file gives the clean file's numbers, or an error that names the cause."""

import pickle
import random

import pytest

from epidsl import ModelError, load, parse, simulate

HEAD = 'time: "day"\nsets: age = young, middle, old; k = 1..3; sex = f, m\ncompartments: S = 1\nparameters: '
MATRIX = 'x[age, age] = read("d.csv")'
VECTOR = 'x[age] = read("d.csv")'
NAMED = 'x[age] = read("d.csv", "pop")'
SERIES = 'x = series("d.csv", "cases")'
NINE = [1, 2, 3, 4, 5.5, 6, 7, 8, 9]
LABELLED = ",young,middle,old\nyoung,1,2,3\nmiddle,4,5.5,6\nold,7,8,9\n"


@pytest.fixture
def loaded(tmp_path):
    def loaded(declaration, data, head=HEAD):
        (tmp_path / "d.csv").write_bytes(data.encode() if isinstance(data, str) else data)
        (tmp_path / "m.epi").write_text(head + declaration)
        return load(tmp_path / "m.epi")

    return loaded


def values(model):
    return list(model.parameter_values.values())


def remarks(model):
    return [warning.message for warning in model.warnings if "never used" not in warning.message]


@pytest.mark.parametrize(
    "data",
    [
        LABELLED,
        "1,2,3\n4,5.5,6\n7,8,9",
        "1 2   3\n4 5.5 6\n7 8   9",
        LABELLED.replace(",", ";").replace(".", ",").replace("\n", "\r\n").encode("utf-8-sig"),
        LABELLED.replace(",", "\t").encode("utf-16"),
        f"Enquête, 2020\n,,,\n{LABELLED},,,\nTotal,12,15.5,18\nSource: survey, 2020\n".encode("cp1252"),
        "sep=|\n" + LABELLED.replace(",", "|"),
        'Age,OLD,Young, middle \n\nMiddle,6,4,"5,5"\nold,9,7,8\nyoung,3,1,2\n',
        '"young","middle","old"\n"young",1,2,3\n"middle",4,5.5,6\n"old",7,8,9\n',
        '"","V1","V2","V3"\n"1",1,2,3\n"2",4,5.5,6\n"3",7,8,9\n',
        ",0,1,2\n0,1,2,3\n1,4,5.5,6\n2,7,8,9\n",
        "young,middle,old\n1,2,3\n4,5.5,6\n7,8,9",
        "old,middle,young,who,remark\n3,2,1,young,ok\n6,5.5,4,middle,ok\n9,8,7,old,ok\n",
        ",,young,middle,old,Total\n,young,1,2,3,6\n,middle,4,5.5,6,15.5\n,old,7,8,9,24\n",
        "from,to,n\nold,old,9\nyoung,young,1\nyoung,middle,2\nyoung,old,3\nmiddle,young,4\n"
        "middle,middle,5.5\nmiddle,old,6\nold,young,7\nold,middle,8\n",
    ],
    ids=range(15),
)
def test_a_matrix_however_it_was_saved(loaded, data):
    model = loaded(MATRIX, data)
    assert (values(model), remarks(model)) == (NINE, [])


@pytest.mark.parametrize(
    "data",
    ["1,2,3\n4,5.5,6\n7,8,9", ",3,1,2\n2,6,4,5.5\n1,3,1,2\n3,9,7,8", "k,1,2,3\n1,1,2,3\n2,4,5.5,6\n3,7,8,9"],
)
def test_a_matrix_over_numbers(loaded, data):
    assert values(loaded('x[k, k] = read("d.csv")', data)) == NINE


def test_labels_that_a_range_cannot_check_are_a_warning(loaded):
    model = loaded('x[k, k] = read("d.csv")', ",b,a,c\na,2,1,3\nb,5.5,4,6\nc,8,7,9")
    assert values(model) == NINE
    assert "file's order" in remarks(model)[0]


@pytest.mark.parametrize(
    ("declaration", "data"), [(MATRIX, "1,2,3\n4,5,6\n7,8,9\n1,1,1"), (VECTOR, "1,5\n2,7\n3,9")]
)
def test_a_numbering_that_could_be_data_is_a_warning(loaded, declaration, data):
    assert "not taken for data" in remarks(loaded(declaration, data))[0]


def test_labels_say_which_way_round_a_table_is(loaded):
    model = loaded('x[sex, age] = 2*read("d.csv")', ",M,F\nyoung,4,1\nmiddle,5,2\nold,6,3")
    assert values(model) == [2, 4, 6, 8, 10, 12]


@pytest.mark.parametrize(
    ("declaration", "data"),
    [
        (VECTOR, "0.5\n0.3\n1200"),
        (VECTOR, "pop\n0,5\n0,3\n1200"),
        (VECTOR, "0.5,0.3,1200"),
        (VECTOR, "old,young,middle\n1200,0.5,0.3"),
        (VECTOR, 'old,"1,200"\nyoung,0.5\nmiddle,30%'),
        (NAMED, "pop\n0,5\n0,3\n1200,0"),
        (NAMED, "Pop\n\nage;other;POP\nold;1;1.200\nyoung;2;0,5\nmiddle;3;0,3"),
        (NAMED, "age,pop\n,millions\nold,1\u00a0200\nyoung,5e-1\nmiddle,.3"),
        (NAMED, ",old,young,middle\nother,1,2,3\npop,1200,0.5,0.3"),
    ],
)
def test_a_list_however_it_was_saved(loaded, declaration, data):
    assert values(loaded(declaration, data)) == [0.5, 0.3, 1200]


def test_age_bands_match_members_by_their_digits(loaded):
    model = loaded('x[band] = read("d.csv")\nsets: band = age0_4, age5', "5+,2\n0-4,1")
    assert values(model) == [1, 2]


@pytest.mark.parametrize(
    "data",
    [
        "t,cases\n0,1\n7,2.5\n31,4",
        "Cases\n\nday;deaths;CASES\n31;0;4\n7;0;2,5\n;;\n0;0;1\n",
        "cases,t\n1,0\n2.5,7\n4,31",
        "date,cases\n2020-03-13,1\n2020-03-20,2.5\n2020-04-13,4",
        "date,cases\n13/03/2020,1\n20/03/2020,2.5\n13/04/2020,4",
        "date,cases\n3/13/20 0:00,1\n3/20/20 0:00,2.5\n4/13/20 0:00,4",
        "date,cases\n01.03.2020,1\n08.03.2020,2.5\n01.04.2020,4",
        'date,cases\n1-Mar-20,1\n"March 8, 2020",2.5\n1 Apr 2020,4',
        "date,cases\n20200301,1\n20200308,2.5\n20200401,4",
        "date,cases\n43891,1\n43898,2.5\n43922,4",
        '"","date","cases"\n"1",2020-03-01,1\n"2",2020-03-08,2.5\n"3",2020-04-01,4',
        "share,cases,date\n0.5,1,2020-03-01\n0.2,2.5,2020-03-08\n0.7,4,2020-04-01",
    ],
)
def test_a_series_however_it_was_saved(loaded, data):
    (series,) = loaded(SERIES, data).series
    assert (series.times, series.values) == ((0, 7, 31), (1, 2.5, 4))


@pytest.mark.parametrize(
    ("unit", "last", "time"),
    [
        ("week", "2020-01-15", 2),
        ("2 days", "2020-01-15", 7),
        ("months", "2020-03-01", 2),
        ("year", "2020-03-14", 0.2),
    ],
)
def test_dates_count_in_the_model_s_unit(loaded, unit, last, time):
    model = loaded(SERIES, f"date,cases\n2020-01-01,1\n{last},2", HEAD.replace("day", unit))
    assert model.series[0].times == pytest.approx((0, time))


def test_files_that_start_on_different_dates_need_a_start(loaded, tmp_path):
    (tmp_path / "e.csv").write_text("date,cases\n2020-01-03,1\n2020-01-05,2")
    data = "date,cases\n2020-01-01,1\n2020-01-05,2"
    with pytest.raises(ModelError, match="starts on 2020-01-03"):
        loaded(f'{SERIES}; y = series("e.csv", "cases")', data)
    assert loaded(f'{SERIES}; y = series("e.csv", "cases", "2020-01-01")', data).series[1].times == (2, 4)


def test_times_headed_with_another_unit_are_a_warning(loaded):
    assert "headed 'Week'" in remarks(loaded(SERIES, "Week,cases\n0,1\n1,2"))[0]


def test_a_gap_in_a_series_is_a_warning(loaded):
    model = loaded(SERIES, "t,cases\n0,1\n1,NA\n2,3")
    assert model.series[0].at(1) == 2
    assert "line 3" in remarks(model)[0]


@pytest.mark.parametrize(
    ("declaration", "data", "message"),
    [
        (MATRIX, "1,2,3\n4,5,6", "2 rows"),
        (MATRIX, "1,2\n4,5\n7,8", "2 columns"),
        (MATRIX, "1.5,1,2,3\n2.5,4,5,6\n3.5,7,8,9", "4 columns"),
        (MATRIX, "10,1,2,3\n20,4,5,6\n30,7,8,9", "'10' is not a member"),
        (MATRIX, LABELLED.replace("5.5", ""), "line 3: a cell is empty"),
        (MATRIX, LABELLED.replace("5.5", "5,5"), "line 3: this row has more cells"),
        (MATRIX, LABELLED.replace("5.5", "#DIV/0!"), "line 3: '#DIV/0!' is not a number"),
        (MATRIX, LABELLED.replace("\nold", "\nolder"), "line 4: the label 'older'"),
        (MATRIX, LABELLED.replace("\nold", "\nyoung"), "comes twice"),
        (MATRIX, LABELLED + "\nAt work\n" + LABELLED, "label"),
        (MATRIX, "old,middle,young\n1,2,3\n4,5,6\n7,8,9", "rows have no labels"),
        (MATRIX, "", "no numbers"),
        (VECTOR, "age,pop,rate\nyoung,1,2\nmiddle,3,4\nold,5,6", "2 columns of numbers"),
        (VECTOR, "young,1\nold,2", "'middle'"),
        (VECTOR, "young;1.200\nmiddle;3\nold;4", "may be 1.2 or 1200"),
        (VECTOR, "young,1e999\nmiddle,3\nold,4", "too large"),
        (NAMED, "age,pop\nyoung,1,200\nmiddle,3\nold,4", "more cells than the header"),
        (NAMED, "age,pop,Pop \nyoung,1,2\nmiddle,3,4\nold,5,6".replace("pop", "POP"), "two columns"),
        (NAMED, "age,pops\nyoung,1\nmiddle,3\nold,4", "did you mean 'pops'"),
        (SERIES, "date,cases\n01/03/2020,1\n02/03/2020,2", "may be 2020-03-01 or 2020-01-03"),
        (SERIES, "date,cases\n13/03/2020,1\n03/14/2020,2", "not written like"),
        (SERIES, "date,cases\n2020-02-28,1\n2020-02-30,2", "line 3"),
        (SERIES, "t,cases\n0,1\n1,2\n1,3", "also on line 3"),
        (SERIES, "t,cases\n0,1", "two rows"),
        (SERIES, "t,cases\n0,1\n#REF!,2\n2,3", "line 3: '#REF!'"),
        (SERIES, "total,cases,day\n1,1,0\n3,2,1", "column 3 looks like time"),
        (SERIES, 't,cases\n0,"1\n1,2\n2,3', "never closed"),
        ('x = read("dd.csv")', "1", "did you mean 'd.csv'"),
        ('x = read("d.xlsx")', "1", "workbook"),
        ("x = read(d)", "1", "double quotes"),
    ],
)
def test_a_fault_is_named_on_the_model_s_line(loaded, declaration, data, message):
    with pytest.raises(ModelError) as raised:
        loaded(declaration, data)
    (error,) = raised.value.errors
    assert message in f"{error.message} {error.hint}"
    assert error.source.line == 4


def test_dates_need_a_unit(loaded):
    with pytest.raises(ModelError, match="no unit of time"):
        loaded(SERIES, "date,cases\n2020-01-01,1\n2020-01-05,2", HEAD.replace('"day"', "continuous"))


def test_a_series_drives_a_model_that_needs_its_files_no_more(loaded, tmp_path):
    text = 'x[s in sex] = series("d.csv", s); w = 1\nstates: y = x[m]\ndynamics: y\' = w*x[f]\n'
    model = loaded(text + "horizon: 5\nreports: total = final(y)", "t,f,m\n0,0,10\n1,2,0\n3,1,0")
    with pytest.raises(ModelError, match="will not write"):
        simulate(model).to_csv(tmp_path / "d.csv")
    (tmp_path / "d.csv").unlink()
    model = pickle.loads(pickle.dumps(model)).set(w=2)
    assert simulate(model).reports["total"] == pytest.approx(10 + 2 * (1 + 3 + 2), rel=1e-7)


def test_a_path_starts_at_the_file_that_names_it(loaded, tmp_path, monkeypatch):
    loaded(VECTOR, "1\n2\n3")
    (tmp_path / "sub").mkdir()
    (tmp_path / "sub" / "d.csv").write_text("4\n5\n6")
    monkeypatch.chdir(tmp_path / "sub")
    model = parse('extends: "../m.epi"')
    assert (values(model), values(model.set(x='read("d.csv")'))) == ([1, 2, 3], [4, 5, 6])


def test_one_endless_row_does_not_fill_the_memory(loaded):
    with pytest.raises(ModelError, match="line 2: 4,002 rows of up to 4,001 cells are too many"):
        loaded(VECTOR, "1,1\n1" + "," * 4000 + "1\n" + "1,1\n" * 4000)


def test_mutated_files_load_or_are_refused(loaded):
    generator = random.Random(3)
    pool = [*',;\t\n" .-1', "old", "Total", "2020-03-01", "\n\n", "pop", "cases"]
    read = 0
    for declaration in 100 * (MATRIX, VECTOR, NAMED, SERIES):
        text = list(
            LABELLED
            if declaration == MATRIX
            else "t,cases\n0,1\n2,3"
            if declaration == SERIES
            else "age,pop\nyoung,1\nmiddle,2\nold,3"
        )
        start = generator.randrange(len(text))
        text[start : start + generator.choice((0, 1, 5, 99))] = generator.choices(
            pool, k=generator.randint(0, 2)
        )
        try:
            read += bool(loaded(declaration, "".join(text)))
        except ModelError as error:
            assert "d.csv" in error.errors[0].message
    assert 0 < read < 400
