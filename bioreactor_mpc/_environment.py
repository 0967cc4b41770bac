"""The environment variables by which the book's build speaks to the notebooks that it runs."""

#: Set while the book is built, when an explorer must do without a kernel.
STATIC = "BIOREACTOR_MPC_STATIC"
#: Set while the book is built or tested, so that `as_published` enforces its block.
AS_PUBLISHED = "BIOREACTOR_MPC_AS_PUBLISHED"
#: Names a folder in which the notes leave their ledgers for the other pages. Whoever sets it
#: must change the folder whenever the package changes, as ``tasks.py`` does.
LEDGER_FOLDER = "BIOREACTOR_MPC_LEDGERS"
