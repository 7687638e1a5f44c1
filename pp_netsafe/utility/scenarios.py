"""The compiled draw of scenarios: the power at every node at the next step.

Every device has one uniform draw per scenario, whatever the command, so within a scenario more
devices are on the higher the command. An `outlook` is the tuple (sites, atoms, pieces, shares,
fixed): (sites,) of SITE; (atoms,) of ATOM; (2, sites, pieces) from `straight_pieces`; (4, sites)
as `Sites.shares`; and (nodes,) of power that is certain. `draw` is one DRAW.
"""

from typing import Any

import numpy as np

from pp_netsafe.arrays import Floats, Ints, Records
from pp_netsafe.compiled import LANES, inlined, kernel
from pp_netsafe.grid import sweep
from pp_netsafe.utility.counts import switch_chances
from pp_netsafe.utility.draws import F32, U32, bell, bits, keyed, normals
from pp_netsafe.utility.loads import SCORE_LIMIT, SCORE_STEP

I32 = np.int32
Outlook = tuple[Records, Records, Any, Floats, Any]
SITE = np.dtype(
    [
        ("node", "i8"),
        ("n", "i8"),
        ("first_atom", "i8"),
        ("stop_atom", "i8"),
        ("is_sgen", "i8"),
        ("rated", "f4", (2,)),
        ("rated_std", "f4", (2,)),
        ("own", "f4", (2,)),  # the weight of the site's own draw in its next scores
        ("common", "f4"),  # the weight of the shared draw
        ("pq_correlation", "f4"),
        ("coupling", "f4"),  # the count's correlation with the error that all counts share
    ],
    align=True,
)
# A count that a site may have now, the chance of a lower one in units of 2**-_PICK_BITS, and the
# mean of the next scores given that count.
ATOM = np.dtype([("below", "i4"), ("count", "i4"), ("score", "f4", (2,))])
DRAW = np.dtype(
    [
        *((name, "u8", (LANES,)) for name in ("p_piece", "q_piece")),
        *((name, "u4", (LANES,)) for name in ("scenario", "p_knot", "q_knot")),
        *((name, "i4", (LANES,)) for name in ("shared_pick", "pick", "count", "next_count")),
        *((name, "f4", (LANES,)) for name in ("load", "sgen", "p", "q")),
    ]
)
_PICK_BITS = 20
_PICK_TOP, _COIN_TOP = 2**_PICK_BITS - 1, 2 ** (32 - _PICK_BITS) - 1
_TAIL = 1e-6  # counts beyond this chance are merged into their neighbours
_BELL_LIMIT = 3.46


@kernel
def straight_pieces(table: Floats) -> Any:
    """Return each piece's left value and rise, as two float32 in a word, to fetch in one load."""
    pieces = np.empty((*table.shape[:2], table.shape[2] - 1), np.uint64)
    halves = pieces.view(F32)
    for part in range(2):
        for site in range(table.shape[1]):
            for knot in range(table.shape[2] - 1):
                halves[part, site, 2 * knot] = table[part, site, knot]
                halves[part, site, 2 * knot + 1] = (
                    table[part, site, knot + 1] - table[part, site, knot]
                )
    return pieces


@inlined
def _halves(piece: np.uint64) -> tuple[np.float32, np.float32]:
    return U32(piece).view(F32), U32(piece >> np.uint64(32)).view(F32)


@kernel
def lay_out(
    meters: Records, belief: Floats, keep: Floats, correlation: float, sites: Records
) -> Records:
    """Return the atoms of a belief whose scores persist by `keep`, and note them in `sites`."""
    atoms, size = np.empty(len(belief), ATOM), 0
    for index in range(len(sites)):
        site, first, fresh = sites[index], meters[index].first, 1 - keep[index] ** 2
        site.first_atom, below, doubt_p, doubt_q = size, 0.0, 0.0, 0.0
        for count in range(site.n + 1):
            mass, z_p, z_q, square_p, square_q = belief[first + count]
            if mass > 0 and below + mass > _TAIL and below < 1 - _TAIL:
                atom, size = atoms[size], size + 1
                atom.below, atom.count = round(below * 2**_PICK_BITS), count
                atom.score[0], atom.score[1] = keep[index] * z_p / mass, keep[index] * z_q / mass
                doubt_p, doubt_q = (
                    doubt_p + square_p - z_p**2 / mass,
                    doubt_q + square_q - z_q**2 / mass,
                )
            below += mass
        site.stop_atom, site.common = size, np.sqrt(fresh * correlation)
        site.own[0] = np.sqrt(fresh * (1 - correlation) + (1 - fresh) * max(doubt_p, 0.0))
        site.own[1] = np.sqrt(fresh * (1 - correlation) + (1 - fresh) * max(doubt_q, 0.0))
    return atoms[:size]


