"""Which legacy code page a text is in. They agree on digits and plain letters, so only names and comments differ."""
# ruff: noqa: RUF001

import re
from collections.abc import Callable

WESTERN = "cp1252"
_SAMPLE_BYTES = 65536
# What a sweep's columns are called: wavelength, power, transmission, time and their units.
_KNOWN_WORDS = re.compile(
    "波长|波長|功率|透射|透过|透過|损耗|損失|强度|強度|时间|時間|パワー|レベル|파장|투과|[Дд]лина|[Мм]ощность|нм|дБ|Вт"
)
_WESTERN_LETTER = re.compile(r"(?<=[A-Za-z])[À-ÿŒœŠšŽž]{1,2}(?![^\x00-\x7f’”])|(?<![^\x00-\x7f])[À-ÿ]{1,2}(?=[A-Za-z])")
_WESTERN_SIGN = re.compile(r"(?<![^\x00-\x7f])[°µ±²³Åà×€£§©®–—‘’“”„…\xa0](?![^\x00-\x7f])")
_CYRILLIC_WORD = re.compile(r"(?<![^\W\d_])(?:[А-ЯЁ]?[а-яё]+|[А-ЯЁ]+)(?![^\W\d_])|[°µ№«»–]")


def guess_code_page(data: bytes) -> str:
    """The code page in which the bytes beyond ASCII read most like words. Windows-1252 wins a tie."""
    lines = data[:_SAMPLE_BYTES].splitlines()[: -1 if len(data) > _SAMPLE_BYTES else None]
    sample = b"\n".join(line for line in lines if not line.isascii())
    judges: dict[str, Callable[[str], int]] = {
        WESTERN: lambda text: _matched(_WESTERN_LETTER, text) + _matched(_WESTERN_SIGN, text),
        "cp1251": lambda text: _matched(_CYRILLIC_WORD, text),
        # The first bytes of each standard's signs, kana and everyday characters.
        "gb18030": lambda text: _everyday(text, "gb2312", [*range(0xA1, 0xA7), *range(0xB0, 0xD8)]),
        "cp932": lambda text: _everyday(text, "cp932", [*range(0x81, 0x84), *range(0x88, 0x99)]),
        **dict.fromkeys(("cp950", "cp949", "euc_jp", "cp866", "koi8_r"), lambda text: 0),
    }

    def merit(code_page: str) -> float:
        try:
            text = sample.decode(code_page)
        except UnicodeDecodeError:
            return 0.0
        beyond_ascii = max(sum(not character.isascii() for character in text), 1)
        return judges[code_page](text) / beyond_ascii + 1.5 * bool(_KNOWN_WORDS.search(text))

    best = max(judges, key=merit)
    return best if merit(best) > 0.6 else WESTERN


def _matched(pattern: re.Pattern[str], text: str) -> int:
    return sum(map(len, pattern.findall(text)))


def _everyday(text: str, standard: str, first_bytes: list[int]) -> int:
    codes = (character.encode(standard, errors="replace") for character in text)
    return sum(len(code) == 2 and code[0] in first_bytes for code in codes)
