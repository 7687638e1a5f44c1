"""Every page and plot. A page is one self-contained HTML file, which `template` fills.

`plots` draws on axes, and `pictures` makes PNG files of that. `report` is a study's page, with its
`wording` and `tables`. `offer_page` shows a capacity, and `paper_page` the paper's table and
figures. `envelope_page` shows a schedule, with its `envelope_plots` and `envelope_files`.
`status_page` is the live service's. The imports below are what it offers.
"""

from pp_netsafe.pages import (
    envelope_page,
    offer_page,
    paper_page,
    plots,
    report,
    status_page,
    tables,
)
