"""How many spots a frame holds: try edits, and keep those that χ² supports."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from kr_cvx._tracking.edits import Edit, Evidence, removals, splits
from kr_cvx._tracking.model import width_penalty
from kr_cvx._tracking.refit import Fit, refit
from kr_cvx._tracking.spots import Spots, totals
from kr_cvx._util.arrays import Array, Indices, Mask

NEIGHBOUR_RADIUS = 3.5  # In σ. Spots this close to an edit are refitted with it.
ROUGH, FINE = 0.5, 0.02  # The refit's precision in a trial and at the end, in standard errors.
MAX_ROUNDS = 20
UNTOUCHED = -1

Proposer = Callable[[Fit, Indices, Evidence], list[Edit]]


def select(fit: Fit, evidence: Evidence) -> Fit:
    """Refit, remove the spots that add too little, and split those that are clearly two."""
    fit = refit(fit, ROUGH)
    for propose in (removals, splits, removals):
        fit = _exhaust(fit, propose, evidence)
    return refit(refit(fit, FINE), FINE)  # Again for clusters that rested before their neighbours.


def _exhaust(fit: Fit, propose: Proposer, evidence: Evidence) -> Fit:
    """Try edits of one kind, until each spot's has been refused since its surroundings changed."""
    pending = np.ones(len(fit.spots), bool)
    for _ in range(MAX_ROUNDS):
        edits = propose(fit, np.flatnonzero(pending), evidence) if pending.any() else []
        if not edits:
            break
        chosen, site, waiting = _apart(fit, edits)
        gone, come = _try(fit, chosen, site)
        fit = fit.exchanged(gone, come)
        pending = np.append(np.delete(waiting, gone), np.ones(len(come), bool))
    return fit


def _apart(fit: Fit, edits: list[Edit]) -> tuple[list[Edit], Indices, Mask]:
    """The most promising edits that share no neighbour, each spot's edit, and who must wait."""
    count = len(fit.spots)
    i, j = fit.spots.close_pairs(fit.model.blur, NEIGHBOUR_RADIUS)
    close = sparse.coo_array((np.ones(len(i)), (i, j)), shape=(count, count))
    neighbours = sparse.lil_array(close + close.T + sparse.eye_array(count)).rows
    site, waiting = np.full(count, UNTOUCHED), np.zeros(count, bool)
    chosen: list[Edit] = []
    for edit in sorted(edits, key=lambda edit: -edit.promise):
        around = np.concatenate(neighbours[edit.removed])
        if (site[around] == UNTOUCHED).all():
            site[around] = len(chosen)
            chosen.append(edit)
        else:
            waiting[edit.removed[0]] = True
    return chosen, site, waiting


def _try(fit: Fit, edits: list[Edit], site: Indices) -> tuple[Indices, Spots]:
    """Make all edits and refit around them. Return what goes and comes with those that pay."""
    old = np.flatnonzero(site != UNTOUCHED)
    beside = np.setdiff1d(old, np.concatenate([edit.removed for edit in edits]))
    new = Spots.joined([fit.spots[beside], *(edit.added for edit in edits)])
    added = np.repeat(np.arange(len(edits)), [len(edit.added) for edit in edits])
    new_site = np.append(site[beside], added)
    places = len(fit.spots) - len(old) + np.arange(len(new))
    trial = refit(fit.exchanged(old, new), ROUGH, places)
    new = trial.spots[places]

    # ‖r‖² − ‖r′‖² = ⟨change of the model, r + r′⟩, which is a sum over the sites.
    def worth(spots: Spots, sites: Indices) -> Array:
        each = fit.model.draw(spots).matrix @ (fit.residual + trial.residual)
        return totals(sites, each - width_penalty(spots), len(edits))

    gain = worth(new, new_site) - worth(fit.spots[old], site[old])
    centres = fit.spots[np.array([edit.removed[0] for edit in edits])]
    variance = np.minimum(fit.variance_under(centres), trial.variance_under(centres))
    made = gain > variance * [edit.price for edit in edits]
    return old[made[site[old]]], new[made[new_site]]
