"""Saves small tables in each format, and opens them without choosing any columns."""

import csv
import io
import zipfile

import openpyxl
import polars as pl

from nearcast.service.reading.choices import Choices
from nearcast.service.reading.columns.names import is_familiar
from nearcast.service.reading.formats.opening import open_table
from nearcast.service.reading.formats.table import LINE


def csv_of(rows, separator=",", **options):
    buffer = io.StringIO()
    csv.writer(buffer, delimiter=separator, lineterminator="\n", **options).writerows(rows)
    return buffer.getvalue()


def zip_of(members, compression=zipfile.ZIP_DEFLATED):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, content in members.items():
            archive.writestr(zipfile.ZipInfo(name), content, compression)
    return buffer.getvalue()


def members_in(content):
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def xlsx_of(rows, **cells):
    """`cells` gives further values by their addresses, such as `Z9`."""
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for address, value in cells.items():
        book.active[address] = value
    buffer = io.BytesIO()
    book.save(buffer)
    return buffer.getvalue()


def parquet_of(frame):
    buffer = io.BytesIO()
    frame.write_parquet(buffer)
    return buffer.getvalue()


def saved(folder, content, name="events"):
    path = folder / name
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def opened(folder, content, part="", **choices):
    """`part` is what follows the file's name, such as `#member.csv`."""
    return open_table(folder / (saved(folder, content).name + part), is_familiar, Choices(**choices))


def all_rows(table):
    """Returns each row's cells, by its line."""
    rows = pl.concat([batch for batch, _ in table.batches(table.sample.columns)])
    return dict(zip(rows[LINE], rows.drop(LINE).rows(), strict=True))
