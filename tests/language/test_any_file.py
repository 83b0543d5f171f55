"""A model as people save or paste it reads like the clean one."""

import re
import unicodedata

import pytest

from epidsl import ModelError, load, parse

CLEAN = """\
title: "Café"
parameters:
  beta = 0.3; lambda = 1e-1 "exit"
  mu = 10^-3; theta = 0.5; phi_1 = 1; Delta = 2
compartments: S = 1 - I; I = 1%
states: k = 1 in [0, inf)
controls: L in [0, k]; l in (0, 1] constant
definitions: u(c) = log(c); x = if(t < 5 and I > 0.1, 2^3, max(S, 1/2))
flows:
  S -> I: beta*S*I*(1 - theta*L)^2
  I ->: (lambda + mu*phi_1/Delta)*I
dynamics: k' = -k*x
maximize: u(l) - I
horizon: 10
terminal value: k
constraints: cap: I <= 0.5
reports: top = peak(I); price = at(shadow(S), 1)*top
scenarios: mild: beta = 0.2, I = 0.02
"""
GREEK = {"beta": "β", "lambda": "λ", "mu": "μ", "theta": "θ", "phi": "φ", "Delta": "Δ"}
PASTED = {
    "typeset": {**GREEK, "->": "→", "-": "−", "*": "×", "<=": "≤", "'": "′", " ": "\u00a0"},
    "look-alikes": {"beta": "ϐ", "mu": "\u00b5", "theta": "ϑ", "phi": "ϕ", "Delta": "\u2206", "^": "ˆ"},
    "equation editor": {"beta": "𝛽", "*": "\u2062", " in [0, inf": "∈[0,∞", "/": "∕", "flows": "ﬂows"},
    "Symbol font": {"beta": "\uf062", "theta": "\uf071", "->": "\uf0ae", "-": "\uf02d", "<=": "\uf0a3"},
    "superscripts": {"^-3": "⁻³", "^2": "²", "^3": "³", "_1": "_₁"},
    "full width": {"(": "（", ")": "）", ":": "：", ",": "，", "=": "＝", "3": "３", " ": "\u3000"},
    "invisible": {"beta": "be\u00adta", "0.": "0.\u200b", "->": "-\u2060>", "\n": "\u202c\n\ufeff"},
    "Markdown": {"title": "```epi\ntitle", "0.02\n": "0.02\n```"},
}


def content(model):
    return model.title, model.parameter_values, model.laws, [c.excess for c in model.constraints]


def replaced(text, changes):
    for old, new in changes.items():
        assert old in text
        text = text.replace(old, new)
    return text


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "utf-32", "cp1252"])
def test_encodings_and_line_ends(tmp_path, encoding, newline):
    (tmp_path / "a.epi").write_bytes(CLEAN.replace("\n", newline).replace("  ", "\t").encode(encoding))
    assert content(load(tmp_path / "a.epi")) == content(parse(CLEAN))


@pytest.mark.parametrize(
    ("encoding", "changes"),
    [
        ("cp1253", {"Café": "Plain", **GREEK}),
        ("cp1253", {"Café": "Επιδημία και οικονομία"}),
        ("cp1251", {"Café": "Эпидемия и карантин"}),
        ("cp1252", {"Café": "Ciò è à peu près", "beta": "été", "mu": "µ", "*": "×", "^2": "²"}),
        ("utf-16-le", {"Café": "流行病与经济" * 200}),
    ],
)
def test_the_code_page_is_told_from_the_text(tmp_path, encoding, changes):
    text = replaced(CLEAN, changes)
    (tmp_path / "a.epi").write_bytes(text.encode(encoding))
    assert content(load(tmp_path / "a.epi")) == content(parse(text))


def test_a_line_of_utf_8_that_a_windows_editor_added_to(tmp_path):
    text = CLEAN.replace("beta", "β").encode().replace(b"exit", "départ".encode("cp1252"))
    (tmp_path / "a.epi").write_bytes(text)
    model = load(tmp_path / "a.epi")
    assert content(model) == content(parse(CLEAN))
    assert model.parameters[1].description == "départ"


@pytest.mark.parametrize("form", PASTED)
def test_pasted_signs(form):
    text = replaced(re.sub('"(.*?)"', r"“\1”", CLEAN), PASTED[form])
    assert content(parse(text)) == content(parse(CLEAN))


