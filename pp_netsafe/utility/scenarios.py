"""The compiled scenario: draw the next step's power at every site, solve the flow, judge it.

Every device has one uniform draw per scenario, whatever the command, so within a scenario more
devices are on the higher the command. `sites` is (sites,) of SITE, `atoms` is (atoms,) of ATOM,
`table` is (2, sites, scores) in single precision, and `draw` is one DRAW. The rest is as in `sweep`.
"""

import math

import numpy as np

from pp_netsafe.arrays import Complexes, Floats, Ints, Records
from pp_netsafe.compiled import LANES, inlined, kernel
from pp_netsafe.grid import sweep
from pp_netsafe.utility.counts import switch_chances
from pp_netsafe.utility.draws import F32, U32, bits, keyed, normals
from pp_netsafe.utility.loads import SCORE_LIMIT, SCORE_STEP

I32 = np.int32
SITE = np.dtype(
    [
        ("node", "i8"),
        ("n", "i8"),
        ("first_atom", "i8"),
        ("stop_atom", "i8"),
        ("is_sgen", "i8"),
        ("rated", "f4", (2,)),
        ("rated_std", "f4", (2,)),
        ("offset", "f4", (2,)),  # power that the load model does not explain
        ("own", "f4", (2,)),  # the weight of the site's own draw in its next scores
        ("common", "f4"),  # the weight of the shared draw
        ("pq_correlation", "f4"),
        ("coupling", "f4"),  # the count's correlation with the error that all counts share
    ],
    align=True,
)
# A count that a site may have now, and the mean of its next scores given that count. A scenario
# takes the last atom whose threshold is below its standard normal draw.
ATOM = np.dtype([("threshold", "f4"), ("count", "i4"), ("score", "f4", (2,))])
DRAW = np.dtype(
    [
        ("scenario", "u4", (LANES,)),
        *((name, "i4", (LANES,)) for name in ("count", "next_count", "knot_p", "knot_q")),
        *((name, "f4", (LANES,)) for name in ("load", "sgen", "counts", "pick", "ratings", "p", "q")),
    ]
)
_RATINGS_LIMIT = 4.0  # ratings have a finite range, so their sum is cut at this many deviations
_DIVERGED = -1.0


@inlined
def _pair(draw: Records, key: np.uint32, counter: int, first: Floats, second: Floats) -> None:
    one, two = keyed(key, counter), keyed(key, counter + 1)
    for lane in range(LANES):
        scenario = draw.scenario[lane]
        first[lane], second[lane] = normals(bits(scenario, one), bits(scenario, two))


@kernel
def _draw_state(site: Records, atoms: Records, draw: Records) -> None:
    """Turn the draws in `pick`, `p` and `q` into the count now, and the next scores."""
    coupling, tie = site.coupling, site.pq_correlation
    alone, untied = np.sqrt(F32(1) - coupling * coupling), np.sqrt(F32(1) - tie * tie)
    own_p, own_q, common, is_sgen = site.own[0], site.own[1], site.common, site.is_sgen
    first = atoms[site.first_atom]
    count, score_p, score_q = first.count, first.score[0], first.score[1]
    for lane in range(LANES):
        shared = common * (draw.sgen[lane] if is_sgen else draw.load[lane])
        draw.pick[lane] = alone * draw.pick[lane] + coupling * draw.counts[lane]
        draw.q[lane] = score_q + shared + own_q * (tie * draw.p[lane] + untied * draw.q[lane])
        draw.p[lane] = score_p + shared + own_p * draw.p[lane]
        draw.count[lane] = count
    for index in range(site.first_atom + 1, site.stop_atom):
        atom, before = atoms[index], atoms[index - 1]
        threshold, count = atom.threshold, atom.count
        rise_p, rise_q = atom.score[0] - before.score[0], atom.score[1] - before.score[1]
        for lane in range(LANES):
            draw.count[lane] = count if draw.pick[lane] > threshold else draw.count[lane]
        if rise_p != 0 or rise_q != 0:
            for lane in range(LANES):
                taken = F32(1) if draw.pick[lane] > threshold else F32(0)
                draw.p[lane] += taken * rise_p
                draw.q[lane] += taken * rise_q


