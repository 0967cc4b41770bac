"""The four papers, and the parts from which to reproduce one of your own.

Each public module here holds one paper's `Study`, and is found without being listed.
"""

from ._catalogue import names, scorecard, study
from ._claims import Claim, Finding, Ledger, Verdict, claim
from ._ranges import Between, OneOf
from ._scenario import Parameters, parameter
from ._study import Study
from ._survey import Survey

__all__ = [
    "Between",
    "Claim",
    "Finding",
    "Ledger",
    "OneOf",
    "Parameters",
    "Study",
    "Survey",
    "Verdict",
    "claim",
    "names",
    "parameter",
    "scorecard",
    "study",
]
