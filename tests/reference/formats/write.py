"""Write one made-up table in the formats that no extra can write.

Run it in this folder, with pandas, pyreadstat, xlwt and odfpy, and ReadStat's `readstat` command.
"""

import subprocess
import tempfile

import pandas as pd
import pyreadstat
import xlwt

TABLE = pd.DataFrame({"CODE": ["75056", "01004", "2A004", ""], "X": [1 / 3, 1.234, None, -99.0]})

pyreadstat.write_sav(TABLE, "table.zsav", compress=True)
pyreadstat.write_sav(TABLE, "declared_missing.sav", missing_ranges={"X": [-99.0]})
pyreadstat.write_por(TABLE, "table.por")
pyreadstat.write_xport(TABLE, "table.xpt", file_format_version=5)
with tempfile.TemporaryDirectory() as folder:
    pyreadstat.write_dta(TABLE, f"{folder}/table.dta")
    subprocess.run(["readstat", "-f", f"{folder}/table.dta", "table.sas7bdat"], check=True)
TABLE.to_excel("table.ods", index=False)
book = xlwt.Workbook()
sheet = book.add_sheet("Table")
for row, cells in enumerate([TABLE.columns, *TABLE.to_numpy()]):
    for column, cell in enumerate(cells):
        sheet.write(row, column, None if pd.isna(cell) else cell)
book.save("table.xls")
