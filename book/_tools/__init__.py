"""What the tasks of ``tasks.py`` do inside ``.venv``: run, build, hand out and test the book."""