@inlined
def _draw_scores(
    site: Records, first: Records, draw: Records, key: np.uint32, counter: int
) -> None:
    """Draw the next scores, as if the site had its `first` count."""
    one, two = keyed(key, counter), keyed(key, counter + 1)
    tie = site.pq_correlation
    own_p, tied_q, own_q = site.own[0], site.own[1] * tie, site.own[1] * np.sqrt(F32(1) - tie * tie)
    with_sgen = site.common if site.is_sgen else F32(0)
    with_load, score_p, score_q = site.common - with_sgen, first.score[0], first.score[1]
    for lane in range(LANES):
        p, q = normals(bits(draw.scenario[lane], one), bits(draw.scenario[lane], two))
        shared = with_load * draw.load[lane] + with_sgen * draw.sgen[lane]
        draw.p[lane] = score_p + shared + own_p * p
        draw.q[lane] = score_q + shared + tied_q * p + own_q * q


@inlined
def _draw_count(site: Records, atoms: Records, draw: Records, word: np.uint32) -> None:
    """Draw the count now, and move the scores with it.

    With the chance |coupling|, the site takes the draw that all sites share in place of its own.
    """
    joins, mirror = I32(abs(site.coupling) * (_COIN_TOP + 1)), I32(_PICK_TOP * (site.coupling < 0))
    lowest = atoms[site.first_atom].count
    for lane in range(LANES):
        own = bits(draw.scenario[lane], word)
        shared = I32(draw.shared_pick[lane] ^ mirror)
        draw.pick[lane] = (
            shared if I32(own & U32(_COIN_TOP)) < joins else I32(own >> U32(32 - _PICK_BITS))
        )
        draw.count[lane] = lowest
    for index in range(site.first_atom + 1, site.stop_atom):
        atom, before = atoms[index], atoms[index - 1]
        below, more = atom.below, I32(atom.count - before.count)
        rise_p, rise_q = atom.score[0] - before.score[0], atom.score[1] - before.score[1]
        for lane in range(LANES):
            draw.count[lane] += more if draw.pick[lane] >= below else I32(0)
        if rise_p != 0 or rise_q != 0:
            for lane in range(LANES):
                draw.p[lane] += rise_p if draw.pick[lane] >= below else F32(0)
                draw.q[lane] += rise_q if draw.pick[lane] >= below else F32(0)


@kernel
def _switch_devices(
    draw: Records, key: np.uint32, counter: int, n: int, on: float, off: float
) -> None:
    """Count the devices that are on next. The first `count` of them are on now."""
    # A device is on next if its draw is above its mode's bar. Two 16-bit draws share a word.
    bar_on, bar_off = I32(round(off * 2**16) - 1), I32(round((1 - on) * 2**16) - 1)
    for lane in range(LANES):
        draw.next_count[lane] = 0
    for device in range(0, n, 2):
        word, first, second = keyed(key, counter + device), I32(device), I32(device + 1)
        second_bar = bar_off if device + 1 < n else I32(2**16)
        for lane in range(LANES):
            both, count = bits(draw.scenario[lane], word), draw.count[lane]
            one = I32(both >> U32(16)) > (bar_on if first < count else bar_off)
            two = I32(both & U32(0xFFFF)) > (bar_on if second < count else second_bar)
            draw.next_count[lane] += I32(one) + I32(two)


