"""The compiled draw of scenarios: the power at every node at the next step.

Every device has one uniform draw per scenario, whatever the command, so within a scenario more
devices are on the higher the command. An `outlook` is the tuple (sites, atoms, curves, shares,
fixed): (sites,) of SITE; (atoms,) of ATOM; (sites,) of CURVES; (4, sites) as `Sites.shares`; and
(nodes,) of power that is certain.
"""

import numpy as np

from pp_netsafe.arrays import Complexes, Floats, Ints, Records
from pp_netsafe.compiled import inlined, kernel
from pp_netsafe.grid import sweep
from pp_netsafe.lanes import (
    Lanes,
    converted,
    filled,
    larger,
    load,
    root,
    smaller,
    store,
    taken,
    viewed,
    where,
)
from pp_netsafe.utility.counts import switch_chances
from pp_netsafe.utility.draws import F32, I32, U32, bell, bits, keyed, normals
from pp_netsafe.utility.loads import SCORE_LIMIT, SCORE_STEP, SCORES

Outlook = tuple[Records, Records, Records, Floats, Complexes]
# What all blocks of one pass share: the scenarios' key, each counter's word, and (sites, 2) bars.
# A device is on next if its 16-bit draw is above the bar of its mode, on or off.
Dice = tuple[np.uint32, Ints, Ints]
SITE = np.dtype(
    [
        ("node", "i4"),
        ("n", "i4"),
        ("first_atom", "i4"),
        ("stop_atom", "i4"),
        ("rated", "f4", (2,)),
        ("rated_std", "f4", (2,)),
        ("per_pair", "f4"),  # 1 / (n − 1)
        # The weights in the next scores: of the draws that all loads or all generators share, of
        # the site's first draw in p and in q, and of its second in q.
        ("with_load", "f4"),
        ("with_sgen", "f4"),
        ("own_p", "f4"),
        ("tied_q", "f4"),
        ("own_q", "f4"),
        # The chance, in units of 2**-_COIN_BITS, that the count follows the draw that all share,
        # and the bits of that draw to flip.
        ("joins", "i4"),
        ("mirror", "i4"),
    ]
)
# A count that a site may have now, the chance of a lower one in units of 2**-_PICK_BITS, and the
# mean of the next scores given that count.
ATOM = np.dtype([("below", "i4"), ("count", "i4"), ("score", "f4", (2,))])
CURVES = np.dtype([(part, "f4", (len(SCORES),)) for part in "pq"])
_PICK_BITS, _COIN_BITS = 20, 12
_SHARED_COUNTERS = _SITE_COUNTERS = 4  # a site also has one for each device
_TAIL = 1e-6  # counts beyond this chance are merged into their neighbours
_BELL_LIMIT = 3.46


@kernel
def lay_out(
    meters: Records, node: Ints, belief: Floats, table: Floats, keep: Floats, coupling: Floats,
    correlation: float, tie: float,
) -> tuple[Records, Records, Records]:  # fmt: skip
    """Return the sites, atoms and curves of a belief whose scores persist by `keep`.

    `coupling` is each count's correlation with the error that all share; `tie` is that of q with p.
    """
    sites, curves = np.empty(len(meters), SITE), np.empty(len(meters), CURVES)
    atoms, size = np.empty(len(belief), ATOM), 0
    for index in range(len(sites)):
        site, meter, fresh = sites[index], meters[index], 1 - keep[index] ** 2
        site.first_atom, below, doubt_p, doubt_q = size, 0.0, 0.0, 0.0
        for count in range(meter.n + 1):
            row = meter.first + count
            mass, z_p, z_q = belief[row, 0], belief[row, 1], belief[row, 2]
            if mass > 0 and below + mass > _TAIL and below < 1 - _TAIL:
                atom, size = atoms[size], size + 1
                atom.below, atom.count = round(below * 2**_PICK_BITS), count
                atom.score[0], atom.score[1] = keep[index] * z_p / mass, keep[index] * z_q / mass
                doubt_p += belief[row, 3] - z_p**2 / mass
                doubt_q += belief[row, 4] - z_q**2 / mass
            below += mass
        site.node, site.n, site.stop_atom = node[index], meter.n, size
        site.per_pair = 1 / max(meter.n - 1, 1)
        for part in range(2):
            site.rated[part], site.rated_std[part] = meter.rated[part], meter.rated_std[part]
        common, own = np.sqrt(fresh * correlation), fresh * (1 - correlation)
        site.with_load, site.with_sgen = common * (not meter.is_sgen), common * meter.is_sgen
        site.own_p = np.sqrt(own + (1 - fresh) * max(doubt_p, 0.0))
        own_q = np.sqrt(own + (1 - fresh) * max(doubt_q, 0.0))
        site.tied_q, site.own_q = own_q * tie, own_q * np.sqrt(1 - tie * tie)
        site.joins = int(abs(coupling[index]) * 2**_COIN_BITS)
        site.mirror = (2**_PICK_BITS - 1) * (coupling[index] < 0)
        for knot in range(table.shape[2]):
            curves[index].p[knot], curves[index].q[knot] = (
                table[0, index, knot],
                table[1, index, knot],
            )
    return sites, atoms[:size], curves


