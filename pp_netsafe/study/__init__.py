"""Many runs, and what is made of them.

`case` sets a net up, with a signal from `synthetic` if there is none. `replay` splits a meter file
into days. `plan` lists the runs, `batch` does them, and `folder` stores them. `delivery` measures
what runs achieved, and `promise` judges a replay. `offer` assesses a capacity, `basis` words what
that rests on, and `paper` is the paper's case study. `schedule` plans a feeder's operating
envelopes, for devices that `listed` puts on the net or for the built-in `example`. `warned` keeps
the warnings of any of these. The imports below are what it offers.
"""

from pp_netsafe.study import batch, paper, promise
from pp_netsafe.study.basis import LIMIT_WORDS
from pp_netsafe.study.case import (
    BUILT_IN,
    CaseOptions,
    add_fleets,
    choose_limits,
    choose_loads,
    choose_sensors,
    is_reference_feeder,
    make_case,
    open_net,
)
from pp_netsafe.study.delivery import Outcome, outcome, outcomes
from pp_netsafe.study.folder import Finished, Folder, grouped, prepare
from pp_netsafe.study.listed import add_listed, named_devices
from pp_netsafe.study.offer import Offer, assess
from pp_netsafe.study.plan import AUDIT_REPLAYS, SYNTHETIC, Run, RunOptions, Study
from pp_netsafe.study.schedule import FeederDay, Schedule, ScheduleOptions, plan_day
from pp_netsafe.study.synthetic import synthetic_signal
