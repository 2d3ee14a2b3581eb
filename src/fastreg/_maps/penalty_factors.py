"""The factor of a penalty matrix, by the cheapest way that its structure allows."""

from __future__ import annotations

from fastreg._maps.composite import ChannelFactor, Channels
from fastreg._maps.factors import MOST_FREE, Factor, banded_factor
from fastreg._maps.grid import CosineFactor, GridGradient
from fastreg._maps.maps import Map
from fastreg._maps.padded import Padded, PaddedFactor
from fastreg._maps.wavelets import DetailFactor, Details

MOST_ASSEMBLED = 4096  # columns of an operator L that are worth a product each
MOST_COARSE = 1e5  # entries of the null vectors of a wavelet, which cost a product with A each
WORK_FOR_EACH_ROW = 10  # a narrow band is worth factoring at any length


class PenaltyFactors(dict[Map, Factor | None]):
    """Each is made when first asked for. It is None if it would take more than `most_work`."""

    def __init__(self, most_work: float) -> None:
        self.most_work = most_work

    def __missing__(self, L: Map) -> Factor | None:
        self[L] = None
        if isinstance(L, GridGradient):
            self[L] = CosineFactor(L)
        elif isinstance(L, Details) and L.norm:
            free = L.shape[1] - L.shape[0]
            affordable = free <= MOST_FREE and free * L.shape[1] <= MOST_COARSE
            self[L] = DetailFactor(L) if affordable else None
        elif isinstance(L, Channels) and len(L.cells) <= MOST_FREE:
            self[L] = (base := self[L.base]) and ChannelFactor(L, base)
        elif isinstance(L, Padded):
            base = None if L.base.is_identity or L.count > MOST_FREE else self[L.base]
            is_known = base is not None or (L.base.is_identity and L.count <= MOST_FREE)
            self[L] = PaddedFactor(L, base) if is_known else None
        elif L.entries is not None or L.shape[1] <= MOST_ASSEMBLED:
            self[L] = banded_factor(L, max(self.most_work, WORK_FOR_EACH_ROW * L.shape[0]))
        return self[L]
