"""The fourth question of a step: at which sizes is the flexibility safe?

`flows` and `verdicts` judge scenarios, and `confidence` says what a count of unsafe ones proves.
`exact`, our bound, walks along the sizes (`search`) from a first one (`start`). It keeps a
`ledger` of what is proven, and takes its stretches from `guesses` and `estimates`. `chernoff` is
the paper's bound. For nested sets, `exact` bisects the sizes. The imports below are what it offers.
"""

from pp_netsafe.utility.certificate.chernoff import chernoff_bound, default_cap
from pp_netsafe.utility.certificate.confidence import (
    Certificate,
    ChanceConstraint,
    chernoff_scenarios,
    default_scenarios,
    risk_limit,
)
from pp_netsafe.utility.certificate.exact import exact_bound, nested_bound
from pp_netsafe.utility.certificate.flows import ScenarioFlows, Workspace
