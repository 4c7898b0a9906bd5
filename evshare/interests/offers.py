"""What stations that play for their own bills offer on their links.

Each offers only its own surplus or deficit, and only where the price beats the grid's. So whichever offers are taken,
it never imports or discharges for a peer, and its own devices do what they would have done alone.
"""

import numpy as np

from evshare.arrays import Flags, Floats
from evshare.data.model.terms import Terms
from evshare.envs.network import DUST_KWH, LINK, MIRROR, PEER, Network

MATCHING_ROUNDS = 8  # one is enough where all are linked and no link is full


def offers_kwh(
    network: Network, wanted_kwh: Floats, is_known: Flags, terms: Terms, agreed: float | None
) -> Floats:
    """[arc], positive to buy. Those that `is_known` match theirs first, and divide the rest among other neighbours."""
    own, peer, mirror = network.owners, network.arcs[:, PEER], network.arcs[:, MIRROR]
    side, (buy, sell, *_) = np.sign(wanted_kwh)[own], terms
    b, s = np.where(side > 0, buy[own], buy[peer]), np.where(side > 0, sell[peer], sell[own])
    # Every rule but an agreed price lies between b and s.
    gains = b > s if agreed is None else np.where(side > 0, agreed <= b, agreed >= s)
    room_kwh, left_kwh = network.limit_kwh[network.arcs[:, LINK]] * gains, abs(wanted_kwh)
    is_opposite, offered_kwh = side * side[mirror] < 0, np.zeros(len(own))

    def divided(weights: Floats) -> Floats:
        total = np.bincount(own, weights, network.stations)[own]
        return np.minimum(left_kwh[own] * weights / np.maximum(total, 1e-300), room_kwh - offered_kwh)

    for _ in range(MATCHING_ROUNDS):
        is_open = is_opposite & (offered_kwh < room_kwh - DUST_KWH)
        kwh = divided(is_open * is_open[mirror] * left_kwh[peer])
        if not (kwh := np.minimum(kwh, kwh[mirror])).max(initial=0) > DUST_KWH:
            break
        offered_kwh += kwh
        left_kwh = np.maximum(left_kwh - np.bincount(own, kwh, network.stations), 0)
    is_open = offered_kwh < room_kwh
    to_unknown = is_open & ~is_known[peer]
    # With no such neighbour, it offers all the rest wherever it knows that nobody takes it. Regret reads those offers.
    is_spare = is_open & ~(is_opposite & is_open[mirror] & (left_kwh[peer] > 0))
    is_spare &= np.bincount(own, to_unknown, network.stations)[own] == 0
    spare_kwh = is_spare * np.minimum(left_kwh[own], room_kwh - offered_kwh)
    return side * (offered_kwh + divided(1.0 * to_unknown) + spare_kwh)
