"""How one problem is being collocated."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from epicontrol.base.budget import Budget
from epicontrol.direct.options import Options
from epicontrol.direct.refine.control_types import ControlTypes
from epicontrol.model.formulation import Formulation
from epicontrol.numerics.functions import Array
from epicontrol.solution.candidate import Candidate


@dataclass(frozen=True)
class Setup:
    """All that stays the same from one mesh to the next.

    problem : what the NLP solves.
    target : the user's problem, of which that may be a rewritten form. The certificate tests this one.
    types : how each control enters it.
    nonnegative : gives the mask of the states that the model keeps from going negative. An iterate in which
        one does is spurious. It is a function since it is dear, and seldom needed.
    held_nonnegative : the states that get a bound at zero while the controls are steps.
    hasty : another method is waiting, so IPOPT gets few iterations on each mesh, and no second try.
    restore : turns a candidate for `problem` into one for `target`.
    """

    problem: Formulation
    target: Formulation
    types: ControlTypes
    options: Options
    budget: Budget
    nonnegative: Callable[[], Array] | None = None
    held_nonnegative: Array | None = None
    hasty: bool = False
    restore: Callable[[Candidate], Candidate] = lambda candidate: candidate