@kernel
def _switch_devices(draw: Records, key: np.uint32, counter: int, n: int, on: float, off: float) -> None:
    """Count the devices that are on next. The first `count` of them are on now."""
    goes_on, goes_off = I32(on * (2**31 - 1)), I32(off * (2**31 - 1))
    for lane in range(LANES):
        draw.next_count[lane] = draw.count[lane]
    if goes_on == 0 and goes_off == 0:
        return
    for device in range(n):
        word, place = keyed(key, counter + device), I32(device)
        for lane in range(LANES):
            uniform = I32(bits(draw.scenario[lane], word) >> U32(1))
            is_on = place < draw.count[lane]
            switches = uniform < (goes_off if is_on else goes_on)
            draw.next_count[lane] += (I32(-1) if is_on else I32(1)) if switches else I32(0)


@inlined
def _look_up(curve: Floats, score: Floats, knot: Ints) -> None:
    """Replace each lane's score with the curve's value there."""
    top = F32(len(curve) - 1.001)
    for lane in range(LANES):
        place = (score[lane] + F32(SCORE_LIMIT)) * F32(1 / SCORE_STEP)
        place = min(max(place, F32(0)), top)
        knot[lane] = I32(place)
        score[lane] = place - F32(I32(place))
    for lane in range(LANES):
        left = curve[U32(knot[lane])]
        score[lane] = left + score[lane] * (curve[U32(knot[lane] + 1)] - left)


@kernel
def _add_power(site: Records, draw: Records, row: Records) -> None:
    """Add the uncontrolled load and the devices that are on to the site's node."""
    n, per_pair = F32(site.n), F32(1 / max(site.n - 1, 1))
    rated_p, rated_q, std_p, std_q = site.rated[0], site.rated[1], site.rated_std[0], site.rated_std[1]
    offset_p, offset_q = site.offset[0], site.offset[1]
    for lane in range(LANES):
        count = F32(draw.next_count[lane])
        which = min(max(draw.ratings[lane], F32(-_RATINGS_LIMIT)), F32(_RATINGS_LIMIT))
        which *= np.sqrt(count * (n - count) * per_pair)
        row.p[lane] += draw.p[lane] + offset_p + count * rated_p + which * std_p
        row.q[lane] += draw.q[lane] + offset_q + count * rated_q + which * std_q


@kernel
def draw_block(
    sites: Records, atoms: Records, table: Floats, shares: Floats, fixed: Complexes, keys: Ints,
    scenarios: Ints, command: float, draw: Records, block: Records,
) -> None:  # fmt: skip
    """Fill `block` with the power of up to LANES `scenarios`. Spare lanes repeat the last."""
    for lane in range(LANES):
        draw.scenario[lane] = keyed(keys[0], scenarios[min(lane, len(scenarios) - 1)])
    key = keys[1]
    _pair(draw, key, 0, draw.load, draw.sgen)
    _pair(draw, key, 2, draw.counts, draw.pick)
    sweep.fill(block, fixed)
    counter = 4
    for index in range(len(sites)):
        site = sites[index]
        if site.node >= 0:
            _pair(draw, key, counter, draw.p, draw.q)
            if site.n:
                _pair(draw, key, counter + 2, draw.pick, draw.ratings)
            _draw_state(site, atoms, draw)
            on, off = switch_chances(shares, index, command)
            _switch_devices(draw, key, counter + 4, site.n, on, off)
            _look_up(table[0, index], draw.p, draw.knot_p)
            _look_up(table[1, index], draw.q, draw.knot_q)
            _add_power(site, draw, block[site.node])
        counter += 4 + site.n


