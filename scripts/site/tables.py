"""A hook for MkDocs. In a table, GitHub needs a bar in code escaped, and MkDocs needs it bare."""

import re


def on_page_markdown(markdown: str, **_: object) -> str:
    def bare(row: re.Match[str]) -> str:
        return re.sub(r"`[^`]*`", lambda code: code[0].replace(r"\|", "|"), row[0])

    return re.sub(r"^\|.*", bare, markdown, flags=re.MULTILINE)
