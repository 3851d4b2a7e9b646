"""Parts the wideband cost by polarisation, where it can. `polarisations.cc` does the same.

The errors at the two polarisations of an array are nearly uncorrelated. Without what couples them,
the wideband cost is two matrices of half the size, and to whiten by it takes half the work. The
agent is not told the array, so it tries the two usual orders. `precoder.py` has the axes.
"""

import numpy as np

from ddcbf_agent.beams.algebra import power
from ddcbf_agent.native.library import Structure

# Of the cost's energy. On simulated carriers two-port users leave out about 0.02, and lose no
# throughput; one-port users would leave out 0.2, and lose 1%.
_MOST_LEFT_OUT = 0.06
# A user's error rows are taken out of its cost, which must stay positive without the coupling.
_MOST_OWN_ERROR = 0.25  # of the price of power


def plain_part_polarisations(work: Structure) -> int:
    """For one price of power. Returns the step from an antenna to its partner, or 0 for none.

    It zeroes the entries of `wideband_cost` between the two polarisations.
    """
    power_price = work.power_price.item()
    own_errors = work.error_price[work.uncertain] * power(work.error_rows).sum((1, 2))
    if work.antennas % 2 or own_errors.max(initial=0) > _MOST_OWN_ERROR * power_price:
        return 0
    energy = power(work.wideband_cost + power_price * np.eye(work.antennas))
    for step in (work.antennas // 2, 1):
        polarisation = np.arange(work.antennas) // step % 2
        between = polarisation[:, None] != polarisation
        if energy[between].sum() <= _MOST_LEFT_OUT * energy.sum():
            work.wideband_cost[between] = 0
            return int(step)
    return 0
