"""SCPI headers, and the splitting of a message into commands.

A pattern is written as the manuals write it: ``[SOURce#]:WAVelength:[CW|FIXed]?``. Capitals are the short form,
brackets mark a node that may be left out, ``#`` takes the channel number, and ``@`` takes a 1 that means nothing.
"""

import re
from collections.abc import Iterable, Iterator
from functools import cache
from typing import NamedTuple

from aeflab_sim.devices.refusal import INVALID_BLOCK, SYNTAX, Refusal

Argument = str | bytes
"""Text, or the payload of a block."""

_WORD = re.compile(r"(\*?[A-Z_]+)([0-9]{0,6})")
_ARGUMENT = re.compile(r"\s*(\([^)]*\)|[^,]*?)\s*(?:,|$)")
_SIMPLE = re.compile(rb":?([A-Z][A-Z0-9:]*) (?:([-+.0-9A-Za-z]+)\Z|#([1-9]))")
_BLOCK_START = re.compile(rb"[\s,]#([1-9])")


class _Node(NamedTuple):
    forms: frozenset[str]
    optional: bool
    suffix: str


def short_form(mnemonic: str) -> str:
    return mnemonic.rstrip("abcdefghijklmnopqrstuvwxyz")


@cache
def forms(mnemonics: str) -> frozenset[str]:
    return frozenset(form for each in mnemonics.split("|") for form in (short_form(each), each.upper()))


@cache
def _nodes(pattern: str) -> tuple[_Node, ...]:
    parts = [(part.strip("[]"), part.startswith("[")) for part in pattern.rstrip("?").split(":")]
    return tuple(_Node(forms(text.rstrip("#@")), optional, text[-1]) for text, optional in parts)


def find_pattern(header: str, patterns: Iterable[str]) -> tuple[str, int | None] | None:
    """The first pattern that an upper-case header fits, and the header's channel number if it has one."""
    matches = [_WORD.fullmatch(word) for word in header.removesuffix("?").split(":")]
    words = [(match[1], match[2]) for match in matches if match]
    if len(words) == len(matches):
        for pattern in patterns:
            if pattern.endswith("?") == header.endswith("?") and (number := _fit(_nodes(pattern), words)) is not None:
                return pattern, int(number) if number else None
    return None


def _fit(nodes: tuple[_Node, ...], words: list[tuple[str, str]]) -> str | None:
    if not nodes:
        return None if words else ""
    node = nodes[0]
    if words and words[0][0] in node.forms:
        digits = words[0][1]
        allowed = not digits or node.suffix == "#" or (node.suffix == "@" and digits == "1")
        if allowed and (number := _fit(nodes[1:], words[1:])) is not None:
            return digits if node.suffix == "#" else number
    return _fit(nodes[1:], words) if node.optional else None


def block_at(data: bytes | bytearray, start: int, stop: int) -> tuple[int, int, int] | None:
    """Where the first block that begins in this stretch has its ``#``, its payload and its end."""
    if (found := _BLOCK_START.search(data, start, stop)) is None:
        return None
    payload = found.end() + int(found[1])
    length = data[found.end() : payload]
    return (found.start() + 1, payload, payload + int(length)) if length.isdigit() and payload <= stop else None


def split_simple(message: bytes) -> tuple[str, Argument] | None:
    """The header and the argument of a message that is one command with one plain value or one block."""
    if (match := _SIMPLE.match(message)) is None:
        return None
    header, value, width = match.groups()
    if value is not None:
        return header.decode("ascii"), value.decode("ascii")
    payload = match.end() + int(width)
    whole = message[match.end() : payload] == b"%0*d" % (int(width), len(message) - payload)
    return (header.decode("ascii"), message[payload:]) if whole and payload <= len(message) else None


def split_commands(message: bytes) -> Iterator[tuple[str, tuple[Argument, ...]]]:
    """The upper-case header and the arguments of each command."""
    text, blocks = _lift_blocks(message) if b"#" in message else (message, [])
    if not text.isascii():
        raise Refusal(SYNTAX)
    for command in text.decode("ascii").split(";"):
        if words := command.split(None, 1):
            header, mark, glued = words[0].partition("?")
            rest = " ".join([glued, *words[1:]]).strip()
            pieces = _ARGUMENT.findall(rest)[:-1] if "(" in rest else [piece.strip() for piece in rest.split(",")]
            arguments = [blocks.pop(0) if piece == "#" and blocks else piece for piece in pieces] if rest else []
            yield header.upper() + mark, tuple(arguments)


def _lift_blocks(message: bytes) -> tuple[bytes, list[bytes]]:
    """The message with a lone ``#`` in place of each block, and the payloads."""
    texts, blocks, position = [], [], 0
    while (block := block_at(message, position, len(message))) is not None:
        mark, payload, end = block
        if end > len(message):
            raise Refusal(INVALID_BLOCK)
        texts.append(message[position : mark + 1])
        blocks.append(message[payload:end])
        position = end
    return b"".join([*texts, message[position:]]), blocks
