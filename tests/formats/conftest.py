import datetime
import re

import openpyxl
import pytest

import maxplus as mp


@pytest.fixture
def read_sheet(tmp_path):
    """Read a CSV text, or a workbook with a worksheet for each of several texts."""

    def convert_cell(text):
        if re.fullmatch(r"\d+:\d\d", text):
            return datetime.time(*map(int, text.split(":")))
        return float(text) if re.fullmatch(r"\d+(\.\d+)?", text) else text or None

    def write_and_read(content, reader=mp.read, **options):
        if reader is mp.read:
            options = {"period": 60, "running": 100, "turnaround": 3} | options
        if isinstance(content, str):
            (tmp_path / "sheet.csv").write_text(content, "utf-8")
            return reader(tmp_path / "sheet.csv", **options)
        workbook = openpyxl.Workbook()
        for text in content:
            worksheet = workbook.create_sheet()
            for row in text.splitlines():
                worksheet.append([convert_cell(cell) for cell in row.split(",")])
        workbook.save(tmp_path / "sheet.xlsx")
        return reader(tmp_path / "sheet.xlsx", **options)

    return write_and_read
