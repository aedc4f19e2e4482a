"""A study's figures as CSV, in a form that a spreadsheet opens without running any label."""

import csv
import io
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from unfolded_ucf.base.storage import VERSIONS, check_version, reading, replacing

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "'")
_TEXT = ("scheme", "panel", "method", "vary", "mode", "stage", "engine", "user_rate_quantiles")
_ADVICE = ("below_closed_form", "fix")


def save_rows(path: Path, rows: Sequence[dict[str, Any]]) -> None:
    """Write the rows. Text that a spreadsheet would take for a formula gets a ' in front."""
    text = io.StringIO()
    writer = csv.writer(text)
    columns = list(rows[-1])  # a study that an earlier release began has fewer in its first rows
    writer.writerow([*columns, "format_version"])
    for row in rows:
        cells = map(row.get, columns)
        safe = (
            f"'{x}" if isinstance(x, str) and x.startswith(_FORMULA_STARTS) else x for x in cells
        )
        writer.writerow([*safe, VERSIONS["study"]])
    with replacing(path) as file:
        file.write(text.getvalue().encode())


def load_rows(path: Path) -> list[dict[str, Any]]:
    """Read what `save_rows` wrote, with empty figures as None."""
    with reading(path, "a study's CSV"), path.open(newline="", encoding="utf-8-sig") as file:
        rows = list(csv.DictReader(file))
        check_version(rows[0]["format_version"], "study", path)
        return [{k: _cell(k, v) for k, v in row.items() if k != "format_version"} for row in rows]


def _cell(column: str, text: str) -> Any:
    if column in _TEXT + _ADVICE:
        return text.removeprefix("'")
    try:
        return int(text) if text.isdecimal() else float(text) if text else None
    except ValueError:
        if column != "value":
            raise
        return text.removeprefix("'")
