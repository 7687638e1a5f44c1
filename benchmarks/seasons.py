"""The capacity offer on SimBench nets with PV, batteries and chargers, in each season.

python benchmarks/seasons.py [CODE ...]
"""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from season_cases import MONDAYS, Season

print("| Net | Season | Hours with an offer | At night | Unsafe, up | Unsafe, down |")
print("|---" * 6 + "|")
for code in sys.argv[1:] or ("1-LV-semiurb4--2-sw", "1-LV-rural1--2-sw"):
    for name in MONDAYS:
        season = Season(code, name)
        working, off = season.offer(0), season.offer(5)
        calls = season.judged({day: working if day < 5 else off for day in range(7)})
        offers = (5 * (working.offer_mw > 0) + 2 * (off.offer_mw > 0)) / 7
        risk = calls.groupby("way").is_unsafe.mean()
        print(
            f"| `{code}` | {name} | {offers.mean():.0%} | {offers[:5].mean():.0%} | "
            f"{risk.get(1, 0):.3f} | {risk.get(-1, 0):.3f} |",
            flush=True,
        )
