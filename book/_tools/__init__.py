"""What the tasks of ``tasks.py`` do inside ``.venv``: run, build, hand out and test the book."""

import sys

# nbformat loads jsonschema, which spends a second on this grammar of web addresses wherever
# JupyterLab has installed it. It is optional, and no notebook needs it.
sys.modules.setdefault("rfc3987_syntax", None)  # type: ignore[arg-type]