def test_a_superscript_binds_like_a_power():
    model = parse("compartments: S = 1\nparameters: a = -3²; b = 2^3²; c = 2×10⁻¹; d = (1 + 1)¹⁰")
    assert model.parameter_values == {"a": -9, "b": 512, "c": 0.2, "d": 1024}
    for unclear in ("2²^3", "2²3", "4⁰·⁵"):
        with pytest.raises(ModelError, match="unexpected"):
            model.set(a=unclear)


def test_text_in_quotes_stays_as_typed():
    assert parse(CLEAN.replace("Café", "∆（∞）\u200d")).title == "∆（∞）\u200d"


@pytest.mark.parametrize(
    ("name", "hint"), [("\u0405", "'S'? This has the cyrillic capital"), ("\u0399", "'I'?"), ("ß", "'beta'?")]
)
def test_a_letter_of_another_alphabet_is_pointed_out(name, hint):
    with pytest.raises(ModelError, match=re.escape(hint)):
        parse(f"{CLEAN}definitions: y = {name}")


def test_columns_count_characters_as_typed():
    with pytest.raises(ModelError) as raised:
        parse(CLEAN + "flows: I → S:\u200bβ×oops")
    assert raised.value.errors[0].source.column == 17
    assert str(raised.value).split("\n")[2] == " " * (4 + 15) + "^^^^"


def test_a_message_shows_little_of_a_long_line_and_no_control_code():
    with pytest.raises(ModelError) as raised:
        parse(f"{CLEAN}parameters: y = {'1 + ' * 500}\x1b + {'1 + ' * 500}1")
    _, line, marks, _ = str(raised.value).split("\n")
    assert len(line) < 200 and line[marks.index("^")] == "?"


def test_paths_with_spaces_and_accents(tmp_path):
    folder = tmp_path / "Mes modèles (copy 2)" / "疫情"
    folder.mkdir(parents=True)
    (folder / unicodedata.normalize("NFD", "de bäse.epi")).write_text(CLEAN, encoding="utf-8")
    (folder / "año 1.csv").write_text("β\n0,4\n", encoding="cp1253")
    variant = 'extends: "..\\疫情\\de bäse.epi"\nparameters: beta = read("año 1.csv", "beta")'
    (folder / "my model.EPI").write_text(variant, encoding="utf-16")
    assert content(load(folder / "my model.EPI")) == content(parse(CLEAN).set(beta=0.4))


@pytest.mark.parametrize(("stored", "written"), [("NFD", "NFC"), ("NFC", "NFD")])
def test_a_data_file_is_found_however_its_accents_are_composed(tmp_path, stored, written):
    folder = tmp_path / unicodedata.normalize(written, "données")
    folder.mkdir()
    (folder / unicodedata.normalize(stored, "año.csv")).write_text("0.4\n")
    text = unicodedata.normalize(written, 'extends: "base.epi"\nparameters: beta = read("données/año.csv")')
    (tmp_path / "base.epi").write_text(CLEAN, encoding="utf-8")
    (tmp_path / "model.epi").write_text(text, encoding="utf-8")
    assert content(load(tmp_path / "model.epi")) == content(parse(CLEAN).set(beta=0.4))


@pytest.mark.parametrize("quoted", [r'"\1"', r"« \1 »"])
def test_no_break_spaces_in_a_unit_or_a_file_name(tmp_path, quoted):
    (tmp_path / "my data.csv").write_text("date,new cases\n2020-01-01,1\n2020-01-11,2\n")
    (tmp_path / "my base.epi").write_text("states: y = 0\ndynamics: y' = x")
    text = """extends: "my base.epi"
    time: continuous "5 days"
    parameters: x = series("my data.csv", "new cases")"""
    pasted = re.sub('"(.*?)"', quoted, text).replace(" ", "\u00a0")
    (tmp_path / "a.epi").write_text(pasted, encoding="utf-8")
    model = load(tmp_path / "a.epi")
    assert (model.time_unit, model.series[0].times) == ("5 days", (0, 2))


def test_a_line_break_from_word_ends_a_comment():
    assert content(parse(CLEAN.replace("\n", " # a note\v"))) == content(parse(CLEAN))


def test_files_that_are_no_models(tmp_path):
    (tmp_path / "a.epi").write_bytes(b"PK\3\4\0\0\x08\xff\xfe" * 9)
    with pytest.raises(ModelError, match="not a text file"):
        load(tmp_path / "a.epi")
    with pytest.raises(ModelError, match="is a folder"):
        load(tmp_path)