@kernel
def judge(
    nodes: Records, loop_steps: Records, caps: Records, voltage: Complexes, block: Records,
    progress: Records,
) -> None:  # fmt: skip
    """Sweep until the sign of each lane's margins is certain. A diverged lane is heavy.

    Once the steps shrink fourfold, all further ones add up to under half the last. A lane whose
    margins exceed that is done, and one nearer a limit is swept to full accuracy.
    """
    sweep.start(nodes, block, voltage, progress)
    for count in range(1, sweep.MAX_SWEEPS + 1):
        sweep.sweep(nodes, loop_steps, block, progress, count)
        n_ready = 0
        for lane in range(LANES):
            step = progress.step[lane]
            shrinking = (count > 1) & (step < 1e-3) & (step < progress.previous[lane] / 4)
            n_ready += shrinking | sweep.is_settled(progress, lane)
        if n_ready < LANES:
            continue
        sweep.margins(nodes, caps, block, progress)
        n_certain = 0
        for lane in range(LANES):
            nearest = min(abs(progress.heavy[lane]), abs(progress.light[lane]))
            n_certain += (nearest > progress.step[lane] / 2) | sweep.is_settled(progress, lane)
        if n_certain == LANES:
            break
    for lane in range(LANES):
        if math.isnan(progress.step[lane]):
            progress.heavy[lane], progress.light[lane] = _DIVERGED, 1.0


@kernel
def evaluate(
    nodes: Records, loop_steps: Records, caps: Records, voltage: Complexes, sites: Records,
    atoms: Records, table: Floats, shares: Floats, fixed: Complexes, keys: Ints, scenarios: Ints,
    command: float, draw: Records, block: Records, progress: Records, heavy: Floats, light: Floats,
) -> None:  # fmt: skip
    """Write the heavy and the light margin of each of `scenarios` under `command`."""
    for begin in range(0, len(scenarios), LANES):
        some = scenarios[begin : begin + LANES]
        draw_block(sites, atoms, table, shares, fixed, keys, some, command, draw, block)
        judge(nodes, loop_steps, caps, voltage, block, progress)
        for lane in range(len(some)):
            heavy[begin + lane], light[begin + lane] = progress.heavy[lane], progress.light[lane]


@kernel
def mean_voltage(nodes: Records, block: Records, voltage: Complexes) -> None:
    """Set `voltage` to the block's mean, as a start for the next sweeps, unless near collapse."""
    healthy = True
    for index in range(len(nodes)):
        real = imag = 0.0
        for lane in range(LANES):
            real, imag = real + block[index].vr[lane], imag + block[index].vi[lane]
        voltage[index] = complex(real, imag) / LANES
        healthy &= abs(voltage[index] - nodes[index].v_start) < 0.25
    if not healthy:
        for index in range(len(nodes)):
            voltage[index] = nodes[index].v_start


@kernel
def fill_corners(sites: Records, table: Floats, fixed: Complexes, block: Records) -> None:
    """Fill the lanes with the four corners (least or most p, least or most q) of all scenarios."""
    sweep.fill(block, fixed)
    for index in range(len(sites)):
        site = sites[index]
        for part in range(2 if site.node >= 0 else 0):
            curve, row = table[part, index], block[site.node]
            ratings = _RATINGS_LIMIT * site.rated_std[part] * math.sqrt(site.n / 2)
            least = min(curve[0], curve[-1]) + site.offset[part] - ratings
            most = max(curve[0], curve[-1]) + site.offset[part] + ratings + site.n * site.rated[part]
            power = row.q if part else row.p
            for lane in range(LANES):
                power[lane] += most if lane >> part & 1 else least


@kernel
def blame(
    nodes: Records, caps: Records, block: Records, progress: Records, width: int, heavy: bool
) -> int:
    """Return 4·node + kind for the limit that most of the first `width` judged lanes break."""
    votes = np.zeros(4 * len(nodes), np.int64)
    for lane in range(width):
        if math.isnan(progress.step[lane]):
            votes[sweep.DIVERGENCE] += 1
        else:
            node, kind = sweep.worst_limit(nodes, caps, block, lane, heavy)
            votes[4 * node + kind] += 1
    return int(votes.argmax())