@kernel
def cast_dice(outlook: Outlook, keys: Ints, command: float) -> Dice:
    """Return what `draw_block` needs for these keys and this command."""
    sites, shares = outlook[0], outlook[3]
    bars, n_counters = np.empty((len(sites), 2), I32), _SHARED_COUNTERS
    for index in range(len(sites)):
        on, off = switch_chances(shares, index, command)
        bars[index, 0], bars[index, 1] = np.rint(off * 2**16) - 1, np.rint((1 - on) * 2**16) - 1
        n_counters += _SITE_COUNTERS + sites[index].n
    words, key = np.empty(n_counters, U32), keys[1]
    for counter in range(n_counters):
        words[counter] = keyed(key, counter)
    return keys[0], words, bars


@inlined
def _draw_count(
    site: Records, atoms: Records, own: Lanes, shared: Lanes
) -> tuple[Lanes, Lanes, Lanes]:
    """Return the count now, and the mean of the next scores that goes with it."""
    joins = viewed(own & 2**_COIN_BITS - 1, I32) < site.joins
    pick = viewed(where(joins, (shared >> _COIN_BITS) ^ site.mirror, own >> _COIN_BITS), I32)
    atom, like = atoms[np.uint64(site.first_atom)], viewed(own, F32)
    count, p, q = filled(pick, atom.count), filled(like, atom.score[0]), filled(like, atom.score[1])
    for index in range(site.first_atom + 1, site.stop_atom):
        atom = atoms[np.uint64(index)]
        reached = pick >= atom.below
        count = where(reached, atom.count, count)
        p, q = where(reached, atom.score[0], p), where(reached, atom.score[1], q)
    return count, p, q


@inlined
def _switch_devices(
    scenarios: Lanes, words: Ints, counter: int, n: int, count: Lanes, bar_on: int, bar_off: int
) -> Lanes:
    """Count the devices that are on next. The first `count` are on now; two share a word."""
    on, off, next_count = filled(count, bar_on), filled(count, bar_off), filled(count, 0)
    for device in range(0, n, 2):
        both = bits(scenarios, words[np.uint64(counter + device)])
        is_on = viewed(both >> 16, I32) > where(count > device, on, off)
        next_count = where(is_on, next_count + 1, next_count)
        if device + 1 < n:
            is_on = viewed(both & 0xFFFF, I32) > where(count > device + 1, on, off)
            next_count = where(is_on, next_count + 1, next_count)
    return next_count


@inlined
def _read_curve(curve: Records, score: Lanes) -> Lanes:
    place = (score + SCORE_LIMIT) * (1 / SCORE_STEP)
    place = smaller(larger(place, 0), len(curve) - 1.001)  # NaN becomes 0, so it stays in range
    knot = converted(place, I32)
    left = taken(curve, knot, 0)
    return left + (place - converted(knot, F32)) * (taken(curve, knot, 1) - left)


@kernel
def draw_block(
    outlook: Outlook, dice: Dice, numbers: Ints, begin: int, block: Records, progress: Records
) -> None:
    """Fill `block` with the scenarios `numbers[begin:]` that fit. Spare lanes repeat the last."""
    sites, atoms, curves, _, fixed = outlook
    key, words, bars = dice
    for lane in range(len(progress.word)):
        progress.word[lane] = keyed(key, numbers[min(begin + lane, len(numbers) - 1)])
    scenarios = load(progress.word)
    of_load, of_sgen = normals(bits(scenarios, words[0]), bits(scenarios, words[1]))
    of_counts, counter = bits(scenarios, words[2]), _SHARED_COUNTERS
    sweep.fill(block, fixed)
    for index in range(len(sites)):
        site, at = sites[index], np.uint64(counter)
        counter += _SITE_COUNTERS + site.n
        if site.node < 0:
            continue
        one, two = normals(bits(scenarios, words[at]), bits(scenarios, words[at + np.uint64(1)]))
        count, p, q = _draw_count(site, atoms, bits(scenarios, words[at + np.uint64(2)]), of_counts)
        # The long chain of the normals runs while the devices, which do not need it, are counted.
        count = _switch_devices(
            scenarios, words, counter - site.n, site.n, count, bars[index, 0], bars[index, 1]
        )
        shared = site.with_load * of_load + site.with_sgen * of_sgen
        p = _read_curve(curves[index].p, p + shared + site.own_p * one)
        q = _read_curve(curves[index].q, q + shared + site.tied_q * one + site.own_q * two)
        if site.n:
            on = converted(count, F32)
            # Which of the devices are on adds noise.
            which = bell(bits(scenarios, words[at + np.uint64(3)]))
            which *= root(on * (site.n - on) * site.per_pair)
            p += on * site.rated[0] + which * site.rated_std[0]
            q += on * site.rated[1] + which * site.rated_std[1]
        row = block[site.node]
        store(row.p, load(row.p) + converted(p, row.p))
        store(row.q, load(row.q) + converted(q, row.q))


@kernel
def fill_corners(outlook: Outlook, block: Records) -> None:
    """Fill the lanes with the four corners (least or most p, least or most q) of all scenarios."""
    sites, _, curves, _, fixed = outlook
    sweep.fill(block, fixed)
    for index in range(len(sites)):
        site = sites[index]
        for part in range(2 if site.node >= 0 else 0):
            curve = curves[index].q if part else curves[index].p
            ratings = _BELL_LIMIT * site.rated_std[part] * np.sqrt(site.n / 2)
            least = min(curve[0], curve[-1]) - ratings
            most = max(curve[0], curve[-1]) + ratings + site.n * site.rated[part]
            power = block[site.node].q if part else block[site.node].p
            for lane in range(len(power)):
                power[lane] += most if lane >> part & 1 else least
