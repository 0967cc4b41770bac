"""Reading what instruments export. `LabFile` is public through `identification`."""

from ._lab_file import Data as Data
from ._lab_file import LabFile as LabFile
from ._lab_file import find_columns as find_columns
from ._lab_file import read_any as read_any
from ._layout import split_unit as split_unit
from ._sources import MOST_LINES as MOST_LINES
from ._table import count_of as count_of

__all__: list[str] = []
