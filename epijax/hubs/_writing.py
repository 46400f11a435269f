"""Writing a table in the hubverse's model-output format."""

import re
from pathlib import Path

import pandas as pd

from epijax.data._display import spreadsheet_text
from epijax.runtime._errors import EpijaxError
from epijax.runtime._files import replacing

OUTPUT = ["output_type", "output_type_id", "value"]
# A spreadsheet takes horizon -1 for a number, although it starts as a formula does.
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?", re.ASCII | re.IGNORECASE)


def write_hub_file(table: pd.DataFrame, path: Path) -> None:
    reference = table.attrs["round_id"]
    dated = re.match(r"\d{4}-\d\d-\d\d", path.name)
    if path.suffix.lower() != ".csv" or dated and reference and not path.name.startswith(reference):
        raise EpijaxError(f"Name the file {reference}-TEAM-MODEL.csv, not {path.name}.")
    # A hub matches text exactly, so it cannot be escaped.
    for text in {*table.columns, *table.select_dtypes(exclude="number").to_numpy().ravel()}:
        if isinstance(text, str) and spreadsheet_text(text) != text and not _NUMBER.fullmatch(text):
            raise EpijaxError(f"A spreadsheet would take {text!r} for a formula. Rename it.")
    with replacing(path) as temporary:
        table.to_csv(temporary, index=False, na_rep="NA", lineterminator="\n", float_format=_digits)


def _digits(value: float) -> str:
    """A count among fractions is written 12, and not 12.0."""
    return str(value).removesuffix(".0")
