"""Calls layers.c. The functions stand in for those of `layers.py` on numpy arrays."""

import ctypes

import numpy as np

from ddcbf_agent.beams import layers
from ddcbf_agent.beams.layers import Candidates, Prices, Spending
from ddcbf_agent.beams.native import (
    ONE_THREAD,
    POINTER,
    REAL,
    SIZE,
    Threads,
    address,
    function,
    scratch,
    structure,
)
from ddcbf_agent.protocol.rate_models import RateModel

# Single precision is enough where the priced errors load the cost's diagonal this well.
_SINGLE_CONDITION = 3e6
_NEGLIGIBLE = 0.05  # of that loading

_INPUTS = ("h", "error", "own", "known", "unknown", "power_price", "worth_root")
_SHARED = ("roots", "wideband", "wideband_single", "error_rows")
_RESULTS = ("directions", "sinr", "length", "leakage", "diffuse", "arrival")
_SIZES = ("subbands", "users", "ports", "antennas", "own_count", "extra", "by_antenna", "step")
_Survey = structure(
    **dict.fromkeys(_SIZES, SIZE),
    negligible=REAL,
    **dict.fromkeys(_INPUTS + _SHARED + _RESULTS, POINTER),
)
_Filling = structure(
    **dict.fromkeys(("subbands", "layers"), SIZE),
    **dict.fromkeys(("gap", "highest", "least_price", "eagerness"), REAL),
    **dict.fromkeys(
        ("sinr", "length", "leakage", "worth", "floor", "amount", "marginal", "price"), POINTER
    ),
)
_scratch_bytes = function("survey_scratch", SIZE, POINTER)
_begin = function("survey_begin", None, POINTER, POINTER)
_bands = function("survey_bands", ctypes.c_int, POINTER, SIZE, SIZE, ctypes.c_int, POINTER)
_water_fill = function("water_fill", None, POINTER, POINTER)
_send = function("send_layers", None, *[POINTER] * 4, *[SIZE] * 4)


def candidates(
    h: np.ndarray,
    error: np.ndarray | None,
    prices: Prices,
    own: list[int],
    rest: np.ndarray,
    least_error: np.ndarray | None = None,
    threads: Threads = ONE_THREAD,
) -> Candidates:
    """`least_error` [user], the least eigenvalue of each `error`, allows quicker arithmetic."""
    (subbands, users, ports, antennas), count = h.shape, len(own)
    extra = 0 if error is None else layers.error_rank(ports, antennas)
    power_price = np.broadcast_to(prices.power, (subbands, antennas))
    loading = 0.0 if least_error is None else float(prices.unknown @ least_error)
    parts = np.ascontiguousarray(h[:: layers.sample_step(subbands)], np.complex64).view(np.float32)
    strongest = (np.einsum("bupm,bupm->bu", parts, parts) @ layers.trace(prices.known)).max()
    single = strongest < _SINGLE_CONDITION * loading and 1e-12 < loading < 1e12
    shape, root = (subbands, count, ports), layers.adjoint(np.linalg.inv(np.linalg.cholesky(rest)))
    inputs = [
        (h, "F"),
        (0 if error is None else error, "F"),
        (np.arange(users)[own], "q"),
        (prices.known, "D"),
    ]
    inputs += [(prices.unknown, "d"), (power_price, "d"), (root, "D")]
    arrays = [np.ascontiguousarray(values, kind) for values, kind in inputs]
    arrays += [
        np.empty((users, ports, ports), "D"),
        *(np.empty((antennas, antennas), kind) for kind in "DF"),
    ]
    arrays.append(np.empty((count, extra, antennas), "F"))
    results = [
        np.empty((*shape, antennas), "F"),
        *np.empty((4, *shape)),
        np.empty((*shape, ports), "D"),
    ]
    sizes = (*h.shape, count, extra, prices.power.shape[1] > 1, layers.sample_step(subbands))
    survey = _Survey(*sizes, _NEGLIGIBLE * loading, *map(address, arrays + results))
    at, size_bytes = ctypes.addressof(survey), _scratch_bytes(ctypes.addressof(survey))
    _begin(at, scratch(size_bytes))

    def bands(part: int, parts: int) -> int:
        first, last = (subbands * edge // parts for edge in (part, part + 1))
        return int(_bands(at, first, last, int(single), scratch(size_bytes)))

    if not all(threads.run(bands, subbands)):
        raise np.linalg.LinAlgError("the prices make the cost matrix singular")
    return Candidates(**dict(zip(_RESULTS, results)))


def water_fill(
    offer: Candidates, priority: np.ndarray, model: RateModel, floor: np.ndarray | float = 0
) -> Spending:
    given = np.empty((2, *priority.shape))
    given[0], given[1] = model.efficiency * priority, floor
    (amount, marginal), price = np.empty((2, *offer.sinr.shape)), np.empty((len(offer.sinr), 1))
    arrays = (offer.sinr, offer.length, offer.leakage, *given, amount, marginal, price)
    settings = (model.gap, layers.highest_amount(model), layers.LEAST_POWER_PRICE, layers.EAGERNESS)
    filling = _Filling(len(price), priority.size, *settings, *map(address, arrays))
    _water_fill(ctypes.addressof(filling), scratch(80 * priority.size + 256))
    return Spending(amount, marginal, price)


def sent(offer: Candidates, picked: np.ndarray, amplitude: np.ndarray) -> np.ndarray:
    subbands, own, ports, antennas = offer.directions.shape
    w = np.empty((subbands, len(picked), antennas), np.complex64)
    arrays = (w, offer.directions, np.ascontiguousarray(amplitude), np.arange(own * ports)[picked])
    _send(*map(address, arrays), subbands, own * ports, len(picked), antennas)
    return w
