"""Picks what to score of a slot in which stations have served several groups of users."""

from dataclasses import replace

import numpy as np

from ddcbf_agent.scheduling.decision import Decision


def on_one_band(
    groups: list[list[Decision]], subbands: int, rng: np.random.Generator
) -> tuple[slice, list[Decision]]:
    """Returns a part of the band, and one decision of each station with its beams on that part.

    The part is the widest around a random subband in which no station changes its group. So a mean
    over many slots is the mean over the whole band. Of groups that share subbands, one is drawn.
    """
    if all(len(each) == 1 and not each[0].request.band for each in groups):
        return slice(None), [each[0] for each in groups]
    drawn, whole = int(rng.integers(subbands)), range(subbands)
    bands = [it.request.band or whole for each in groups for it in each]
    edges = {0, subbands, *(band.start for band in bands), *(band.stop for band in bands)}
    first, end = max(it for it in edges if it <= drawn), min(it for it in edges if it > drawn)
    chosen = []
    for each in groups:
        if there := [it for it in each if drawn in (it.request.band or whole)]:
            decision = there[rng.integers(len(there))]
            start = (decision.request.band or whole).start
            w = decision.w[first - start : end - start] if decision.w.ndim == 3 else decision.w
            chosen.append(replace(decision, w=w))
        else:
            nobody = replace(each[0].request, serve=[], layers=None, weights=None)
            chosen.append(replace(each[0], request=nobody, layers=[], w=each[0].w[:, :0]))
    return slice(first, end), chosen
