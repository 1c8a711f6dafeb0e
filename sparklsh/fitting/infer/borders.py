"""The border graph: fine clusters, linked by how many rows lie between them."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from sparklsh.arrays import Array
from sparklsh.components import Centres, Components
from sparklsh.fitting.infer.view import View, Viewing
from sparklsh.passes.exact import ExactSampler
from sparklsh.passes.planner import Request, Step
from sparklsh.passes.queries import Assignment, Sampler
from sparklsh.passes.recall import RecallControl
from sparklsh.passes.result import PassResult
from sparklsh.passes.task import Pass, Probe
from sparklsh.problem.problem import Problem
from sparklsh.rows.blocks import Block
from sparklsh.rows.data import Reading
from sparklsh.rows.tallies import Tally
from sparklsh.samplers.auto import PLANNERS
from sparklsh.samplers.buckets.sampler import pair_codes, split_codes
from sparklsh.samplers.signs.planner import SignPlanner

_LINKS = 4  # from a row's nearest fine centre to its next nearest
_MOST_NEIGHBOURS = 64  # of a fine centre, on average; the time to find communities grows with them


class BorderProbe(Probe):
    ranks = sure = 1 + _LINKS

    def observe(self, block: Block, components: Components, found: Assignment) -> Tally:
        assert found.nearest is not None
        rows, ranks = np.nonzero(found.nearest.labels[:, 1:] >= 0)
        codes = pair_codes(found.labels[rows], found.nearest.labels[rows, 1 + ranks])
        return Tally.merge([Tally(codes, block.weights[rows, None])])


@dataclass(frozen=True, eq=False)
class Borders:
    links: sparse.csr_matrix  # (m, m), symmetric
    masses: Array  # (m,) of all rows, like
    means: Array  # (m, d), in the view


def count_borders(viewed: Problem, view: View, centres: Array) -> Borders:
    """One pass over all rows. The problem's sample and the centres are in the view."""
    m = len(centres)
    fine = Centres(np.full(m, 1 / m), centres, np.ones(m))
    task = Pass(_sampler(viewed, fine), "nearest", 0, (BorderProbe(),))
    size = m * fine.bytes_each(fine.dimension) + 16 * min(m * m, _LINKS * viewed.census.distinct)
    result = PassResult(task, fine, viewed.data.aggregate(Viewing(view, task), Reading(size)))
    pairs = result.observed(BorderProbe)
    assert pairs is not None
    links = sparse.csr_matrix((pairs.sums[:, 0], split_codes(pairs.keys)), (m, m))
    links = thinned(links + links.T, _MOST_NEIGHBOURS, viewed.generator("thinning"))
    return Borders(links, result.masses, result.moments().means)


def thinned(links: sparse.csr_matrix, degree: int, rng: np.random.Generator) -> sparse.csr_matrix:
    """Heavy links stay, and a draw of the light ones stands for them all: priority sampling."""
    upper, count = sparse.triu(links, format="coo"), degree * links.shape[0] // 2
    if upper.nnz <= count:
        return links
    priorities = upper.data / (1 - rng.random(upper.nnz))
    order = np.argpartition(-priorities, count)
    kept, bar = order[:count], priorities[order[count]]
    entries = np.maximum(upper.data[kept], bar), (upper.row[kept], upper.col[kept])
    half = sparse.csr_matrix(entries, links.shape)
    return half + half.T


def _sampler(viewed: Problem, fine: Components) -> Sampler:
    """Signs where a pilot shows that they pay. Buckets would need the rows regrouped."""
    settings = viewed.settings
    request = Request(viewed, fine, Step(1, "nearest"), RecallControl(settings.target_recall))
    if request.is_worth_planning and not PLANNERS[settings.sampler].plain:
        offer = SignPlanner.offer(request)
        if offer and offer.nanoseconds < request.exact_nanoseconds / 2:
            return offer.sampler
    return ExactSampler(fine)
