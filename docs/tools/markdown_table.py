"""A table in Markdown."""


def table(header, rows):
    def line(cells):
        return "| " + " | ".join(_cell(str(cell)) for cell in cells) + " |"

    return "\n".join([line(header), "|" + "---|" * len(header), *map(line, rows)])


def _cell(text):
    """Outside code, the characters that would end the cell or start a tag are escaped."""
    parts = " ".join(text.replace("``", "`").split()).split("`")
    parts[::2] = [part.replace("|", r"\|").replace("<", "&lt;").replace("*", r"\*") for part in parts[::2]]
    return "`".join(parts)