@inlined
def _fetch_pieces(pieces: Any, index: int, draw: Records) -> None:
    """Fetch the piece that each score lies on, and replace the score with its place along it."""
    top = F32(pieces.shape[2] - 0.001)
    for lane in range(LANES):
        p = min(max((draw.p[lane] + F32(SCORE_LIMIT)) * F32(1 / SCORE_STEP), F32(0)), top)
        q = min(max((draw.q[lane] + F32(SCORE_LIMIT)) * F32(1 / SCORE_STEP), F32(0)), top)
        draw.p_knot[lane], draw.q_knot[lane] = I32(p), I32(q)
        draw.p[lane], draw.q[lane] = p - F32(I32(p)), q - F32(I32(q))
    for lane in range(LANES):  # a gather, and so the one loop that is not vectorised
        draw.p_piece[lane] = pieces[0, index, draw.p_knot[lane]]
        draw.q_piece[lane] = pieces[1, index, draw.q_knot[lane]]


@inlined
def _read_pieces(draw: Records) -> None:
    for lane in range(LANES):
        (p, p_rise), (q, q_rise) = _halves(draw.p_piece[lane]), _halves(draw.q_piece[lane])
        draw.p[lane], draw.q[lane] = p + draw.p[lane] * p_rise, q + draw.q[lane] * q_rise


@inlined
def _add_fleet(site: Records, draw: Records, word: np.uint32) -> None:
    """Add the power of the devices that are on. Which ones they are adds noise."""
    n, per_pair = F32(site.n), F32(1 / max(site.n - 1, 1))
    rated_p, rated_q, std_p, std_q = (
        site.rated[0],
        site.rated[1],
        site.rated_std[0],
        site.rated_std[1],
    )
    for lane in range(LANES):
        count = F32(draw.next_count[lane])
        which = bell(bits(draw.scenario[lane], word)) * np.sqrt(count * (n - count) * per_pair)
        draw.p[lane] += count * rated_p + which * std_p
        draw.q[lane] += count * rated_q + which * std_q


@kernel
def draw_block(
    outlook: Outlook, keys: Ints, scenarios: Ints, command: float, draw: Records, block: Records
) -> None:
    """Fill `block` with the power of up to LANES `scenarios`. Spare lanes repeat the last."""
    sites, atoms, pieces, shares, fixed = outlook
    key, counter = keys[1], 4
    for lane in range(LANES):
        draw.scenario[lane] = keyed(keys[0], scenarios[min(lane, len(scenarios) - 1)])
    one, two, three = keyed(key, 0), keyed(key, 1), keyed(key, 2)
    for lane in range(LANES):
        scenario = draw.scenario[lane]
        draw.load[lane], draw.sgen[lane] = normals(bits(scenario, one), bits(scenario, two))
        draw.shared_pick[lane] = bits(scenario, three) >> U32(32 - _PICK_BITS)
    sweep.fill(block, fixed)
    for index in range(len(sites)):
        site = sites[index]
        if site.node >= 0:
            on, off = switch_chances(shares, index, command)
            _draw_scores(site, atoms[site.first_atom], draw, key, counter)
            if site.n:
                _draw_count(site, atoms, draw, keyed(key, counter + 2))
            _fetch_pieces(pieces, index, draw)
            _switch_devices(draw, key, counter + 4, site.n, on, off)
            _read_pieces(draw)
            if site.n:
                _add_fleet(site, draw, keyed(key, counter + 3))
            row = block[site.node]
            for lane in range(LANES):
                row.p[lane] += draw.p[lane]
                row.q[lane] += draw.q[lane]
        counter += 4 + site.n


@kernel
def fill_corners(outlook: Outlook, block: Records) -> None:
    """Fill the lanes with the four corners (least or most p, least or most q) of all scenarios."""
    sites, _, pieces, _, fixed = outlook
    sweep.fill(block, fixed)
    for index in range(len(sites)):
        site = sites[index]
        for part in range(2 if site.node >= 0 else 0):
            start, _ = _halves(pieces[part, index, 0])
            left, rise = _halves(pieces[part, index, -1])
            ratings = _BELL_LIMIT * site.rated_std[part] * np.sqrt(site.n / 2)
            least = min(start, left + rise) - ratings
            most = max(start, left + rise) + ratings + site.n * site.rated[part]
            power = block[site.node].q if part else block[site.node].p
            for lane in range(LANES):
                power[lane] += most if lane >> part & 1 else least
