"""A study's figures as CSV, in a form that a spreadsheet opens without running any label."""

import csv
import io
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from unfolded_ucf.base.storage import VERSIONS, check_version, reading, replacing

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "'")
_TEXT = (
    *("scheme", "panel", "method", "vary", "mode", "stage", "engine"),
    *("user_rate_quantiles", "sum_rate_by_slot", "below_closed_form", "fix"),
)


def save_rows(path: Path, rows: Sequence[dict[str, Any]]) -> None:
    """Write the rows. Text that a spreadsheet would run, or we would misread, gets a ' first."""
    text = io.StringIO()
    writer = csv.writer(text)
    columns = list(rows[-1])  # a study that an earlier release began has fewer in its first rows
    writer.writerow([*columns, "format_version"])
    for row in rows:
        cells = (_guarded(row.get(key), _is_text(key, row)) for key in columns)
        writer.writerow([*cells, VERSIONS["study"]])
    with replacing(path) as file:
        file.write(text.getvalue().encode())


def load_rows(path: Path) -> list[dict[str, Any]]:
    """Read what `save_rows` wrote, with empty figures as None."""
    with reading(path, "a study's CSV"), path.open(newline="", encoding="utf-8-sig") as file:
        rows = list(csv.DictReader(file))
        check_version(rows[0]["format_version"], "study", path)
        return [{key: _cell(key, row) for key in row if key != "format_version"} for row in rows]


def _is_text(column: str, row: dict[str, Any]) -> bool:
    """Say whether a cell is always text, as a case's name is, even if it is "3.10" or "007"."""
    return column in _TEXT or (column == "value" and row["vary"] == "case")


def _guarded(cell: Any, is_text: bool) -> Any:
    if not isinstance(cell, str):
        return cell
    is_ambiguous = not is_text and not isinstance(_parsed(cell), str)
    return f"'{cell}" if is_ambiguous or cell.startswith(_FORMULA_STARTS) else cell


def _cell(column: str, row: dict[str, str]) -> Any:
    value = row[column] if _is_text(column, row) else _parsed(row[column])
    if isinstance(value, str) and column not in (*_TEXT, "value"):
        raise ValueError(f"{column} holds {value!r}, which is no number")
    return value.removeprefix("'") if isinstance(value, str) else value


def _parsed(text: str) -> Any:
    try:
        return int(text) if text.isdecimal() else float(text) if text else None
    except ValueError:
        return text
