"""The four papers: their published values, their scenarios and their claims.

Each public module here holds one paper's `Study`, and is found without being listed.
"""

from ._catalogue import scorecard, study
from ._claims import Claim, Ledger, Verdict
from ._study import Study

__all__ = ["Claim", "Ledger", "Study", "Verdict", "scorecard", "study"]
