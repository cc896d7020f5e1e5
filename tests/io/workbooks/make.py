"""Writes the workbooks in this folder: openpyxl lays them out, and LibreOffice calculates and saves them.

Run `PYTHONPATH=tests python tests/io/workbooks/make.py`.
"""

import subprocess
import tempfile
from pathlib import Path

from inspection import workbook

HEAD = ["time", "state", "action", "next_state", "probability", "cost", "fee"]
SHEETS = {
    "in time": [HEAD, [None, "a", "pay", "a", 1, 10, 1], ["=1/0", "a", "voucher", "a", 1, 0, 1]],
    "whole row": [HEAD, [None, "a", "pay", "a", 1, 10, 1], ["=NA()"] * 7],
    "in fee": [HEAD, [None, "a", "pay", "a", 1, 10, '=1+"x"']],
    "in heading": [["=NA()", *HEAD[1:]], [0, "a", "pay", "a", 1, 10, 1]],
    "calculated": [
        HEAD,
        ['=""', "a", "pay", "a", "=2/2", "=E2*10", "=0"],
        ["=1-1", "=B2", "cut", "a", 1, 3, 0],
    ],
    "merged": [
        HEAD,
        [0, "a", "coupon", "a", 1, 5, None],
        [None, None, "voucher", "a", 1, 0, 2],
        [None, "a", "pay", "a", 1, 10, 1],
    ],
    "in matrix": [[None, "a", "b"], ["a", 1, "=1/0"], ["b", 0, 1]],
}
PUMP = {
    "Read me": [["Pump model"], ["Ask the workshop before changing the matrices."]],
    "Run": [
        ["Yearly wear with no action"],
        [],
        [None, None, "To"],
        [None, None, "Worn", "Good", "Broken", "Total"],
        ["From", "Good", 0.2, "=1-C5", None, "=SUM(C5:E5)"],
        [None, "Worn", 0.7, "-", 0.3, "=SUM(C6:E6)"],
        [None, "Broken", None, None, 1, "=SUM(C7:E7)"],
        [],
        [None, "Source: the workshop's log"],
    ],
    "Repair": [["Condition", "Good", "Worn", "Broken"], ["broken", 0.9, 0.1], ["worn", 1], ["good"]],
    "Cost": [["In euros"], [None, "Repair", "Run"], ["Good", "n/a", 0], ["Worn", 10, 2], ["Broken", 40, 25]],
    "Output": [["Condition", "litres"], ["Broken", 0], ["Good", 100], ["Worn", 80], ["Total", "=SUM(B2:B4)"]],
}


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        drafts = [Path(folder, "cells.xlsx"), Path(folder, "pump.xlsx")]
        cells, pump = workbook(drafts[0], **SHEETS), workbook(drafts[1], **PUMP)
        for span in ("A2:A3", "B2:B3", "F2:G2"):
            cells["merged"].merge_cells(span)
        for span in ("A1:F1", "C3:E3", "A5:A7", "B9:F9"):
            pump["Run"].merge_cells(span)
        for row in pump["Run"]["C5:F7"]:
            for cell in row:
                cell.number_format = "0%"
        cells.save(drafts[0])
        pump.save(drafts[1])
        for suffix in ("xlsx", "xls", "ods"):
            profile = f"-env:UserInstallation={Path(folder, 'profile').as_uri()}"
            options = ["--headless", "--convert-to", suffix, "--outdir", Path(__file__).parent]
            subprocess.run(["soffice", profile, *options, *drafts], check=True)
