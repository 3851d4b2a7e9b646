"""The graph actor's inputs that need no CSI, for numpy and torch.

compiled_graph.cc does the same. The actor format's version covers both: a change here changes what
stored actors mean.
"""

import numpy as np

from ddcbf_agent.beams.algebra import Tensor, identity, namespace
from ddcbf_agent.neighbours.context import Context

# A feature is (log(x + floor) - centre) / spread. The first layer can then form any ratio.
_FLAG = (1.0, 0.3, 0.4)
_COLUMN_SCALES = {
    Context.SIGNAL: (0.03, 4.0, 4.0),
    Context.INTERFERENCE: (1.0, 3.0, 3.0),
    Context.SERVERS: _FLAG,
    Context.AGE: (1.0, 0.0, 1.0),
    Context.REPORTS: (1.0, 1.5, 1.0),
    Context.OWN_INTERFERENCE: (0.03, 1.0, 3.0),
    Context.OWN_REPORT: _FLAG,
    Context.SERVE: _FLAG,
    Context.BEAMS: (0.0, 1.2, 0.7),
    Context.ANTENNAS: (0.0, 3.0, 0.8),
    Context.ANTENNA_BUDGET: (0.1, 1.2, 1.0),
}
EARLY_SCALES = [
    *_COLUMN_SCALES.values(),
    (0.0, 3.0, 3.0),  # interference and noise in the last slot
    (0.0, 7.0, 4.0),  # that with the signal
    (0.01, 0.0, 1.0),  # priority
]
_SCALES = np.array(EARLY_SCALES, np.float32).T[..., None]
_COLUMNS = [int(column) for column in _COLUMN_SCALES]

FEATURES = len(EARLY_SCALES)

# Those of the features that need the slot's CSI, which the network computes itself.
LATE_SCALES = [
    (0.1, -1.0, 3.0),  # the CSI's error
    (0.01, 10.0, 4.0),  # channel gain
    (1e-12, -3.0, 4.0),  # the inverse's diagonal
    (0.03, 6.0, 4.0),  # signal under max-SLNR
    (1e-4, -1.0, 3.0),  # one less that diagonal
    (0.03, 1.0, 3.0),  # leakage under max-SLNR
    (0.0, 3.0, 3.0),  # interference and noise to expect
    (0.0, 7.0, 4.0),  # that with the signal
    (1e-3, -2.0, 2.0),  # the rate that this user's beam costs others
    (0.0, 0.7, 0.7),  # spatial overlap with other users
]


def early_inputs(context: Tensor) -> dict[str, Tensor]:
    """Returns the inputs from `context` [station, user, Context]; each is [station, rows, user],
    single precision.
    """
    xp, rows = namespace(context), context.mT
    signal, interference, past_weight, servers, _, _, own_leak, _, serve, weight, beams, _, _ = (
        rows[:, column : column + 1] for column in range(len(Context))
    )
    outside, own_share = 1 + interference, serve / beams
    # Priorities count relative to the station's own; a user of unknown priority is like those.
    usual = (own_share * weight).sum(-1)[..., None] + 1e-20
    reported = (past_weight / usual + (1 - servers).clip(0, None)) / servers.clip(1, None)
    priority = serve * weight / usual + (1 - serve) * reported.clip(None, 1e3)
    raw = [rows[:, _COLUMNS], outside + own_leak, outside + own_leak + signal, priority]
    floor, centre, spread = xp.asarray(_SCALES, device=context.device)
    itself = identity(context.shape[1], context) + 0 * own_share
    return {
        "features": (xp.log(xp.concat(raw, axis=1) + floor) - centre) / spread,
        "serve": serve,
        "beams": beams,
        "priority": priority,
        "outside": outside,
        "foreign_signal": signal * (1 - serve),
        "itself": itself,
        "own_mean": own_share + 0 * itself,
    }
