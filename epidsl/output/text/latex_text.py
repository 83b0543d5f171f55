"""Names and free text made safe for LaTeX. The result is ASCII and needs no package."""

import unicodedata

_LOWER = "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau upsilon"
_OTHERS = "phi chi psi omega varepsilon varphi Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"
GREEK = frozenset(f"{_LOWER} {_OTHERS}".split())
_SPECIAL = {char: f"\\{char}" for char in "#$%&_{}"} | {char: f"${char}$" for char in "<>|"}
_SPECIAL |= {"\\": r"$\backslash$", "^": r"\^{}", "~": r"\~{}", '"': "''", "[": "{[}", "]": "{]}"}
_SPECIAL |= {"ß": r"\ss{}", "ø": r"\o{}", "Ø": r"\O{}", "ł": r"\l{}", "æ": r"\ae{}", "œ": r"\oe{}"}
_SPECIAL |= {"‘": "`", "’": "'", "“": "``", "”": "''", "–": "--", "—": "---", "…": r"\ldots{}"}
_SPECIAL |= {"≤": r"$\le$", "≥": r"$\ge$", "×": r"$\times$", "→": r"$\to$", "−": "$-$", "·": r"$\cdot$"}
_ACCENTS = dict(zip("\u0300\u0301\u0302\u0303\u0304\u0308\u030a\u030c\u0327", "`'^~=\"rvc", strict=True))


def escaped(text: str) -> str:
    """For text mode. A character that LaTeX's own fonts lack is shown by its code point."""
    return "".join(map(_escaped_character, unicodedata.normalize("NFC", text)))


def word_latex(word: str) -> str:
    """One part of a name, for math mode."""
    if word in GREEK:
        return f"\\{word}"
    if not (word.isascii() and word.isalnum()):
        return rf"\text{{{escaped(word)}}}"
    return word if len(word) == 1 or word.isdigit() else rf"\mathit{{{word}}}"


def _escaped_character(char: str) -> str:
    if char in _SPECIAL:
        return _SPECIAL[char]
    if not char.isprintable():
        return " "
    if char.isascii():
        return char
    base, *marks = list(unicodedata.normalize("NFKD", char))
    if base.isascii() and base.isalnum() and all(mark in _ACCENTS for mark in marks):
        for mark in marks:
            base = f"\\{_ACCENTS[mark]}{{{base}}}"
        return base
    *kind, letter = unicodedata.name(char, "?").replace("LAMDA", "LAMBDA").split()
    letter = letter.lower() if "SMALL" in kind else letter.capitalize()
    return f"$\\{letter}$" if "GREEK" in kind and letter in GREEK else f"(U+{ord(char):04X})"
