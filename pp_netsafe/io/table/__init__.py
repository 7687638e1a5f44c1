"""Read a table from a text file or a workbook, whatever its columns mean.

`sources` splits the file into rows, `cells` tells numbers from times and text, and `layout` finds
the header, the data and the footer. `reader` joins the three in a `Table`. `dates` and `times`
then parse its time columns, with `date_parts` where a time is spread over several. `series` reads
one column against the time. `weather` knows EPW's columns and typical years, and `named` finds a
list's columns by their usual names.

The package offers `open_table` and its `Table`, the functions for times, those that find a table
in rows already loaded, and the modules that it imports below.
"""

from pp_netsafe.io.table import cells, date_parts, dates, series, times, weather
from pp_netsafe.io.table.layout import HEAD_ROWS, find_by_names, is_footer
from pp_netsafe.io.table.named import KW_PER_UNIT, NamedColumns, header_words, kw_per_unit
from pp_netsafe.io.table.reader import Table, open_table
from pp_netsafe.io.table.times import DAY_S, Times, clock_text, parse_times, time_cells, usual_step
